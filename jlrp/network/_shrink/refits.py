"""First layers that are fitted by least squares behind the maps of one key, for many ks.

The small ks are solved exactly, from the Gram matrix of the images. That needs many more rows
than k, and k² numbers. The larger ks of wide data are solved by conjugate gradients instead, with
a penalty, and their images are never formed.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jax import Array

from jlrp._core.types import HostMatrix
from jlrp._engine.plan import Plan
from jlrp.projections._apply import adjoint, project
from jlrp.projections._base import Projection
from jlrp.projections._families import draw_from_spec

_MOST_EXACT = 2048
_CHUNK = 2**24  # numbers of the images at a time
_NOISE = 1e-10  # of the Gram matrix's trace: weaker directions are only rounding
_ITERATIONS = 30
_PROBES = 32


class Refit(NamedTuple):
    weights: np.ndarray  # (hidden, k)
    products: np.ndarray  # (rows, hidden): what the units then see at the checking rows


def largest_exact(rows: int) -> int:
    return max(1, min(rows // 2, _MOST_EXACT))


def row_blocks(X: HostMatrix, k: int) -> Iterator[HostMatrix]:
    """The rows in turn, in blocks whose images in k dimensions stay small."""
    size = max(1, _CHUNK // k)
    return (X[first : first + size] for first in range(0, X.shape[0], size))


def _images(S: Projection, X: HostMatrix) -> Iterator[np.ndarray]:
    return (np.asarray(project(S, block, dtype=np.float32)) for block in row_blocks(X, S.k))


def _normal_equations(S: Projection, X: HostMatrix, targets: np.ndarray) -> list[np.ndarray]:
    gram = np.zeros((S.k, S.k))
    right = np.zeros((S.k, targets.shape[1]))
    first = 0
    for block in _images(S, X):
        Y = block.astype(float)
        gram += Y.T @ Y
        right += Y.T @ targets[first : first + len(Y)]
        first += len(Y)
    return [gram, right]


def _solved(gram: np.ndarray, right: np.ndarray) -> np.ndarray:
    ridge = _NOISE * np.trace(gram) or 1.0
    return scipy.linalg.cho_solve(scipy.linalg.cho_factor(gram + ridge * np.eye(len(gram))), right)


def _exact(
    key: Array, plan: Plan, targets: np.ndarray, fitting: HostMatrix, checking: HostMatrix
) -> Iterator[Refit]:
    """Nested ks share one projection of the rows."""
    d = fitting.shape[1]

    def nest(k: int) -> object:
        # A guarantee must not rest on a user's word that a family is nested.
        return (plan.traits.is_ours and plan.traits.nest(d, k)) or ("alone", k)

    for _, group in itertools.groupby(plan.ks, nest):
        ks = list(group)
        spec = plan.spec(d, ks[0])
        S = draw_from_spec(key, spec)
        gram, right = _normal_equations(S, fitting, targets)
        images = np.concatenate(list(_images(S, checking)))
        for k in ks:
            weights = _solved(gram[:k, :k], right[:k]).astype(np.float32)
            yield Refit(weights.T / np.float32(math.sqrt(spec.gain(k))), images[:, :k] @ weights)


def _unexplained(S: Projection, X: HostMatrix, targets: np.ndarray) -> float:
    """The share of the targets' energy that an exact fit would miss on new rows, roughly."""
    gram, right = _normal_equations(S, X, targets)
    total = np.sum(np.square(targets, dtype=float)) or 1.0
    missed = max(1 - np.sum(right * _solved(gram, right)) / total, 1e-6)
    return float(min(1.0, missed / max(1 - S.k / X.shape[0], 0.5) ** 2))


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


def _penalised(
    S: Projection, w: np.ndarray, fitting: HostMatrix, checking: HostMatrix, noise: float
) -> Refit:
    """Least squares in which each column of the data also counts on its own.

    With too few rows to tell columns apart, their chance correlations would be fitted. So XᵀX
    gains a multiple of its diagonal, which grows with k/n and with the `noise` of a fit.
    """
    n, d = fitting.shape
    squares = np.asarray((fitting * fitting).sum(axis=0), np.float32)
    squares += np.float32(0.01 * squares.mean())  # columns that no row has yet may still come
    own = np.float32(noise * S.k / n) * squares

    def moments(rows: np.ndarray) -> np.ndarray:
        return np.asarray(project(S, (fitting.T @ (fitting @ rows.T)).T + own * rows))

    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (_PROBES, d))
    diagonal = np.mean(np.square(np.asarray(project(S, signs * np.sqrt(squares + own)))), axis=0)
    diagonal += np.float32(1e-3 * diagonal.mean() or 1.0)
    weights = _conjugate_gradients(
        lambda rows: moments(np.asarray(adjoint(S, rows))), moments(w), diagonal
    )
    return Refit(weights, checking @ np.asarray(adjoint(S, weights)).T)


def refits(
    key: Array, plan: Plan, w: np.ndarray, fitting: HostMatrix, checking: HostMatrix
) -> Iterator[Refit]:
    """For each of the plan's decreasing ks, the weights behind `draw(key, family, d=d, k=k)`.

    The weights depend on the `fitting` rows alone.
    """
    n, d = fitting.shape
    targets = fitting @ w.T
    limit = max(largest_exact(n), int(plan.options.get("nonzeros", 1)))
    if wide := [k for k in plan.ks if k > limit]:
        noise = _unexplained(draw_from_spec(key, plan.spec(d, limit)), fitting, targets)
        for k in wide:
            yield _penalised(draw_from_spec(key, plan.spec(d, k)), w, fitting, checking, noise)
    yield from _exact(key, plan.at(k for k in plan.ks if k <= limit), targets, fitting, checking)
