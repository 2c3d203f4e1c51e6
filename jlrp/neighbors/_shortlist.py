"""Searching an index of floats: shortlist in the projected space, then rank exactly.

The shortlist goes by ‖a‖² + ‖b‖² − 2a·b, which is fast but cancels far from the centre. So each
query gets a limit that covers the rounding. If points under it were left off the shortlist, the
ranking looks at them too.
"""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from jaxtyping import Bool, Float, Int
from scipy.sparse import sparray

from jlrp._backend.devices import chunk_size, profile
from jlrp._backend.linalg import inner_products
from jlrp._backend.meshes import varying_like
from jlrp._core import checks
from jlrp._core.checks import is_sparse
from jlrp._core.conversion import to_dense_rows
from jlrp._core.rows import Rows, row_norms, take
from jlrp._core.types import Matrix
from jlrp.neighbors._costs import Costs, stacked
from jlrp.neighbors._index import Index
from jlrp.projections._apply import project
from jlrp.projections._base import Projection

LEAST = 2.0**-100  # below this, terms of a sum start to underflow in float32
_ON_THE_HOST = "sparse points are ranked on the host, so the search cannot be traced"


class Shortlist(NamedTuple):
    near: Int[Array, "queries candidates"]
    limit: Float[Array, " queries"]
    complete: Bool[Array, " queries"]


