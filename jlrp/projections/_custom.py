"""A user's own matrix or linear function as a projection."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jlrp._backend.memory import to_device
from jlrp._backend.meshes import is_tracing
from jlrp._core import checks
from jlrp._core.checks import is_sparse
from jlrp._core.conversion import as_array, as_points, to_rows
from jlrp._core.pytrees import Static, pytree, static
from jlrp._core.rows import SparseRows, sparse_matmul
from jlrp._core.types import Points
from jlrp.projections._apply import adjoint, project
from jlrp.projections._base import MAX_SIZE, MapSpec, Projection, WholeRows
from jlrp.projections._dense import Dense
from jlrp.projections._functions import BLOCK, Function, Recorded, Replay
from jlrp.projections._hadamard import padded
from jlrp.projections._operators import Composed, Transposed
from jlrp.projections._sparse import Sparse


@pytree
class DenseMatrix(Dense):
    """Its class, and not its name, says that nothing is known about how it was made."""


@pytree
class SparseMatrix(Sparse):
    """The same, held as its non-zeros."""


def row_major(x: Array) -> Array:
    """XLA's FFT fails on a CPU if the code around it has had its arrays laid out by columns."""
    return lax.optimization_barrier(x.ravel()).reshape(x.shape)


@pytree
class LinearFunction(WholeRows):
    code: Static[tuple[Function, str]] = static()  # earlier releases pickled a digest beside it
    params: PyTree

    def _project(self, rows: Array, precision: str) -> Array:
        function, _ = self.code.value
        with jax.default_matmul_precision(precision):
            return row_major(function(self.params, row_major(rows))).astype(rows.dtype)


def _function(name: str, d: int, k: int, f: Function, params: PyTree) -> LinearFunction:
    return LinearFunction(name, d, k, (), Static((f, "")), params)


def _times_sparse(A: SparseRows, rows: Array) -> Array:
    return sparse_matmul(A, rows.T).T


def _check_fits_float32(A: Any) -> None:
    if A.dtype == np.float64 and not checks.is_traced(A):
        largest = np.abs(np.asarray(A.data if is_sparse(A) else A)).max(initial=0)
        if largest > np.finfo(np.float32).max:
            raise ValueError(
                f"A holds {largest:.3g}, which is too large for float32; scale it down"
            )


def from_matrix(A: Points) -> Projection:
    """Your own matrix as a projection, which works wherever a drawn one does.

    Nothing is proved about it. It can be saved and loaded.

    Args:
        A: The (k, d) matrix, dense or sparse. Its entries are rounded to float32.

    Returns:
        The projection x ↦ Ax. Its `family` is "matrix".

    Raises:
        ValueError: If A is not a matrix of real numbers that are finite in float32.

    Examples:
        >>> S = from_matrix([[1.0, 0.0, 2.0], [0.0, 3.0, 0.0]])
        >>> (S @ jnp.ones(3)).tolist()
        [3.0, 3.0]
    """
    A = as_array(A, "A")
    shape = A.shape
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"A must be a matrix of shape (k, d), got shape {shape}")
    k, d = shape
    matrix = as_points(A, name="A")
    _check_fits_float32(matrix)
    if isinstance(matrix, np.ndarray):  # on the host, which compiles nothing
        return DenseMatrix("matrix", d, k, (), to_device(np.array(matrix.T, np.float32, order="C")))
    if not is_sparse(matrix):
        return DenseMatrix("matrix", d, k, (), matrix.T.astype(jnp.float32))
    if checks.is_traced(matrix):  # the length of its longest column is not known
        return _function("matrix", d, k, _times_sparse, to_rows(matrix))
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


