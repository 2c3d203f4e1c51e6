"""The search for the least k at which a map fitted to the points passes."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlrp import hardware
from jlrp.base import HostMatrix
from jlrp.bounds import min_dim
from jlrp.measure._distortion import measure
from jlrp.measure._pairs import Pairs
from jlrp.measure._principal import principal_axes, principal_map
from jlrp.projections import Projection, fitted, normals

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
        found = measure(fitted("principal", jnp.asarray(wide)), self.pairs, self.weights)
        low, high = float(found.low), max(float(found.high), 1e-30)
        return _Found((high - low) / (high + low), W * math.sqrt(2 / (high + low)))

    def drawn(self, k: int, t: int, share: float) -> _Found:
        key = jax.random.fold_in(self.key, t)
        noise = np.asarray(normals(key, self.pairs.d, 1 << (k - 1).bit_length()), float)
        return self.balanced(principal_map(self.axes, noise, k, share))

    def principal(self, k: int) -> _Found:
        """Each share is tried once, and the best of them gets the other draws."""
        tried = {share: self.drawn(k, t, share) for t, share in enumerate(_SHARES)}
        best = min(tried.values(), key=lambda found: found.eps)
        share = min(_SHARES[:-1], key=lambda share: tried[share].eps)
        for t in range(len(_SHARES), self.draws):
            if not self.eps < best.eps < _HOPELESS * self.eps:
                break
            best = min(best, self.drawn(k, t, share), key=lambda found: found.eps)
        return best

    def descent(self, k: int) -> _Found:
        from jlrp.measure._descent import descend  # optax is slow to import

        start = min((self.drawn(k, 0, share) for share in (0.6, 1.0)), key=lambda found: found.eps)
        if start.eps <= self.eps:
            return start
        W = descend(
            jnp.asarray(start.matrix, jnp.float32), self.pairs, self.weights, self.eps - _SPARE
        )
        return self.balanced(np.asarray(W, float))


def _bisect(
    attempt: Callable[[int], bool], high: int, slack: int, report: Callable[[], None]
) -> int:
    """A k ≤ high that passes, within one part in `slack` of one that does not."""
    low = 0
    while high - low > max(1, high // slack):
        middle = (low + high) // 2
        low, high = (low, middle) if attempt(middle) else (middle, high)
        report()
    return high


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
    (n, d), (axes_key, map_key) = X.shape, jax.random.split(key)
    # n − 1 principal directions keep everything, and a random map seldom needs more than this.
    top = min(d - 1, n - 1, min_dim(n, eps, 0.01))
    hardware.require_memory(64 * d * top, f"fitting a dense map from d = {d:,} to k = {top:,}")
    cached = pairs.real.size**2 * pairs.dtype.itemsize <= 2 * hardware.budget()
    seen: dict[int, _Found] = {}
    with pairs.precision():
        weights, axes = pairs.all_weights() if cached else None, principal_axes(axes_key, X, top)
        search = _Search(
            map_key, pairs, weights, axes, eps - _SPARE, draws if method == "principal" else 0
        )

        def passes(way: Callable[[int], _Found], k: int) -> bool:
            seen[k] = way(k)
            return seen[k].eps <= search.eps

        report()
        if passes(search.principal, top):
            top = _bisect(
                lambda k: passes(search.principal, k),
                top,
                50 if method == "principal" else 4,
                report,
            )
        if method == "descent" and (seen[top].eps <= search.eps or passes(search.descent, top)):
            _bisect(lambda k: passes(search.descent, k), top, 20, report)
    passing = [k for k in sorted(seen) if seen[k].eps <= search.eps]
    for k in passing or [min(seen, key=lambda k: seen[k].eps)]:
        yield fitted(method, jnp.asarray(seen[k].matrix, jnp.float32))
