"""Approximate nearest neighbours: shortlist in the projected space, then rank exactly."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jlrp import _checks, _machine
from jlrp.bounds import min_eps
from jlrp.measure._pairs import inner
from jlrp.projections import Projection, draw, project
from jlrp.projections._base import pytree, take
from jlrp.projections._rows import check_width, dtypes

__all__ = ["Index", "approximation_factor", "build", "search"]


@pytree
class Index:
    """The points and their images, as `build` returns them."""

    projection: Projection
    points: Float[Array, "n d"]
    centre: Float[Array, " d"]
    images: Float[Array, "n k"]  # about the centre, so that an offset costs no digits


def _floats(X: Any) -> Array:
    return jnp.asarray(X, dtypes("X", X.dtype)[0])


def build(key: Array, X: Any, *, k: int, family: str = "gaussian", **options: Any) -> Index:
    """Project the rows of X to k dimensions, and keep X for the exact ranking."""
    X = _floats(_checks.points(X))
    S = draw(key, family, d=X.shape[1], k=k, **options)
    centre = jnp.mean(X, axis=0, dtype=dtypes("X", X.dtype)[1])
    return Index(S, X, centre, project(S, X - centre[None, :]))


@functools.partial(jax.jit, static_argnames=("count", "candidates"))
def _search(index: Index, queries: Array, count: int, candidates: int) -> tuple[Array, Array]:
    queries = queries.astype(index.centre.dtype)
    halves = jnp.sum(index.images**2, axis=1) / 2

    def shortlist(image: Array) -> Array:
        # If XLA merges a later slice into top_k, it sorts whole rows instead.
        scores = inner(image, index.images) - halves
        return lax.optimization_barrier(lax.top_k(scores, candidates)[1])

    def rank(item: tuple[Array, Array]) -> tuple[Array, Array]:
        query, near = item
        differences = take(index.points, near).astype(query.dtype) - query[None, :]
        scores, order = lax.top_k(-jnp.sum(differences**2, axis=1), count)
        return jnp.sqrt(-scores), near[order]

    images = project(index.projection, queries - index.centre[None, :])
    cpu = _machine.on_cpu()
    batch = max(1, (2**22 if cpu else 2**27) // len(halves))
    near = lax.map(shortlist, images, batch_size=batch)
    batch = max(1, (2**20 if cpu else 2**27) // (candidates * queries.shape[1]))
    return lax.map(rank, (queries, near), batch_size=batch)


def search(
    index: Index, queries: Any, *, count: int, candidates: int
) -> tuple[Float[Array, "... count"], Int[Array, "... count"]]:
    """Euclidean distances and row numbers of `count` near points for each query, nearest first.

    The `candidates` nearest in the projected space are ranked by their true distance. See
    `approximation_factor` for what is proved.

    >>> index = build(jax.random.key(0), jnp.eye(50), k=16)
    >>> search(index, jnp.eye(50)[:3], count=1, candidates=5)[1].ravel().tolist()
    [0, 1, 2]
    """
    n, d = index.points.shape
    count = _checks.size("count", count, high=n)
    candidates = min(_checks.size("candidates", candidates, low=count), n)
    queries = queries if hasattr(queries, "shape") else jnp.asarray(queries)
    check_width("queries", queries.shape, d)
    rows = _floats(_checks.points(queries.reshape(-1, d), d, name="queries"))
    distances, indices = _search(index, rows, count, candidates)
    shape = (*queries.shape[:-1], count)
    return distances.astype(rows.dtype).reshape(shape), indices.reshape(shape)


def approximation_factor(index: Index, *, queries: int = 1, delta: float = 0.05) -> float:
    """A proved c: the j-th result is at most c times as far as the true j-th neighbour.

    It holds for every j and all of `queries` queries chosen without seeing the projection, with
    probability 1 − delta. It is √((1 + eps)/(1 − eps)), and infinite if k is too small for eps < 1.
    """
    S, pairs = index.projection, len(index.points) * _checks.size("queries", queries)
    n = math.isqrt(2 * pairs) + 2  # so many points have at least that many pairs
    eps = min_eps(n, S.k, delta, family=S.family, d=S.d)
    return math.sqrt((1 + eps) / (1 - eps)) if eps < 1 else math.inf
