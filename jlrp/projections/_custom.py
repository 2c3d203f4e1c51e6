"""A user's own matrix or linear function as a projection."""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import PyTree

from jlrp._backend.memory import to_device
from jlrp._core import checks
from jlrp._core.checks import is_sparse
from jlrp._core.pytrees import Static, pytree, static
from jlrp._core.rows import SparseRows, map_dense, sparse_matmul, to_rows
from jlrp._core.types import Points
from jlrp.projections._base import MAX_SIZE, MapSpec, Projection
from jlrp.projections._dense import Dense
from jlrp.projections._sparse import Sparse


@pytree
class DenseMatrix(Dense):
    """Its class, and not its name, says that nothing is known about how it was made."""


@pytree
class SparseMatrix(Sparse):
    """The same, held as its non-zeros."""


def _row_major(x: Array) -> Array:
    """XLA's FFT fails on a CPU if the code around it has had its arrays laid out by columns."""
    return lax.optimization_barrier(x.ravel()).reshape(x.shape)


@pytree
class LinearFunction(Projection):
    # The function, and a digest of what it computed when the map was made. JAX's caches go by both.
    code: Static[tuple[Callable[[PyTree, Array], Array], str]] = static()
    params: PyTree

    @property
    def _column_cost(self) -> int:
        return max(self.d, self.k)

    @property
    def _takes_parts(self) -> bool:
        return False

    def _project(self, rows: Array, precision: str) -> Array:
        function, _ = self.code.value
        with jax.default_matmul_precision(precision):
            return _row_major(function(self.params, _row_major(rows))).astype(rows.dtype)

    def _columns(self, j: Array, dtype: DTypeLike) -> Array:
        return self._project(jax.nn.one_hot(j, self.d, dtype=dtype), "highest")

    def _project_part(self, x: Array, start: int | Array, precision: str) -> Array:
        zeros = jnp.zeros_like(x, shape=(x.shape[0], self.d))
        return self._project(lax.dynamic_update_slice_in_dim(zeros, x, start, axis=1), precision)

    def _project_sparse(self, rows: SparseRows) -> Array:
        return map_dense(lambda block: self._project(block, "highest"), rows).reshape(-1, self.k)


def _times_sparse(A: SparseRows, rows: Array) -> Array:
    return sparse_matmul(A, rows.T).T


def from_matrix(A: Points) -> Projection:
    """Your own matrix as a projection, which works wherever a drawn one does.

    Nothing is proved about it. It can be saved and loaded.

    Args:
        A: The (k, d) matrix, dense or sparse. Its entries are rounded to float32.

    Returns:
        The projection x ↦ Ax. Its `family` is "matrix".

    Raises:
        ValueError: If A is not a matrix of finite real numbers.

    Examples:
        >>> S = from_matrix([[1.0, 0.0, 2.0], [0.0, 3.0, 0.0]])
        >>> (S @ jnp.ones(3)).tolist()
        [3.0, 3.0]
    """
    shape = A.shape if hasattr(A, "shape") else np.shape(A)
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"A must be a matrix of shape (k, d), got shape {shape}")
    k, d = shape
    matrix = checks.points(A, name="A")
    if not is_sparse(matrix):
        return DenseMatrix("matrix", d, k, (), to_device(matrix).T.astype(jnp.float32))
    if checks.is_traced(matrix):  # the length of its longest column is not known
        return LinearFunction("matrix", d, k, (), Static((_times_sparse, "")), to_rows(matrix))
    by_columns = matrix.tocsc()
    lengths = np.diff(by_columns.indptr)
    columns = np.repeat(np.arange(d), lengths)
    # One entry of padding keeps the arrays from being empty.
    arrays = (
        np.append(by_columns.indices, 0).astype(np.int32),
        np.append(columns, 0).astype(np.int32),
        np.append(by_columns.data, 0).astype(np.float32),
        by_columns.indptr.astype(np.int32),
    )
    return SparseMatrix("matrix", d, k, (), max(1, int(lengths.max())), *jax.device_put(arrays))


def _digest(program: Any) -> str:
    digest = hashlib.sha256(str(program).encode())
    for constant in program.consts:
        is_readable = not checks.is_traced(constant) and jnp.issubdtype(constant.dtype, jnp.number)
        digest.update(np.asarray(constant).tobytes() if is_readable else str(id(constant)).encode())
    return digest.hexdigest()


