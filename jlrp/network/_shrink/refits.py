"""Layers that are fitted by least squares behind the maps of one key, for many ks.

The small ks are solved exactly, from the Gram matrix of the projected rows. That needs far more
rows than k, and k² numbers. The larger ks of wide data are solved by conjugate gradients instead,
with a penalty, and their projected rows are never formed.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg
from jax import Array

from jlrp._backend.meshes import off_mesh
from jlrp._core.types import HostMatrix
from jlrp.projections._apply import adjoint, project
from jlrp.projections._base import Family, MapSpec, Projection
from jlrp.projections._families import draw_from_spec, least_k, specify

_MOST_EXACT = 2048
_CHUNK = 2**24  # numbers of the projected rows at a time
_NOISE = 1e-10  # of the Gram matrix's trace: weaker directions are only rounding
_ITERATIONS = 30
_PROBES = 32
_MOST_PADDING = 4  # a map serves the ks down to this fraction of its own


class Refit(NamedTuple):
    """Weights for the map to k.

    Each new shape would cost more to compile than to test. So S may be a larger map that starts
    with the rows of that one, and the weights of its other rows are then zeros.
    """

    k: int
    S: Projection
    weights: np.ndarray  # (outputs, S.k)


def largest_exact(rows: int) -> int:
    return max(1, min(rows // 2, _MOST_EXACT))


def _row_blocks(X: HostMatrix, k: int) -> Iterator[HostMatrix]:
    """The rows in turn, in blocks that, in k dimensions, stay small."""
    size = max(1, _CHUNK // k)
    return (X[first : first + size] for first in range(0, X.shape[0], size))


def _sketches(S: Projection, X: HostMatrix) -> Iterator[np.ndarray]:
    return (np.asarray(project(S, block, dtype=np.float32)) for block in _row_blocks(X, S.k))


class _Factored(NamedTuple):
    """The normal equations behind a map. A leading part is those of its leading rows."""

    triangle: np.ndarray  # Cholesky's factor of the projected rows' Gram matrix
    right: np.ndarray  # the targets, in the orthonormal basis that it gives

    @classmethod
    def of(cls, S: Projection, X: HostMatrix, targets: np.ndarray) -> "_Factored":
        gram = np.zeros((S.k, S.k))
        right = np.zeros((S.k, targets.shape[1]))
        first = 0
        for block in _sketches(S, X):
            Y = block.astype(float)
            gram += Y.T @ Y
            right += Y.T @ targets[first : first + len(Y)]
            first += len(Y)
        gram[np.diag_indices(S.k)] += _NOISE * np.trace(gram) or 1.0
        triangle = scipy.linalg.cholesky(gram, overwrite_a=True)
        return cls(triangle, scipy.linalg.solve_triangular(triangle, right, trans="T"))

    def weights(self, k: int) -> np.ndarray:
        solution = scipy.linalg.solve_triangular(self.triangle[:k, :k], self.right[:k])
        return solution.T.astype(np.float32)

    def unexplained(self, targets: np.ndarray) -> float:
        """The share of the targets' energy that the whole fit would miss on new rows, roughly."""
        total = np.sum(np.square(targets, dtype=float)) or 1.0
        missed = max(1 - np.sum(self.right**2) / total, 1e-6)
        return float(min(1.0, missed / max(1 - len(self.right) / len(targets), 0.5) ** 2))


def _conjugate_gradients(
    times: Callable[[np.ndarray], np.ndarray], right: np.ndarray, diagonal: np.ndarray
) -> np.ndarray:
    """A fixed number of steps for each row of `right` at once. SciPy's takes one row at a time."""

    def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)[:, None]

    solution = np.zeros_like(right)
    residual = right.copy()
    direction = residual / diagonal
    size = np.vecdot(residual, direction)
    floor = 1e-12 * size
    for _ in range(_ITERATIONS):
        moved = times(direction)
        step = ratio(size * (size > floor), np.vecdot(direction, moved))
        solution += step * direction
        residual -= step * moved
        scaled = residual / diagonal
        earlier = size
        size = np.vecdot(residual, scaled)
        direction = scaled + ratio(size, earlier) * direction
    return solution