@functools.partial(jax.jit, static_argnames=("count", "candidates"))
def shortlist(
    sketches: Array, queries: Array, sizes: Array, count: int, candidates: int
) -> Shortlist:
    """For some projected queries. `sizes` are their squared norms before projection."""
    n, k = sketches.shape
    halves = jnp.sum(sketches**2, axis=1) / 2
    rounding = (16 + 4 * k**0.5) * jnp.finfo(sketches.dtype).eps  # of a sum of k terms, amply
    # A sketch that overflows is far from every query that does not. The others take all points.
    overflowed = ~(halves < 1 / LEAST)

    def one(item: tuple[Array, Array]) -> Shortlist:
        sketch, size = item
        # If XLA merges a later slice into top_k, it sorts whole rows instead.
        best = lax.top_k(
            jnp.where(overflowed, -jnp.inf, inner_products(sketch, sketches) - halves),
            min(candidates + 1, n),
        )
        scores, near = lax.optimization_barrier(best)
        squares = (query_square := jnp.sum(sketch**2)) - 2 * scores
        error = 4 * rounding * (query_square + size / k + jnp.abs(squares[count - 1]))
        limit = squares[count - 1] + error + LEAST
        limit = jnp.where(limit + query_square < 1 / LEAST / 8, limit, jnp.inf)
        return Shortlist(near[:candidates], limit, (squares[-1] > limit) | (candidates == n))

    return lax.map(one, (queries, sizes), batch_size=max(1, profile().product // n))


@jax.jit
def rerank_mask(sketches: Array, sketch: Array, listed: Shortlist) -> Bool[Array, " n"]:
    """One query's shortlist, and every point that rounding could have kept off it."""

    def under_limit() -> Array:
        squares = jnp.sum((sketches - sketch[None, :]) ** 2, axis=1)
        return (squares <= listed.limit) | jnp.isinf(listed.limit)

    nothing = varying_like(jnp.zeros(len(sketches), bool), (sketches, sketch, listed))
    marked = lax.cond(listed.complete, lambda: nothing, under_limit)
    return marked.at[listed.near].set(True)


Found = tuple[Array, Array]  # distances, and row numbers


def _distances(rows: Array, query: Array) -> Array:
    """Distances whose squares may be out of range; NaN where even differences underflow."""
    query = jnp.broadcast_to(query, rows.shape)
    halves = rows / 2 - query / 2
    peak = jnp.max(jnp.abs(halves), axis=1)
    unit = jnp.clip(peak, LEAST, 1 / LEAST)
    distances = 2 * (unit * jnp.linalg.norm(halves / unit[:, None], axis=1))
    # Denormal numbers compare equal to 0, so compare bits, less the sign of a zero.
    a, b = (lax.bitcast_convert_type(x, f"u{x.dtype.itemsize}") for x in (rows, query))
    same = jnp.all((a == b) | ((a | b) << 1 == 0), axis=1)
    return jnp.where((peak < LEAST) & ~same, jnp.nan, distances)


def _rank_all(points: Array, query: Array, marked: Array, count: int) -> Found:
    """The `count` nearest of the marked points, at a cost that follows their number."""
    n = len(points)
    size = min(len(points), max(count, chunk_size(len(query))))
    rows = jnp.nonzero(marked, size=n + size)[0].astype(jnp.int32)
    total = marked.sum()

    def merge(step: Array, best: Found) -> Found:
        near = lax.dynamic_slice_in_dim(rows, step * size, size)
        distances = _distances(take(points, near).astype(query.dtype), query)
        distances = jnp.where(step * size + jnp.arange(size) < total, distances, jnp.inf)
        distances = jnp.append(best[0], distances)
        near = jnp.append(best[1], near)
        order = lax.top_k(jnp.where(jnp.isnan(distances), jnp.inf, -distances), count)[1]
        return distances[order], near[order]

    nothing = jnp.full(count, jnp.inf, query.dtype), jnp.zeros(count, jnp.int32)
    start = tuple(varying_like(part, (points, query, marked)) for part in nothing)
    return lax.fori_loop(0, -(-total // size), merge, start)


@functools.partial(jax.jit, static_argnames="count")
def rank_dense(
    points: Array, sketches: Array, queries: tuple[Array, Array, Shortlist], count: int
) -> Found:
    """`queries` are the rows, their sketches and their shortlists.

    A query is ranked again with care if its list is incomplete, or its squares are out of range.
    """

    def rank(item: tuple[Array, Array]) -> tuple[Found, Array]:
        query, near = item
        differences = take(points, near).astype(query.dtype) - query[None, :]
        scores, order = lax.top_k(-jnp.sum(differences**2, axis=1), count)
        return (jnp.sqrt(-scores), near[order]), (-scores[0] > LEAST) & jnp.isfinite(scores[-1])

    def settle(item: tuple[tuple[Array, Array, Shortlist], tuple[Found, Array]]) -> Found:
        (query, sketch, listed), (nearest, in_range) = item
        return lax.cond(
            listed.complete & in_range,
            lambda: nearest,
            lambda: _rank_all(points, query, rerank_mask(sketches, sketch, listed), count),
        )

    rows, _, lists = queries
    batch = max(1, profile().product // (4 * lists.near.shape[1] * rows.shape[1]))
    return lax.map(settle, (queries, lax.map(rank, (rows, lists.near), batch_size=batch)))


def rank_sparse(index: Index, queries: tuple[sparray, Array, Shortlist], count: int) -> Found:
    """The same for sparse rows, on the host and in float64, which holds every square."""
    rows, costs = queries[0], Costs.of(index)
    sketches, lists = jax.device_get(queries[1:])

    def near(at: int, listed: Shortlist) -> np.ndarray:
        if listed.complete:
            return np.asarray(listed.near)
        return np.flatnonzero(rerank_mask(index.images, sketches[at], listed))

    best = stacked(
        costs.best_of(rows[at : at + 1], near(at, listed), count)
        for at, listed in enumerate(map(Shortlist, *lists))
    )
    distances = np.sqrt(best.costs)
    with np.errstate(over="ignore"):
        held = np.where((distances > 0) & (distances < LEAST), np.nan, distances).astype(
            sketches.dtype
        )
    return jnp.asarray(held), jnp.asarray(best.rows, jnp.int32)


@functools.partial(jax.jit, static_argnames=("count", "candidates"))
def _search_dense(index: Index, rows: Array, count: int, candidates: int) -> Found:
    rows = rows.astype(index.centre.dtype)
    sketches = project(index.projection, centred := rows - index.centre[None, :])
    lists = shortlist(index.images, sketches, jnp.sum(centred**2, axis=1), count, candidates)
    return rank_dense(index.points, index.images, (rows, sketches, lists), count)


def _sparse_queries(index: Index, rows: Matrix) -> sparray:
    if checks.is_traced(index, rows):
        raise ValueError(_ON_THE_HOST)
    return scipy.sparse.csr_array(rows if is_sparse(rows) else np.asarray(rows, float), dtype=float)


def by_shortlist(index: Index, rows: Matrix, count: int, candidates: int) -> Found:
    assert index.images is not None
    if is_sparse(index.points):
        sparse = _sparse_queries(index, rows)
        sketches = project(index.projection, sparse.astype(index.images.dtype))
        sizes = jnp.asarray(np.minimum(row_norms(sparse), 1e19) ** 2, sketches.dtype)
        lists = shortlist(index.images, sketches, sizes, count, candidates)
        return rank_sparse(index, (sparse, sketches, lists), count)
    if not scipy.sparse.issparse(rows):
        return _search_dense(index, to_dense_rows(rows), count, candidates)
    size = max(1, 4 * profile().product // rows.shape[1])
    blocks = (
        cast(sparray, rows)[first : first + size].toarray()
        for first in range(0, rows.shape[0], size)
    )
    distances, indices = zip(
        *(_search_dense(index, b, count, candidates) for b in blocks), strict=True
    )
    return jnp.concatenate(distances), jnp.concatenate(indices)


# Inner products. Nothing is proved of this shortlist, so it makes no allowance for rounding.


@functools.partial(jax.jit, static_argnames="candidates")
def largest_products(S: Projection, sketches: Array, queries: Rows, candidates: int) -> Array:
    def one(sketch: Array) -> Array:
        direction = sketch / jnp.maximum(jnp.max(jnp.abs(sketch)), LEAST)
        return lax.top_k(inner_products(direction, sketches), candidates)[1]

    projected = project(S, queries, dtype=sketches.dtype)
    return lax.map(one, projected, batch_size=max(1, profile().product // len(sketches)))


def by_traced_products(index: Index, rows: Matrix, count: int, candidates: int) -> Found:
    """In JAX's precision. A search that is not traced measures them on the host, in float64."""
    if is_sparse(index.points):
        raise ValueError(_ON_THE_HOST)

    def one(item: tuple[Array, Array]) -> Found:
        query, near = item
        listed = take(jnp.asarray(index.points), near).astype(query.dtype)
        products, order = lax.top_k(inner_products(query, listed), count)
        return products, near[order]

    queries = to_dense_rows(rows).astype(index.centre.dtype)
    lists = largest_products(index.projection, index.images, queries, candidates)
    batch = max(1, profile().product // (4 * candidates * queries.shape[1]))
    return lax.map(one, (queries, lists), batch_size=batch)
