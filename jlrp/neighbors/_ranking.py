"""Ranking a shortlist by true distance."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.sparse import sparray

from jlrp import hardware
from jlrp.base import row_norms, take
from jlrp.hardware import chunk_size
from jlrp.neighbors._shortlist import LEAST, Shortlist, suspects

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
    start = tuple(hardware.varying_like(part, (points, query, marked)) for part in nothing)
    return lax.fori_loop(0, -(-total // size), merge, start)


@functools.partial(jax.jit, static_argnames="count")
def rank_dense(
    points: Array, images: Array, queries: tuple[Array, Array, Shortlist], count: int
) -> Found:
    """`queries` are the rows, their images and their shortlists.

    A query is ranked again with care if its list is incomplete, or its squares are out of range.
    """

    def rank(item: tuple[Array, Array]) -> tuple[Found, Array]:
        query, near = item
        differences = take(points, near).astype(query.dtype) - query[None, :]
        scores, order = lax.top_k(-jnp.sum(differences**2, axis=1), count)
        return (jnp.sqrt(-scores), near[order]), (-scores[0] > LEAST) & jnp.isfinite(scores[-1])

    def settle(item: tuple[tuple[Array, Array, Shortlist], tuple[Found, Array]]) -> Found:
        (query, image, listed), (found, in_range) = item
        return lax.cond(
            listed.complete & in_range,
            lambda: found,
            lambda: _rank_all(points, query, suspects(images, image, listed), count),
        )

    rows, _, lists = queries
    batch = max(1, hardware.current().product // (4 * lists.near.shape[1] * rows.shape[1]))
    return lax.map(settle, (queries, lax.map(rank, (rows, lists.near), batch_size=batch)))


def rank_sparse(
    points: sparray, images: Array, queries: tuple[sparray, Array, Shortlist], count: int
) -> Found:
    """The same for sparse rows, on the host and in float64, which holds every square."""
    rows, (own, lists) = queries[0], jax.device_get(queries[1:])
    distances, indices = [], []
    for at, listed in enumerate(map(Shortlist, *lists)):
        near = listed.near if listed.complete else np.flatnonzero(suspects(images, own[at], listed))
        parts = np.array_split(near, -(-len(near) // 4096))
        found = np.concatenate(
            [row_norms(points[part].astype(float) - rows[np.full(len(part), at)]) for part in parts]
        )
        order = np.argsort(found, kind="stable")[:count]
        distances.append(np.where((found > 0) & (found < LEAST), np.nan, found)[order])
        indices.append(near[order])
    with np.errstate(over="ignore"):
        return jnp.asarray(np.array(distances, images.dtype)), jnp.asarray(
            np.array(indices, np.int32)
        )
