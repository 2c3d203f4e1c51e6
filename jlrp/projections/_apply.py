"""Applying a projection: to rows, to sparse rows, and backwards."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Float

from jlrp import hardware
from jlrp.base import (
    Pattern,
    Points,
    Static,
    check_width,
    checks,
    dtypes,
    dtypes_for,
    fold_entries,
    is_sparse,
    on_rows,
    pattern_of,
)
from jlrp.hardware import chunk_size, either
from jlrp.projections._base import Projection, check_projection
from jlrp.projections._blocks import map_rows
from jlrp.projections._dense import Dense
from jlrp.projections._sparse import Sparse

PRECISIONS = ("highest", "high", "default")
_SMALL = 2**22  # entries up to which `reconstruct` may form a structured map's matrix

_jit = functools.partial(jax.jit, static_argnames="precision")


def project(
    S: Projection,
    x: Points | ArrayLike,
    *,
    precision: str = "highest",
    dtype: DTypeLike | None = None,
) -> Float[Array, "... k"]:
    """Sx along the last axis of a dense, SciPy sparse or BCOO array. The result is dense.

    Floats keep their dtype and are accumulated in at least float32. `dtype` asks for another, as
    float16 input needs if its images would overflow. On a GPU or TPU, a
    `precision` of "high" or "default" trades digits for speed.

    >>> import jlrp
    >>> S = jlrp.draw(jax.random.key(0), "srht", d=100, k=16)
    >>> project(S, jnp.ones((3, 5, 100))).shape
    (3, 5, 16)
    """
    checks.choice("precision", precision, PRECISIONS)
    check_projection(S)
    hardware.refuse_fork()
    x = x if is_sparse(x) else hardware.to_device(x)
    check_width("x", x.shape, S.d)
    if is_sparse(x):
        return _project_sparse(S, *pattern_of(x), x.shape[:-1], dtype)
    return _project(S, x, precision, dtype)


def _in_blocks(fixed: tuple[Projection, Static[str]], rows: Array) -> Array:
    S, precision = fixed
    return map_rows(lambda S, block: S._apply(block, 0, precision.value), S, rows, S._row_cost)


def _by_entries(fixed: tuple[Projection, Pattern], values: Array) -> Array:
    S, pattern = fixed
    y, entries = (
        jnp.zeros((pattern.n, S.k), values.dtype),
        (pattern.rows(), pattern.columns, values),
    )
    return fold_entries(S._add_entries, y, entries, chunk_size(S._column_cost))


def _dense_kernel(fixed: tuple[Projection, Static[str]], rows: Array) -> Array:
    return fixed[0]._compiled(rows)


def _sparse_kernel(fixed: tuple[Sparse, Pattern], values: Array) -> Array:
    return fixed[0]._compiled(values, fixed[1])


def _suits_kernel(S: Projection, x: Array) -> bool:
    """A user may have cast the map's arrays, as a cast of a whole model does."""
    return x.dtype.name in S._kernel_dtypes and all(
        a.dtype.itemsize == 4 for a in jax.tree.leaves(S)
    )


@functools.partial(jax.jit, static_argnames=("precision", "dtype"))
def _project(S: Projection, x: Array, precision: str, dtype: DTypeLike | None) -> Array:
    def image(S: Projection, rows: Array) -> Array:
        fixed = S, Static(precision)
        if _suits_kernel(S, rows):
            return either(_dense_kernel, _in_blocks, fixed, rows)
        return _in_blocks(fixed, rows)

    return on_rows(image, S, x, S.d, "x", dtype)


@functools.partial(jax.jit, static_argnames=("shape", "dtype"))
def _project_sparse(
    S: Projection, pattern: Pattern, values: Array, shape: tuple[int, ...], dtype: DTypeLike | None
) -> Array:
    result, working = dtypes_for("x", values.dtype, dtype)
    values = values.astype(working)
    if isinstance(S, Sparse) and _suits_kernel(S, values):
        y = either(_sparse_kernel, _by_entries, (S, pattern), values)
    else:
        y = _by_entries((S, pattern), values)
    return y.astype(result).reshape(*shape, S.k)


def _transposed(S: Projection, y: Array, precision: str) -> Array:
    def block(S: Projection, y: Array) -> Array:
        origin = jnp.zeros_like(y, shape=(y.shape[0], S.d))
        return jax.vjp(lambda x: S._apply(x, 0, precision), origin)[1](y)[0]

    return map_rows(block, S, hardware.varying_like(y, S), S._row_cost)


@_jit
def _adjoint(S: Projection, y: Array, precision: str) -> Array:
    return on_rows(functools.partial(_transposed, precision=precision), S, y, S.k, "y")


def adjoint(S: Projection, y: ArrayLike, *, precision: str = "highest") -> Float[Array, "... d"]:
    """Sᵀy along the last axis, at about the cost of `project`."""
    checks.choice("precision", precision, PRECISIONS)
    check_projection(S)
    return _adjoint(S, hardware.to_device(y), precision)


@functools.partial(jax.jit, static_argnames="dtype")
def to_matrix(S: Projection, *, dtype: DTypeLike = jnp.float32) -> Float[Array, "k d"]:
    """The matrix of S."""
    check_projection(S)
    result, working = dtypes("dtype", dtype)
    if S._column_cost > S.k:  # reading every column would cost more than the matrix holds
        return _transposed(S, jnp.eye(S.k, dtype=working), "highest").astype(result)
    return S._columns(jnp.arange(S.d), working).T.astype(result)


def reconstruct(S: Projection, y: ArrayLike) -> Float[Array, "... d"]:
    """The x of least norm with Sx = y, or of least residual if there is none."""
    check_projection(S)
    return _reconstruct(S, hardware.to_device(y))


@jax.jit
def _reconstruct(S: Projection, y: Array) -> Array:
    def solve(S: Projection, y: Array) -> Array:
        rounding = jnp.finfo(y.dtype).eps
        if isinstance(S, Dense) or S.k * S.d <= _SMALL or S.k >= S.d:
            inverse = jnp.linalg.pinv(to_matrix(S, dtype=y.dtype), rtol=32 * rounding)
            return jnp.matmul(y, inverse.T, precision="highest")
        # SSᵀ is only k × k. It squares the condition number, which one refinement repairs.
        identity, batch = jnp.eye(S.k, dtype=y.dtype), min(S.k, max(1, _SMALL // S.d))
        gram = jax.lax.map(lambda e: project(S, adjoint(S, e)), identity, batch_size=batch)
        inverse = jnp.linalg.pinv(gram, rtol=128 * rounding, hermitian=True)
        x = adjoint(S, jnp.matmul(y, inverse, precision="highest"))
        return x + adjoint(S, jnp.matmul(y - project(S, x), inverse, precision="highest"))

    with jax.default_matmul_precision("highest"):
        return on_rows(solve, S, jnp.asarray(y), S.k, "y")
