"""Inner products and distances from codes, and their exact intervals. See docs/proofs.md."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float, PyTree
from scipy.special import ndtri, stdtrit

from jlrp._backend.blocks import in_row_blocks
from jlrp._backend.linalg import blocked_matmul, blocked_sum
from jlrp._core import checks
from jlrp._core.rows import Rows
from jlrp.bounds._numerics import ROUNDING
from jlrp.codes._encoding import (
    Codes,
    check_codes,
    checked_result,
    levels_of,
    row_arrays,
    sketch_factors,
)
from jlrp.codes._units import as_float32, check_in_range, safe_divide, units
from jlrp.projections._apply import project
from jlrp.projections._base import Projection, Traits
from jlrp.projections._dense import Dense, RegeneratedDense
from jlrp.projections._families import TABLE, traits_of

_LEAST_PRODUCT = 2.0**-110  # of two lengths: a cosine times less would underflow


class Queries(NamedTuple):
    sketches: Float[Array, "queries k"]  # of their directions
    norms: Float[Array, " queries"]


@jax.jit
def prepared(S: Projection, Q: Rows) -> Queries:
    unit, norms = units(Q)
    return Queries(project(S, unit).reshape(-1, S.k), norms.ravel())


Formula = Callable[[Codes, Array, Array, Queries], PyTree]


def against_rows(formula: Formula, C: Codes, queries: Queries) -> PyTree:
    """formula(some codes, their levels c, each c·Sq, the queries), as (queries, rows) arrays."""
    k = C.projection.k

    def block(arrays: tuple[Array, ...]) -> PyTree:
        some = Codes(C.projection, C.bits, *arrays)
        levels = levels_of(some.packed, k, C.bits)
        return formula(some, levels, blocked_matmul(levels, queries.sketches.T), queries)

    estimates = in_row_blocks(block, row_arrays(C), 4 * max(k, len(queries.norms)))
    return jax.tree.map(jnp.transpose, estimates)


def _times_lengths(cosines: Array, C: Codes, queries: Queries) -> Array:
    rows, others = C.norms[:, None], queries.norms[None, :]
    underflows = (rows * others < _LEAST_PRODUCT) & (rows > 0) & (others > 0)
    return jnp.where(underflows, jnp.nan, cosines * (rows * others))


def _cosines(C: Codes, products: Array) -> Array:
    return products * safe_divide(1, C.matches)[:, None]


def estimated_products(C: Codes, levels: Array, products: Array, queries: Queries) -> Array:
    """Of each row with each query's direction, which is enough to rank the rows."""
    return _cosines(C, products) * C.norms[:, None]


def _inner_products(C: Codes, levels: Array, products: Array, queries: Queries) -> Array:
    return _times_lengths(_cosines(C, products), C, queries)


def projected_squares(C: Codes, levels: Array, products: Array, queries: Queries) -> Array:
    """Estimates of ‖Sq − Sx‖², which may be below 0."""
    query_squares = queries.norms**2 * blocked_sum(queries.sketches**2)
    cross = sketch_factors(C)[:, None] * queries.norms[None, :] * products
    return (C.norms * C.stretches)[:, None] ** 2 + query_squares[None, :] - 2 * cross


def _squared_distances(C: Codes, levels: Array, products: Array, queries: Queries) -> Array:
    largest = jnp.maximum(C.norms[:, None], queries.norms[None, :])
    underflows = (largest > 0) & (largest < _LEAST_PRODUCT**0.5)
    squares = projected_squares(C, levels, products, queries)
    return jnp.where(underflows | jnp.isinf(squares), jnp.nan, jnp.maximum(squares, 0))


class ErrorDistribution(NamedTuple):
    """c·Sz is √(‖c‖²·(energy − a·‖Su‖²) − b·(c·Su)²) times a variable with this quantile."""

    energy: Array
    a: float
    b: float
    quantile: float


def _sphere_quantile(dimensions: int, tail: float) -> float:
    """Of one coordinate of a uniform unit vector."""
    if dimensions <= 1:
        return float(dimensions)
    t = -float(stdtrit(dimensions - 1, tail))
    return t / math.hypot(math.sqrt(dimensions - 1), t) if abs(t) < 1e100 else 1.0


def check_covered(S: Projection) -> None:
    """It goes by the class too, since a user may give any name to any matrix."""
    traits = traits_of(S.family) if S.family in TABLE else Traits()
    is_named = traits.is_gaussian or traits.is_haar
    if not (is_named and getattr(S, "_kind", type(S)) in (Dense, RegeneratedDense)):
        raise ValueError(
            "the law of a code's error is proved for the gaussian and orthogonal families, and not "
            f"for {'a map of your own' if is_named else S.family}; measure that with sweep.recalls"
        )
    if any(array.dtype.itemsize < 4 for array in jax.tree.leaves(S)):
        raise ValueError("this map was cast to half precision, so it no longer has its law")


def error_distribution(S: Projection, tail: float) -> ErrorDistribution:
    """For this chance on one side. It holds at any scale, which is read from the map itself."""
    check_covered(S)
    if isinstance(S, RegeneratedDense):
        return ErrorDistribution(S.gain**2, 0.0, 0.0, -float(ndtri(tail)))
    assert isinstance(S, Dense)
    energy = blocked_sum(blocked_sum(S.transpose**2))
    if traits_of(S.family).is_gaussian:
        return ErrorDistribution(energy, 1.0, 0.0, _sphere_quantile(S.k * (S.d - 1), tail))
    quantile = _sphere_quantile(max(S.k, S.d) - 1, tail)
    return ErrorDistribution(energy / min(S.k, S.d), 0.0, 1.0, quantile)


