"""Applying a projection: to rows, to sparse rows, and backwards."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Float

from jlrp._backend.blocks import map_rows
from jlrp._backend.memory import to_device
from jlrp._backend.meshes import varying_like
from jlrp._backend.threads import refuse_fork
from jlrp._core import checks
from jlrp._core.arrays import check_width, dtypes, dtypes_for, on_rows
from jlrp._core.rows import Rows, SparseRows, to_rows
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
    refuse_fork()
    rows = to_rows(x, "x")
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


def _transposed(S: Projection, y: Array, precision: str) -> Array:
    def block(S: Projection, y: Array) -> Array:
        origin = jnp.zeros_like(y, shape=(y.shape[0], S.d))
        return jax.vjp(lambda x: S._project_part(x, 0, precision), origin)[1](y)[0]

    return map_rows(block, S, varying_like(y, S), S._row_cost)


@functools.partial(jax.jit, static_argnames="precision")
def _adjoint(S: Projection, y: Array, precision: str) -> Array:
    return on_rows(functools.partial(_transposed, precision=precision), S, y, S.k, "y")


def adjoint(S: Projection, y: ArrayLike, *, precision: str = "highest") -> Float[Array, "... d"]:
    """Sᵀy along the last axis, at about the cost of `project`."""
    checks.choice("precision", precision, PRECISIONS)
    check_projection(S)
    return _adjoint(S, to_device(y), precision)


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
    return _reconstruct(S, to_device(y))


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
        return on_rows(solve, S, jnp.asarray(y), S.k, "y")
