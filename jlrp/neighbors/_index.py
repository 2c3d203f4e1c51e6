"""An index of points and their images, and searching it."""

import functools
import math
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jaxtyping import Float, Int
from scipy.sparse import sparray

from jlrp import hardware
from jlrp.base import (
    Matrix,
    Points,
    check_width,
    checks,
    dtypes,
    is_sparse,
    pytree,
    row_norms,
)
from jlrp.bounds import ROUNDING, min_eps
from jlrp.neighbors._ranking import Found, rank_dense, rank_sparse
from jlrp.neighbors._shortlist import shortlist
from jlrp.projections import Projection, draw, is_worth_storing, project, specify

_SAMPLE = 255  # rows from which the centre is taken


@pytree
class Index:
    """The points and their images, as `build` returns them."""

    projection: Projection
    points: Float[Array, "n d"]  # or a SciPy CSR array
    centre: Float[Array, " d"]
    images: Float[Array, "n k"]  # about the centre, so that an offset costs no digits


def _floats(name: str, X: Any) -> Any:
    """Checked points in JAX's precision, unless that would blur them."""
    dtype = dtypes(name, X.dtype)[0]
    if not checks.is_traced(X) and X.dtype.itemsize >= 4 and X.dtype != dtype:
        with np.errstate(over="ignore"):
            rounded = X.astype(dtype)
        checks.finite(f"{name}, in {dtype},", rounded)
        sample = slice(None, None, -(-X.shape[0] // _SAMPLE))
        spread = (X[sample].max(axis=0) - X[sample].min(axis=0)).max()
        if name == "X" and abs(X[sample] - rounded[sample]).max() > 1e-3 * spread > 0:
            raise ValueError(f"{dtype} cannot tell these points apart; centre and scale them first")
        X = rounded
    return X.astype(dtype) if is_sparse(X) else jnp.asarray(X, dtype)


def build(key: Array, X: Points, *, k: int, family: str = "gaussian", **options: Any) -> Index:
    """Project the rows of X to k dimensions, and keep X for the exact ranking.

    Sparse rows stay sparse. They are ranked on the host, so their search cannot be traced.
    """
    rows = _floats("X", checks.points(X))
    (n, d), working = rows.shape, dtypes("X", rows.dtype)[1]
    own = {name: value for name, value in options.items() if name not in ("scale", "stored")}
    stored = {"stored": is_worth_storing(specify(family, d, k, own))}
    S = draw(key, family, d=d, k=k, **stored | options)
    if is_sparse(rows):
        return Index(S, rows, jnp.zeros(d, working), project(S, rows))
    sample = rows[:: -(-n // _SAMPLE)].astype(working)
    centre = jnp.sort(sample, axis=0)[len(sample) // 2]  # a median, which one far point cannot move
    return Index(S, rows, centre, project(S, rows - centre[None, :]))


@functools.partial(jax.jit, static_argnames=("count", "candidates"))
def _search_dense(index: Index, rows: Array, count: int, candidates: int) -> Found:
    rows = rows.astype(index.centre.dtype)
    images = project(index.projection, centred := rows - index.centre[None, :])
    lists = shortlist(index.images, images, jnp.sum(centred**2, axis=1), count, candidates)
    return rank_dense(index.points, index.images, (rows, images, lists), count)


def _search(index: Index, rows: Matrix, count: int, candidates: int) -> Found:
    if is_sparse(index.points):
        sparse = scipy.sparse.csr_array(
            rows if is_sparse(rows) else np.asarray(rows, float), dtype=float
        )
        images = project(index.projection, sparse.astype(index.images.dtype))
        sizes = jnp.asarray(np.minimum(row_norms(sparse), 1e19) ** 2, images.dtype)
        lists = shortlist(index.images, images, sizes, count, candidates)
        return rank_sparse(index.points, index.images, (sparse, images, lists), count)
    if not is_sparse(rows):
        return _search_dense(index, rows, count, candidates)
    size = max(1, 4 * hardware.current().product // rows.shape[1])
    blocks = (
        cast(sparray, rows)[first : first + size].toarray()
        for first in range(0, rows.shape[0], size)
    )
    distances, indices = zip(
        *(_search_dense(index, b, count, candidates) for b in blocks), strict=True
    )
    return jnp.concatenate(distances), jnp.concatenate(indices)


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
    count = checks.size("count", count, high=n)
    candidates = min(checks.size("candidates", candidates, low=count), n)
    queries = queries if hasattr(queries, "shape") else jnp.asarray(queries)
    check_width("queries", queries.shape, d)
    rows = _floats("queries", checks.points(queries.reshape((-1, d)), d, name="queries"))
    distances, indices = _search(index, rows, count, candidates)
    shape = (*queries.shape[:-1], count)
    distances = distances.astype(rows.dtype)
    if not checks.is_traced(distances) and not jnp.isfinite(distances).all():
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
    S, pairs = index.projection, len(index.images) * checks.size("queries", queries)
    n = math.isqrt(2 * pairs) + 2  # so many points have at least that many pairs
    eps = min_eps(n, S.k, delta, family=S.family, d=S.d, **dict(S.options)) + ROUNDING
    return math.sqrt((1 + eps) / (1 - eps)) if eps < 1 else math.inf