@off_mesh
def _penalised(S: Projection, w: np.ndarray, fitting: HostMatrix, noise: float) -> np.ndarray:
    """Least squares in which each column of the data also counts on its own.

    With too few rows to tell columns apart, their chance correlations would be fitted. So XᵀX
    gains a multiple of its diagonal, which grows with k/n and with the `noise` of a fit.
    """
    n, d = fitting.shape
    squares = np.asarray((fitting * fitting).sum(axis=0), np.float32)
    squares += np.float32(0.01 * squares.mean())  # columns that no row has yet may still come
    ridge = np.float32(noise * S.k / n) * squares

    def moments(rows: np.ndarray) -> np.ndarray:
        return np.asarray(project(S, (fitting.T @ (fitting @ rows.T)).T + ridge * rows))

    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (_PROBES, d))
    diagonal = np.mean(np.square(np.asarray(project(S, signs * np.sqrt(squares + ridge)))), axis=0)
    diagonal += np.float32(1e-3 * diagonal.mean() or 1.0)
    return _conjugate_gradients(
        lambda rows: moments(np.asarray(adjoint(S, rows))), moments(w), diagonal
    )


@off_mesh
def penalised_weights(S: Projection, w: np.ndarray, fitting: HostMatrix) -> np.ndarray:
    """The fit of `Refits`, for one map of any kind."""
    targets = fitting @ w.T
    limit = largest_exact(fitting.shape[0])
    if S.k <= limit:
        return _Factored.of(S, fitting, targets).weights(S.k)
    probe = draw_from_spec(jax.random.key(0), specify("countsketch", S.d, limit, {}))
    return _penalised(S, w, fitting, _Factored.of(probe, fitting, targets).unexplained(targets))


class Refits:
    """The weights behind `draw(key, family, d=d, k=k)`. They depend on the fitting rows alone."""

    @off_mesh
    def __init__(
        self, key: Array, family: str | Family, w: np.ndarray, fitting: HostMatrix
    ) -> None:
        self._key = key
        self._family = family
        self._w = w
        self._fitting = fitting
        self._targets = fitting @ w.T
        self.largest_exact = max(largest_exact(fitting.shape[0]), least_k(family))
        # The largest exact fit also sizes the penalty, and serves the pilot run.
        self._factored = functools.lru_cache(2)(self._factor)

    def _spec(self, k: int) -> MapSpec:
        return specify(self._family, self._w.shape[1], k, {})

    @off_mesh
    def _draw(self, k: int) -> Projection:
        return draw_from_spec(self._key, self._spec(k))

    @off_mesh
    def _factor(self, k: int) -> tuple[Projection, _Factored]:
        S = self._draw(k)
        return S, _Factored.of(S, self._fitting, self._targets)

    def _nest(self, k: int) -> object:
        # A guarantee must not rest on a user's word that a family is nested.
        traits = self._spec(k).traits
        return (traits.is_ours and traits.nest(self._w.shape[1], k)) or ("alone", k)

    def _exact(self, ks: list[int]) -> Iterator[Refit]:
        """Nested ks share one projection of the rows."""
        S, factored = self._factored(ks[0])
        for k in ks:
            S = self._draw(k) if _MOST_PADDING * k <= S.k else S
            weights = factored.weights(k) / np.float32(math.sqrt(self._spec(ks[0]).gain(S.k)))
            yield Refit(k, S, np.pad(weights, ((0, 0), (0, S.k - k))))

    def each(self, ks: Sequence[int]) -> Iterator[Refit]:
        """For decreasing ks, each when it is asked for."""
        limit = self.largest_exact
        exact = [k for k in ks if k <= limit]
        if wide := [k for k in ks if k > limit]:
            near = exact[0] if exact and 2 * exact[0] > limit else limit
            noise = self._factored(near)[1].unexplained(self._targets)
            for S in map(self._draw, wide):
                yield Refit(S.k, S, _penalised(S, self._w, self._fitting, noise))
        for _, group in itertools.groupby(exact, self._nest):
            yield from self._exact(list(group))

    def unpadded(self, refit: Refit) -> Refit:
        k, S, weights = refit
        if k == S.k:
            return refit
        gain = np.float32(math.sqrt(self._spec(S.k).gain(k)))
        return Refit(k, self._draw(k), weights[:, :k] / gain)