def _check_transposable(S: LinearFunction) -> None:
    """With traced parameters, only the operations can be checked and not the values."""
    rows = jax.ShapeDtypeStruct((2, S.d), jnp.float32)
    transposed = jax.linear_transpose(lambda rows: S._project(rows, "highest"), rows)
    try:
        jax.eval_shape(transposed, jax.ShapeDtypeStruct((2, S.k), jnp.float32))
    except NotImplementedError as error:
        raise ValueError(f"f must be linear in the rows: {error}") from None
    except (AssertionError, TypeError, ValueError):
        pass  # JAX cannot transpose every loop, though it can differentiate it


def _check_linear(S: LinearFunction) -> None:
    x, y = np.random.default_rng(0).standard_normal((2, S.d), np.float32)
    zero = np.zeros_like(x)
    found = S._project(jnp.asarray(np.stack([x, y, x - 40 * y, zero, x / 1000])), "highest")
    alone = S._project(jnp.asarray(np.stack([y, zero, zero, zero, zero])), "highest")[0]
    if checks.is_traced(found):
        return _check_transposable(S)
    fx, fy, combined, origin, small = np.asarray(found, float)
    size = np.linalg.norm(fx) + np.linalg.norm(fy)
    gaps = {
        "it does not send 0 to 0": origin,
        "the image of a row depends on the other rows": fy - np.asarray(alone),
        "f(x − 40y) is not f(x) − 40f(y)": (combined - fx) / 40 + fy,
        "f(x/1000) is not f(x)/1000": 1000 * small - fx,
    }
    for flaw, gap in gaps.items():
        if not np.linalg.norm(gap) <= 1e-4 * size:
            raise ValueError(f"f must be linear in the rows, but {flaw}")


def from_function(
    f: Callable[[PyTree, Array], Array], params: PyTree, *, d: int, k: int
) -> Projection:
    """Your own linear function as a projection, for a map that is faster than its matrix.

    JAX derives the adjoint. Nothing is proved about the map, and it cannot be saved, since code
    is never stored.

    Args:
        f: A JAX function `f(params, rows)` that takes rows of shape (n, d) to shape (n, k). It must
            be linear in the rows, and treat each row alone.
        params: Any pytree of arrays, or None. They are the leaves of the projection, so `vmap` and
            `grad` reach them.
        d: The input dimension.
        k: The target dimension.

    Returns:
        The projection. Its `family` is "function".

    Raises:
        ValueError: If f gives the wrong shape or complex numbers, or is not linear.

    Examples:
        >>> S = from_function(lambda gain, rows: gain * rows[:, ::2], 2.0, d=4, k=2)
        >>> (S @ jnp.arange(4.0)).tolist()
        [0.0, 4.0]
    """
    d = checks.size("d", d, high=MAX_SIZE)
    k = checks.size("k", k, high=MAX_SIZE)
    checks.call(f, "f", "params", "rows")
    params = checks.arrays("params", params)
    rows = jax.ShapeDtypeStruct((5, d), jnp.float32)
    with checks.tracing(
        "f is traced by jax.jit, so it must use jax.numpy; or give from_matrix its matrix"
    ):
        program, result = jax.make_jaxpr(lambda *given: f(*given), return_shape=True)(params, rows)
    shape = getattr(result, "shape", type(result).__name__)
    if shape != (5, k):
        raise ValueError(f"f must take rows of shape {(5, d)} to shape {(5, k)}, got {shape}")
    checks.real("the result of f", result.dtype)
    S = LinearFunction("function", d, k, (), Static((f, _digest(program))), params)
    _check_linear(S)
    return S


def _scaled(params: tuple[Projection, Array], rows: Array) -> Array:
    S, scale = params
    return scale.astype(rows.dtype) * S._project(rows, "highest")


def draw_custom(key: Array, spec: MapSpec, scale: Array) -> Projection:
    """What a user's family draws, as a checked projection that bears the family's name."""
    name = spec.family.name
    drawn = spec.family.draw(key, spec.d, spec.k, **dict(spec.options))
    shape = (drawn.k, drawn.d) if isinstance(drawn, Projection) else getattr(drawn, "shape", None)
    if shape != (spec.k, spec.d):
        got = type(drawn).__name__ if shape is None else f"shape {shape}"
        raise ValueError(
            f"{name} must draw a Projection or a matrix of shape (k, d) = {(spec.k, spec.d)}, "
            f"got {got}"
        )
    S = drawn if isinstance(drawn, Projection) else from_matrix(drawn)
    if checks.is_traced(scale) or scale != 1:
        if isinstance(S, DenseMatrix):
            S = dataclasses.replace(S, transpose=scale * S.transpose)
        else:
            S = LinearFunction(name, S.d, S.k, (), Static((_scaled, "")), (S, jnp.asarray(scale)))
    is_own = isinstance(S, DenseMatrix | SparseMatrix | LinearFunction)
    return dataclasses.replace(S, family=name) if is_own else S
