"""Applying a projection: to rows, to sparse rows, and backwards."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Float

from jlrp._backend.blocks import map_rows
from jlrp._backend.meshes import varying_like
from jlrp._backend.threads import refuse_fork
from jlrp._core import checks
from jlrp._core.conversion import to_dense_rows, to_rows
from jlrp._core.rows import Rows, SparseRows, check_width, dtypes, dtypes_for, on_rows
from jlrp._core.types import Points
from jlrp.projections._base import Projection, check_projection
from jlrp.projections._dense import Dense

PRECISIONS = ("highest", "high", "default")
_SMALL = 2**22  # entries up to which `reconstruct` may form a structured map's matrix


def project(
    S: Projection,
    x: Points | ArrayLike | SparseRows,
    *,
    precision: str = "highest",
    dtype: DTypeLike | None = None,
) -> Float[Array, "... k"]:
    """Apply S along the last axis of an array. It works under `jit`, `vmap` and `grad`.

    Floats are accumulated in at least float32.

    Args:
        S: A projection from d to k dimensions.
        x: An array of shape (..., d): dense, SciPy sparse or BCOO.
        precision: "highest", or on a GPU or TPU "high" or "default", which trade digits for speed.
        dtype: The dtype of the result. By default it is that of x, if that is a float. Ask for
            float32 if the results for float16 input would overflow.

    Returns:
        Sx, as a dense array of shape (..., k).

    Raises:
        ValueError: If x is not real, or its last axis is not d long.

    Examples:
        >>> import jlrp
        >>> S = jlrp.draw(jax.random.key(0), "srht", d=100, k=16)
        >>> project(S, jnp.ones((3, 5, 100))).shape
        (3, 5, 16)
    """
    checks.choice("precision", precision, PRECISIONS)
    check_projection(S)
    refuse_fork()
    rows = to_rows(x, "x", is_linear=True)
    check_width("x", rows.shape, S.d)
    return _project(S, rows, precision, dtype)


@functools.partial(jax.jit, static_argnames=("precision", "dtype"))
def _project(S: Projection, x: Rows, precision: str, dtype: DTypeLike | None) -> Array:
    if not isinstance(x, SparseRows):
        return on_rows(
            functools.partial(type(S)._project, precision=precision), S, x, S.d, "x", dtype
        )
    result, working = dtypes_for("x", x.dtype, dtype)
    return S._project_sparse(x.astype(working)).astype(result).reshape(*x.shape[:-1], S.k)


def transposed_rows(S: Projection, y: Array, precision: str) -> Array:
    def block(S: Projection, y: Array) -> Array:
        origin = jnp.zeros_like(y, shape=(y.shape[0], S.d))
        return jax.vjp(lambda x: S._project_part(x, 0, precision), origin)[1](y)[0]

    return map_rows(block, S, varying_like(y, S), S._row_cost)


@functools.partial(jax.jit, static_argnames="precision")
def _adjoint(S: Projection, y: Array, precision: str) -> Array:
    return on_rows(functools.partial(transposed_rows, precision=precision), S, y, S.k, "y")


def adjoint(S: Projection, y: ArrayLike, *, precision: str = "highest") -> Float[Array, "... d"]:
    """Apply the transpose of S along the last axis, at about the cost of `project`.

    Args:
        S: A projection from d to k dimensions.
        y: An array of shape (..., k).
        precision: "highest", or on a GPU or TPU "high" or "default", which trade digits for speed.

    Returns:
        Sᵀy, of shape (..., d).

    Raises:
        ValueError: If the last axis of y is not k long.

    Examples:
        >>> import jlrp
        >>> jlrp.adjoint(jlrp.from_matrix([[1.0, 2.0, 3.0]]), [10.0]).tolist()
        [10.0, 20.0, 30.0]
    """
    checks.choice("precision", precision, PRECISIONS)
    check_projection(S)
    return _adjoint(S, to_dense_rows(y, "y"), precision)


@functools.partial(jax.jit, static_argnames="dtype")
def to_matrix(S: Projection, *, dtype: DTypeLike = jnp.float32) -> Float[Array, "k d"]:
    """Form the matrix of a projection.

    Args:
        S: A projection from d to k dimensions.
        dtype: The dtype of the result. Defaults to float32.

    Returns:
        A dense array of shape (k, d).

    Raises:
        ValueError: If S is not a projection.

    Examples:
        >>> import jax, jlrp
        >>> jlrp.to_matrix(jlrp.draw(jax.random.key(0), "srht", d=8, k=2)).shape
        (2, 8)
    """
    check_projection(S)
    result, working = dtypes("dtype", dtype)
    if S._column_cost > S.k:  # reading every column would cost more than the matrix holds
        return transposed_rows(S, jnp.eye(S.k, dtype=working), "highest").astype(result)
    return S._columns(jnp.arange(S.d), working).T.astype(result)


def reconstruct(S: Projection, y: ArrayLike) -> Float[Array, "... d"]:
    """Go back from k dimensions to d, by the pseudo-inverse of S.

    Args:
        S: A projection from d to k dimensions.
        y: An array of shape (..., k).

    Returns:
        The x of least norm with Sx = y, or of least residual if there is none. Its shape is (...,
        d).

    Raises:
        ValueError: If the last axis of y is not k long.

    Examples:
        >>> import jlrp
        >>> jlrp.reconstruct(jlrp.from_matrix([[2.0, 0.0]]), [6.0]).tolist()
        [3.0, 0.0]
    """
    check_projection(S)
    return _reconstruct(S, to_dense_rows(y, "y"))


@jax.jit
def _reconstruct(S: Projection, y: Array) -> Array:
    def solve(S: Projection, y: Array) -> Array:
        rounding = jnp.finfo(y.dtype).eps
        if isinstance(S, Dense) or S.k * S.d <= _SMALL or S.k >= S.d:
            inverse = jnp.linalg.pinv(to_matrix(S, dtype=y.dtype), rtol=32 * rounding)
            return jnp.matmul(y, inverse.T, precision="highest")
        # SSᵀ is only k × k. It squares the condition number, which one refinement repairs.
        identity = jnp.eye(S.k, dtype=y.dtype)
        batch = min(S.k, max(1, _SMALL // S.d))
        gram = jax.lax.map(lambda e: project(S, adjoint(S, e)), identity, batch_size=batch)
        inverse = jnp.linalg.pinv(gram, rtol=128 * rounding, hermitian=True)
        x = adjoint(S, jnp.matmul(y, inverse, precision="highest"))
        return x + adjoint(S, jnp.matmul(y - project(S, x), inverse, precision="highest"))

    with jax.default_matmul_precision("highest"):
        return on_rows(solve, S, y, S.k, "y")
