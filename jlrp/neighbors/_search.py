"""`search`, for an index of any kind."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jlrp._backend.meshes import is_tracing, off_explicit_mesh
from jlrp._core import checks
from jlrp._core.checks import is_sparse
from jlrp._core.conversion import as_array, as_points
from jlrp._core.rows import check_width, dtypes, on_host, row_norms
from jlrp.neighbors._coded import Searcher, check_proved
from jlrp.neighbors._index import Index, check_index
from jlrp.neighbors._points import as_floats, normalize_rows
from jlrp.neighbors._shortlist import by_shortlist, by_traced_products


@jax.jit
def _on_device(results: Any) -> Any:
    """It takes a fraction of the time of `jax.device_put`, which matters for one query."""
    return results


def _near_unit(rows: Any) -> tuple[Any, np.ndarray]:
    """Each row times the power of two that brings its length into [½, 1), and those factors."""
    rows = rows.astype(float)
    factors = np.ldexp(1.0, -np.frexp(row_norms(rows))[1])[:, None]
    return (rows.multiply(factors).tocsr() if is_sparse(rows) else rows * factors), factors


def _is_known(index: Index, rows: Any) -> bool:
    return not (checks.is_traced(index, rows) or is_tracing())


def _on_host(
    index: Index, rows: Any, count: int, candidates: int | None, recall: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Distances or inner products, and row numbers."""
    if checks.is_traced(rows, index.points, index.centre, index.projection):
        raise ValueError("this search reads its rows on the host, so it cannot be traced")
    queries, factors = on_host(rows), None
    if index.metric == "inner_product":
        queries, factors = _near_unit(queries)
    if candidates is not None:
        nearest = Searcher.of(index).by_shortlist(queries, count, candidates)
    else:
        assert recall is not None
        check_proved(index)
        level = checks.number("recall", recall, 0.5, 1, "[)")
        nearest = Searcher.of(index).with_recall(queries, count, level)
    values = np.sqrt(nearest.costs) if factors is None else nearest.costs / (-2 * factors)
    if factors is not None:  # a product that would underflow is refused
        least = jnp.finfo(dtypes("queries", rows.dtype)[0]).smallest_subnormal
        values[(values != 0) & (abs(values) < float(least))] = np.nan
    return values, nearest.rows.astype(np.int32)


def search(
    index: Index,
    queries: Any,
    *,
    count: int,
    candidates: int | None = None,
    recall: float | None = None,
) -> tuple[Float[Array, "... count"], Int[Array, "... count"]]:
    """The distances and row numbers of `count` near points for each query, nearest first.

    Give one of `recall` and `candidates`. The distances are exact, in the index's metric. For
    "inner_product" they are the products, largest first. One that the dtype cannot hold is refused;
    under `jit` it comes back as NaN or infinity. Traced products are summed in JAX's precision, and
    not in float64, so they can cancel or underflow.

    With `recall`, each row gets a lower bound on its distance, from its code. Rows are measured in
    the order of those bounds, until no other can be nearer. Each true neighbour is then found with
    at least that probability, whatever n is. That is proved for the gaussian and orthogonal
    families, if the points and the queries do not depend on the map. An index of floats is given
    codes of four bits at the first such search. Where the compiled kernel cannot scan the codes,
    points in memory are searched exactly, which is then faster.

    With `candidates`, so many of the nearest in the projected space are measured. For distances
    in an index of floats, so is any point that rounding could have displaced, and
    `approximation_factor` says what is proved. Only a search by `candidates` of dense floats can be
    traced.

    Args:
        index: What `build` returned.
        queries: The query points, of shape (..., d).
        count: The number of neighbours to return.
        candidates: The length of the shortlist, at least `count`.
        recall: The expected share of true neighbours to prove, from 0.5 up to but not including 1.

    Returns:
        The distances and the row numbers, each of shape (..., count).

    Raises:
        ValueError: If the queries do not have d columns, a number is out of range, or no recall is
            proved for the index's family.

    Examples:
        >>> import jlrp
        >>> X = jnp.eye(50)
        >>> index = jlrp.neighbors.build(jax.random.key(0), X, k=50, family="orthogonal", bits=1)
        >>> search(index, X[:3], count=1, recall=0.999)[1].ravel().tolist()
        [0, 1, 2]
    """
    check_index(index)
    n, d = index.points.shape
    count = checks.size("count", count, high=n)
    if (candidates is None) == (recall is None):
        raise ValueError("give either recall, such as 0.999, or the number of candidates")
    if candidates is not None:
        candidates = min(checks.size("candidates", candidates, low=count), n)
    queries = off_explicit_mesh(as_array(queries, "queries"))
    check_width("queries", queries.shape, d)
    rows = queries if len(queries.shape) == 2 else queries.reshape((-1, d))
    rows = as_points(rows, d, name="queries")
    result, working = dtypes("queries", rows.dtype)
    is_cosine = index.metric == "cosine"
    rows = normalize_rows("queries", rows).astype(working) if is_cosine else rows
    distances: Any
    indices: Any
    is_product = index.metric == "inner_product"
    if index.images is None or candidates is None or (is_product and _is_known(index, rows)):
        distances, indices = _on_host(index, rows, count, candidates, recall)
    else:
        rank = by_traced_products if is_product else by_shortlist
        distances, indices = rank(index, as_floats("queries", rows), count, candidates)
    with np.errstate(over="ignore"):
        distances = (distances**2 / 2 if is_cosine else distances).astype(result)
    if not checks.is_traced(distances) and not np.isfinite(np.asarray(distances)).all():
        raise ValueError(f"some distances are too large or small for {result}; scale the points")
    shape = (*queries.shape[:-1], count)
    return _on_device((distances.reshape(shape), indices.reshape(shape)))
