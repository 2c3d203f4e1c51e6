"""Approximate nearest neighbours: shortlist in the projected space, then rank exactly."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jlrp import _checks, _machine
from jlrp.bounds import min_eps
from jlrp.bounds._rounding import ROUNDING
from jlrp.measure._pairs import inner
from jlrp.projections import Projection, draw, project
from jlrp.projections._base import pytree, take
from jlrp.projections._blocks import chunk_size
from jlrp.projections._rows import check_width, dtypes

__all__ = ["Index", "approximation_factor", "build", "search"]

Found = tuple[Array, Array]  # distances, and row numbers
_SAMPLE = 255  # rows from which the centre is taken
_LEAST = 2.0**-100  # below this, terms of a sum start to underflow in float32


@pytree
class Index:
    """The points and their images, as `build` returns them."""

    projection: Projection
    points: Float[Array, "n d"]
    centre: Float[Array, " d"]
    images: Float[Array, "n k"]  # about the centre, so that an offset costs no digits


def _floats(name: str, X: Any) -> Array:
    """Checked points in JAX's precision, unless that would blur them."""
    dtype = dtypes(name, X.dtype)[0]
    if _checks.is_traced(X) or X.dtype.itemsize < 4 or X.dtype == dtype:
        return jnp.asarray(X, dtype)
    with np.errstate(over="ignore"):
        rounded = X.astype(dtype)
    _checks.finite(f"{name}, in {dtype},", rounded)
    sample = slice(None, None, -(-len(X) // _SAMPLE))
    lost, spread = np.abs(X[sample] - rounded[sample]).max(), np.ptp(X[sample], axis=0).max()
    if name == "X" and lost > 1e-3 * spread > 0:
        raise ValueError(f"{dtype} cannot tell these points apart; centre and scale them first")
    return jnp.asarray(rounded)


def build(key: Array, X: Any, *, k: int, family: str = "gaussian", **options: Any) -> Index:
    """Project the rows of X to k dimensions, and keep X for the exact ranking."""
    X = _floats("X", _checks.points(X))
    S = draw(key, family, d=X.shape[1], k=k, **options)
    sample = X[:: -(-len(X) // _SAMPLE)].astype(dtypes("X", X.dtype)[1])
    centre = jnp.sort(sample, axis=0)[len(sample) // 2]  # a median, which one far point cannot move
    return Index(S, X, centre, project(S, X - centre[None, :]))


def _distances(rows: Array, query: Array) -> Array:
    """Distances whose squares may be out of range; NaN where even differences underflow."""
    query = jnp.broadcast_to(query, rows.shape)
    halves = rows / 2 - query / 2
    peak = jnp.max(jnp.abs(halves), axis=1)
    unit = jnp.clip(peak, _LEAST, 1 / _LEAST)
    distances = 2 * (unit * jnp.linalg.norm(halves / unit[:, None], axis=1))
    # Denormal numbers compare equal to 0, so compare bits, less the sign of a zero.
    a, b = (lax.bitcast_convert_type(x, f"u{x.dtype.itemsize}") for x in (rows, query))
    same = jnp.all((a == b) | ((a | b) << 1 == 0), axis=1)
    return jnp.where((peak < _LEAST) & ~same, jnp.nan, distances)


def _rank_all(points: Array, query: Array, marked: Array, count: int) -> Found:
    """The `count` nearest of the marked points, at a cost that follows their number."""
    n, size = len(points), min(len(points), max(count, chunk_size(len(query))))
    rows, total = jnp.nonzero(marked, size=n + size)[0].astype(jnp.int32), marked.sum()

    def merge(step: Array, best: Found) -> Found:
        near = lax.dynamic_slice_in_dim(rows, step * size, size)
        found = _distances(take(points, near).astype(query.dtype), query)
        found = jnp.where(step * size + jnp.arange(size) < total, found, jnp.inf)
        found, near = jnp.append(best[0], found), jnp.append(best[1], near)
        order = lax.top_k(jnp.where(jnp.isnan(found), jnp.inf, -found), count)[1]
        return found[order], near[order]

    nothing = jnp.full(count, jnp.inf, query.dtype), jnp.zeros(count, jnp.int32)
    return lax.fori_loop(0, -(-total // size), merge, nothing)


@functools.partial(jax.jit, static_argnames=("count", "candidates"))
def _search(index: Index, queries: Array, count: int, candidates: int) -> Found:
    """Shortlist by ‖a‖² + ‖b‖² − 2a·b, which is fast but cancels far from the centre.

    So each query has a limit that covers the rounding. If points under it were left off the
    shortlist, or squares left the range of floats, all points under it are ranked again with care.
    """
    queries = queries.astype(index.centre.dtype)
    (n, k), norms = index.images.shape, jnp.sum(index.images**2, axis=1)
    rounding = (k + 16) * jnp.finfo(queries.dtype).eps

    def squares(image: Array) -> Array:
        found = norms - 2 * inner(image, index.images) + jnp.sum(image**2)
        return jnp.where(jnp.isfinite(found), found, jnp.inf)

    def shortlist(item: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        query, image = item
        # If XLA merges a later slice into top_k, it sorts whole rows instead.
        least, near = lax.optimization_barrier(lax.top_k(-squares(image), min(candidates + 1, n)))
        size = jnp.sum(image**2) + jnp.sum((query - index.centre) ** 2) / k
        limit = -least[count - 1] + 4 * rounding * (size + jnp.abs(least[count - 1])) + _LEAST
        limit = jnp.where(limit < 1 / _LEAST, limit, jnp.inf)
        return near[:candidates], limit, (-least[-1] > limit) | (candidates == n)

    def rank(item: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        query, near = item
        differences = take(index.points, near).astype(query.dtype) - query[None, :]
        scores, order = lax.top_k(-jnp.sum(differences**2, axis=1), count)
        return jnp.sqrt(-scores), near[order], (-scores[0] > _LEAST) & jnp.isfinite(scores[-1])

    def settle(item: tuple[Array, ...]) -> Found:
        query, image, near, limit, complete, found, in_range = item

        def again() -> Found:
            marked = lax.cond(complete, lambda: jnp.zeros(n, bool), lambda: squares(image) <= limit)
            return _rank_all(index.points, query, marked.at[near].set(True), count)

        return lax.cond(complete & in_range, lambda: found, again)

    images = project(index.projection, queries - index.centre[None, :])
    cpu = _machine.on_cpu()
    batch = max(1, (2**22 if cpu else 2**27) // n)
    near, limits, complete = lax.map(shortlist, (queries, images), batch_size=batch)
    batch = max(1, (2**20 if cpu else 2**27) // (candidates * queries.shape[1]))
    *found, in_range = lax.map(rank, (queries, near), batch_size=batch)
    return lax.map(settle, (queries, images, near, limits, complete, tuple(found), in_range))


def search(
    index: Index, queries: Any, *, count: int, candidates: int
) -> tuple[Float[Array, "... count"], Int[Array, "... count"]]:
    """Euclidean distances and row numbers of `count` near points for each query, nearest first.

    The `candidates` nearest in the projected space are ranked by their true distance, along with
    any that rounding could have displaced. So points far from the rest cost time, not accuracy.
    A distance that the dtype cannot hold is refused; under `jit` it comes back as NaN or infinity.
    See `approximation_factor` for what is proved.

    >>> index = build(jax.random.key(0), jnp.eye(50), k=16)
    >>> search(index, jnp.eye(50)[:3], count=1, candidates=5)[1].ravel().tolist()
    [0, 1, 2]
    """
    n, d = index.points.shape
    count = _checks.size("count", count, high=n)
    candidates = min(_checks.size("candidates", candidates, low=count), n)
    queries = queries if hasattr(queries, "shape") else jnp.asarray(queries)
    check_width("queries", queries.shape, d)
    rows = _floats("queries", _checks.points(queries.reshape(-1, d), d, name="queries"))
    distances, indices = _search(index, rows, count, candidates)
    shape = (*queries.shape[:-1], count)
    distances = distances.astype(rows.dtype)
    if not _checks.is_traced(distances) and not np.isfinite(distances).all():
        raise ValueError(
            f"some distances are too large or small for {rows.dtype}; scale the points"
        )
    return distances.reshape(shape), indices.reshape(shape)


def approximation_factor(index: Index, *, queries: int = 1, delta: float = 0.05) -> float:
    """A proved c: the j-th result is at most c times as far as the true j-th neighbour.

    It holds for every j and all of `queries` queries chosen without seeing the projection, with
    probability 1 − delta. It is √((1 + eps)/(1 − eps)), and infinite if k is too small for eps < 1.
    The indexed points must not depend on the projection either. Its scale does not matter.
    """
    S, pairs = index.projection, len(index.points) * _checks.size("queries", queries)
    n = math.isqrt(2 * pairs) + 2  # so many points have at least that many pairs
    eps = min_eps(n, S.k, delta, family=S.family, d=S.d) + ROUNDING
    return math.sqrt((1 + eps) / (1 - eps)) if eps < 1 else math.inf