def widths(error: ErrorDistribution, C: Codes, levels: Array) -> tuple[Array, Array]:
    """For each row: w, and what rounding may add to an estimated cosine."""
    gains = blocked_sum(levels * levels) * safe_divide(1, C.matches) ** 2
    squares = gains * (error.energy * (1 + ROUNDING) - error.a * C.stretches**2) - error.b
    w = error.quantile * jnp.sqrt(jnp.maximum(squares, 0))
    rounding_error = ROUNDING * jnp.sqrt(gains) * C.stretches
    # A row that is projected to 0 says nothing of its cosines.
    return jnp.where(C.matches > 0, w, 1e9), rounding_error


def upper_cosines(r: Array, w: Array, rounding_error: Array) -> Array:
    """The largest ρ with |r − ρ| ≤ w·√(1 − ρ²), for any r within rounding. It peaks at r = 1."""
    r = jnp.clip(1.0, r - rounding_error, r + rounding_error)
    root = jnp.sqrt(jnp.maximum(w * w + (1 - r) * (1 + r), 0))
    return jnp.clip((r + w * root) / (1 + w * w), -1, 1) + ROUNDING / 2


def _interval(
    error: ErrorDistribution, C: Codes, levels: Array, products: Array, queries: Queries
) -> tuple[Array, Array]:
    r = _cosines(C, products)
    w, rounding_error = (part[:, None] for part in widths(error, C, levels))
    low, high = -upper_cosines(-r, w, rounding_error), upper_cosines(r, w, rounding_error)
    return _times_lengths(low, C, queries), _times_lengths(high, C, queries)


@jax.jit
def _estimates(formula: Any, C: Codes, queries: Queries) -> PyTree:
    return against_rows(formula, C, queries)


def _evaluated(formula: Any, what: str, C: Codes, Q: Any) -> PyTree:
    rows = as_float32(Q, C.projection.d, "Q")
    queries = prepared(C.projection, rows)
    check_in_range("Q", queries.norms)
    shape = (*rows.shape[:-1], len(C))
    estimates = _estimates(formula, C, queries)
    return jax.tree.map(lambda values: checked_result(what, values.reshape(shape)), estimates)


def inner_products(C: Codes, Q: Any) -> Float[Array, "... n"]:
    """Estimates of q·x, for each query q and each coded row x.

    The estimate is ‖x‖·(c·Sq)/(c·Su), where c holds the row's levels and u is x/‖x‖. For the
    gaussian and orthogonal families it is unbiased from k = 2. It is exact if q is parallel to x.

    Args:
        C: What `encode` returned.
        Q: The queries, of shape (..., d), dense or sparse.

    Returns:
        A float32 array of shape (..., n).

    Raises:
        ValueError: If Q does not have d columns, or a product is out of float32's range.

    Examples:
        >>> import jax, jlrp
        >>> S = jlrp.draw(jax.random.key(0), "gaussian", d=3, k=64)
        >>> C = jlrp.codes.encode(S, [[1.0, 2.0, 2.0]], bits=1)
        >>> round(float(jlrp.codes.inner_products(C, [[2.0, 4.0, 4.0]])[0, 0]), 3)
        18.0
    """
    check_codes(C)
    return _evaluated(Partial(_inner_products), "inner products", C, Q)


def squared_distances(C: Codes, Q: Any) -> Float[Array, "... n"]:
    """Estimates of ‖Sq − Sx‖², for each query q and each coded row x.

    These are distances between projected rows. When k < d, they rank neighbours far better than
    the true lengths mixed with `inner_products` would.

    Args:
        C: What `encode` returned.
        Q: The queries, of shape (..., d), dense or sparse.

    Returns:
        A float32 array of shape (..., n), which is never below 0.

    Raises:
        ValueError: If Q does not have d columns, or a square is out of float32's range.

    Examples:
        >>> import jax, jlrp
        >>> S = jlrp.draw(jax.random.key(0), "orthogonal", d=50, k=50)
        >>> C = jlrp.codes.encode(S, jax.numpy.eye(50), bits=4)
        >>> int(jlrp.codes.squared_distances(C, jax.numpy.eye(50)[7]).argmin())
        7
    """
    check_codes(C)
    return _evaluated(Partial(_squared_distances), "squared distances", C, Q)


def interval(
    C: Codes, Q: Any, delta: float = 0.05
) -> tuple[Float[Array, "... n"], Float[Array, "... n"]]:
    """Proved limits on q·x, for each query q and each coded row x.

    Each pair of limits holds its own q·x with probability 1 − delta, exactly, apart from an
    allowance for rounding. For all of m pairs at once, divide delta by m. The rows and the queries
    must be fixed before the map is drawn, and the map must be as `draw` gave it, at any scale.

    Args:
        C: What `encode` returned, for a gaussian or orthogonal map.
        Q: The queries, of shape (..., d), dense or sparse.
        delta: The probability that one interval misses. Defaults to 0.05.

    Returns:
        The lower and the upper limits, each a float32 array of shape (..., n).

    Raises:
        ValueError: If the map is of any other family, Q does not have d columns, or a product is
            out of float32's range.

    Examples:
        >>> import jax, jlrp
        >>> S = jlrp.draw(jax.random.key(0), "orthogonal", d=256, k=256)
        >>> C = jlrp.codes.encode(S, jax.numpy.eye(256)[:1], bits=2)
        >>> low, high = jlrp.codes.interval(C, jax.numpy.full(256, 1 / 16))
        >>> round(float(high[0] - low[0]), 1)
        0.1
    """
    check_codes(C)
    error = error_distribution(C.projection, checks.number("delta", delta, 0, 1) / 2)
    return _evaluated(Partial(_interval, error), "inner products", C, Q)
