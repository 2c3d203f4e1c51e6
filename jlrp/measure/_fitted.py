"""The search for the least k at which a map fitted to the points passes.

It starts from leading principal directions and a random map of the rest, as in Błasiok and
Tsourakakis's ADAGIO.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from jlrp._backend.devices import precision_for
from jlrp._backend.memory import batch_budget, require_memory
from jlrp._core.types import HostMatrix
from jlrp.bounds._dimensions import min_dim
from jlrp.bounds._numerics import bisect
from jlrp.measure._distortion import measure_pairs
from jlrp.measure._pairs import Pairs
from jlrp.measure._points import centred
from jlrp.projections._base import Projection
from jlrp.projections._bits import normals
from jlrp.projections._dense import fitted
from jlrp.svd import principal_axes


def principal_map(axes: np.ndarray, noise: np.ndarray, k: int, share: float) -> np.ndarray:
    """A (d, k) matrix: that `share` of k in axes, and orthonormal `noise` off them, unbiased."""
    kept = axes[:, : round(share * k)]
    d = len(axes)
    rest = k - kept.shape[1]
    if not rest:
        return kept
    others = noise[:, :rest] - kept @ (kept.T @ noise[:, :rest])
    others = scipy.linalg.qr(others, mode="economic", check_finite=False)[0]
    return np.hstack([kept, others * math.sqrt((d - kept.shape[1]) / rest)])


_SHARES = (0.6, 0.75, 0.45, 1.0)  # of k, in principal directions
_HOPELESS = 1.25  # times eps: more draws will not bring this down
_SPARE = 2e-5  # of eps, for the rounding of the search itself


class _Found(NamedTuple):
    eps: float
    matrix: np.ndarray  # (d, k), rescaled


class _Search(NamedTuple):
    key: Array
    pairs: Pairs
    weights: Array | None
    axes: np.ndarray
    eps: float
    draws: int

    def balanced(self, W: np.ndarray) -> _Found:
        """W rescaled so that its lowest and highest ratios are equally far from 1."""
        k = W.shape[1]
        wide = np.pad(W.astype(np.float32), ((0, 0), (0, max(64, 1 << (k - 1).bit_length()) - k)))
        distortion = measure_pairs(fitted("principal", jnp.asarray(wide)), self.pairs, self.weights)
        low = float(distortion.low)
        high = max(float(distortion.high), 1e-30)
        return _Found((high - low) / (high + low), W * math.sqrt(2 / (high + low)))

    def drawn(self, k: int, t: int, share: float) -> _Found:
        key = jax.random.fold_in(self.key, t)
        noise = np.asarray(normals(key, self.pairs.d, 1 << (k - 1).bit_length()), float)
        return self.balanced(principal_map(self.axes, noise, k, share))

    def principal(self, k: int) -> _Found:
        """Each share is tried once, and the best of them gets the other draws."""
        tried = {share: self.drawn(k, t, share) for t, share in enumerate(_SHARES)}
        best = min(tried.values(), key=lambda fit: fit.eps)
        share = min(_SHARES[:-1], key=lambda share: tried[share].eps)
        for t in range(len(_SHARES), self.draws):
            if not self.eps < best.eps < _HOPELESS * self.eps:
                break
            best = min(best, self.drawn(k, t, share), key=lambda fit: fit.eps)
        return best

    def descent(self, k: int) -> _Found:
        from jlrp.measure._descent import descend  # optax is slow to import

        start = min((self.drawn(k, 0, share) for share in (0.6, 1.0)), key=lambda fit: fit.eps)
        if start.eps <= self.eps:
            return start
        W = descend(
            jnp.asarray(start.matrix, jnp.float32), self.pairs, self.weights, self.eps - _SPARE
        )
        return self.balanced(np.asarray(W, float))


def fitted_maps(
    key: Array,
    X: HostMatrix,
    pairs: Pairs,
    eps: float,
    method: str,
    draws: int,
    report: Callable[[], None],
) -> Iterator[Projection]:
    """The maps that passed in working precision, smallest first; or else the best one tried."""
    n, d = X.shape
    _, map_key = jax.random.split(key)
    # n − 1 principal directions keep everything, and a random map seldom needs more than this.
    top = min(d - 1, n - 1, min_dim(n, eps, 0.01))
    require_memory(64 * d * top, f"fitting a dense map from d = {d:,} to k = {top:,}")
    cached = pairs.real.size**2 * pairs.dtype.itemsize <= 2 * batch_budget()
    seen: dict[int, _Found] = {}
    with precision_for(pairs):
        weights = pairs.all_weights() if cached else None
        axes = principal_axes(centred(X)[0], top).T
        search = _Search(
            map_key, pairs, weights, axes, eps - _SPARE, draws if method == "principal" else 0
        )

        def passes(way: Callable[[int], _Found], k: int) -> bool:
            seen[k] = way(k)
            report()
            return seen[k].eps <= search.eps

        if passes(search.principal, top):
            top = bisect(
                lambda k: passes(search.principal, k), 0, top, 50 if method == "principal" else 4
            )
        if method == "descent" and (seen[top].eps <= search.eps or passes(search.descent, top)):
            bisect(lambda k: passes(search.descent, k), 0, top, 20)
    passing = [k for k in sorted(seen) if seen[k].eps <= search.eps]
    for k in passing or [min(seen, key=lambda k: seen[k].eps)]:
        yield fitted(method, jnp.asarray(seen[k].matrix, jnp.float32))