def for_shared_programs(S: Projection) -> Projection:
    """The same map, in a form whose programs also serve the other draws of its family."""
    if isinstance(S, Composed):
        first, second = map(for_shared_programs, (S.first, S.second))
        return dataclasses.replace(S, first=first, second=second)
    if isinstance(S, Transposed):
        return dataclasses.replace(S, inner=for_shared_programs(S.inner))
    if isinstance(S, SparseMatrix) and not checks.is_traced(S):  # its entries vary in number
        padding = 0, padded(len(S.rows)) - len(S.rows)
        arrays = {name: np.pad(getattr(S, name), padding) for name in ("rows", "columns", "values")}
        return dataclasses.replace(S, slots=min(padded(S.slots), S.k), **jax.device_put(arrays))
    f = S.code.value[0] if isinstance(S, LinearFunction) else None
    if isinstance(S, LinearFunction) and isinstance(f, Recorded):
        rows: Any = jax.ShapeDtypeStruct((BLOCK, S.d), jnp.float32)
        if f.fits(S.params, rows) and not jax.config.read("jax_enable_x64"):
            return _function(S.family, S.d, S.k, Replay(f.recording), (f.constants, S.params))
    return S


def _own_copy(leaf: Any) -> Any:
    """On a CPU, JAX may share the memory of a NumPy array."""
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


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
    probes = np.stack([x, y, x - 40 * y, zero, x / 1000]), np.stack([y, zero, zero, zero, zero])
    if is_tracing():
        return _check_transposable(S)
    shared = for_shared_programs(S)
    together, alone = (project(shared, rows) for rows in probes)
    if checks.is_traced(together):
        return _check_transposable(S)
    fx, fy, combined, origin, small = np.asarray(together, float)
    size = np.linalg.norm(fx) + np.linalg.norm(fy)
    gaps = {
        "it does not send 0 to 0": origin,
        "the result for a row depends on the other rows": fy - np.asarray(alone)[0],
        "f(x − 40y) is not f(x) − 40f(y)": (combined - fx) / 40 + fy,
        "f(x/1000) is not f(x)/1000": 1000 * small - fx,
    }
    if isinstance(f := S.code.value[0], Recorded) and f.recording.has_own_derivative:
        back = np.asarray(adjoint(S, fx.astype(np.float32)), float)
        gaps["its custom derivative is not its transpose"] = (back @ x - fx @ fx) / (size or 1)
    for flaw, gap in gaps.items():
        if not np.linalg.norm(gap) <= 1e-4 * size:
            raise ValueError(f"f must be linear in the rows, but {flaw}")


def from_function(
    f: Callable[[PyTree, Array], Array], params: PyTree, *, d: int, k: int
) -> Projection:
    """Your own linear function as a projection, for a map that is faster than its matrix.

    The map is the function as it is now, whatever it reads that may change later. Only a
    callback is beyond our sight. JAX derives the adjoint.
    Nothing is proved about the map, and it cannot be saved, since code is never stored.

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
    params = checks.arrays("params", jax.tree.map(_own_copy, params))
    with checks.tracing(
        "f is traced by jax.jit, so it must use jax.numpy; or give from_matrix its matrix"
    ):
        recorded = Recorded(f, params, d)
    shape = getattr(recorded.result, "shape", type(recorded.result).__name__)
    if shape != (BLOCK, k):
        raise ValueError(
            f"f must take rows of shape {(BLOCK, d)} to shape {(BLOCK, k)}, got {shape}"
        )
    checks.real("the result of f", recorded.result.dtype)
    S = _function("function", d, k, recorded, params)
    _check_linear(S)
    return S


def _times(scale: Array, rows: Array) -> Array:
    return scale.astype(rows.dtype) * rows


def _scaled(params: tuple[Projection, Array], rows: Array) -> Array:
    S, scale = params
    return _times(scale, S._project(rows, "highest"))


def draw_custom(key: Array, spec: MapSpec, scale: Array) -> Projection:
    """What a user's family draws, as a checked projection that bears the family's name."""
    name = spec.family.name
    drawn = spec.family.draw(key, spec.d, spec.k, **dict(spec.options))
    shape = getattr(drawn, "shape", None)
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
        elif S._matches_paths:  # which a function of whole rows would hide
            S = _function(name, S.k, S.k, _times, jnp.asarray(scale)) @ S
        else:
            S = _function(name, S.d, S.k, _scaled, (S, jnp.asarray(scale)))
    is_own = isinstance(S, DenseMatrix | SparseMatrix | WholeRows | Composed)
    return dataclasses.replace(S, family=name) if is_own else S
