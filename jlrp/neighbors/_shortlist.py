"""Shortlisting by ‖a‖² + ‖b‖² − 2a·b, which is fast but cancels far from the centre.

So each query gets a limit that covers the rounding. If points under it were left off the
shortlist, the ranking must look at them too.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jlrp import hardware
from jlrp.base import inner

LEAST = 2.0**-100  # below this, terms of a sum start to underflow in float32


class Shortlist(NamedTuple):
    near: Int[Array, "queries candidates"]
    limit: Float[Array, " queries"]
    complete: Bool[Array, " queries"]


@functools.partial(jax.jit, static_argnames=("count", "candidates"))
def shortlist(
    images: Array, queries: Array, sizes: Array, count: int, candidates: int
) -> Shortlist:
    """For the images of some queries. `sizes` are their squared norms before projection."""
    (n, k), halves = images.shape, jnp.sum(images**2, axis=1) / 2
    rounding = (16 + 4 * k**0.5) * jnp.finfo(images.dtype).eps  # of a sum of k terms, amply
    # An image that overflows is far from every query that does not. The others take all points.
    wild = ~(halves < 1 / LEAST)

    def one(item: tuple[Array, Array]) -> Shortlist:
        image, size = item
        # If XLA merges a later slice into top_k, it sorts whole rows instead.
        best = lax.top_k(
            jnp.where(wild, -jnp.inf, inner(image, images) - halves), min(candidates + 1, n)
        )
        scores, near = lax.optimization_barrier(best)
        squares = (own := jnp.sum(image**2)) - 2 * scores
        error = 4 * rounding * (own + size / k + jnp.abs(squares[count - 1]))
        limit = squares[count - 1] + error + LEAST
        limit = jnp.where(limit + own < 1 / LEAST / 8, limit, jnp.inf)
        return Shortlist(near[:candidates], limit, (squares[-1] > limit) | (candidates == n))

    return lax.map(one, (queries, sizes), batch_size=max(1, hardware.current().product // n))


@jax.jit
def suspects(images: Array, image: Array, found: Shortlist) -> Bool[Array, " n"]:
    """One query's shortlist, and every point that rounding could have kept off it."""

    def under_limit() -> Array:
        squares = jnp.sum((images - image[None, :]) ** 2, axis=1)
        return (squares <= found.limit) | jnp.isinf(found.limit)

    nothing = hardware.varying_like(jnp.zeros(len(images), bool), (images, image, found))
    marked = lax.cond(found.complete, lambda: nothing, under_limit)
    return marked.at[found.near].set(True)
