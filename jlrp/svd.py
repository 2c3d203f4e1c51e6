"""The randomized singular value decomposition of Halko, Martinsson and Tropp."""

import contextlib
import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.sharding import PartitionSpec
from jax.typing import DTypeLike

from jlrp._backend.devices import in_float64
from jlrp._backend.linalg import matmul, prefers_scipy, qr, stable_basis
from jlrp._backend.memory import require_memory, to_device
from jlrp._backend.meshes import at_once, with_auto_axes
from jlrp._core import checks
from jlrp._core.checks import is_sparse
from jlrp._core.conversion import as_array, to_rows
from jlrp._core.rows import SparseRows, dtypes, sparse_matmul
from jlrp._core.types import HostMatrix, Matrix
from jlrp.projections._apply import to_matrix
from jlrp.projections._base import Projection
from jlrp.projections._families import draw

__all__ = ["randomized_svd"]

_EXACT_PRODUCTS = 2e10
Triple = tuple[Array, Array, Array]
Product = Callable[[Array], Array]


@jax.jit
def _transposed_times(A: Array, Q: Array) -> Array:
    return matmul(Q.T, A).T


def _scipy_product(A: Matrix, Q: Array) -> Array:
    """AQ on the host, where A is. On a CPU, SciPy's loop is faster than a scatter."""
    return jnp.asarray(A @ np.asarray(Q))


def _is_operator(A: Any) -> bool:
    return hasattr(A, "matvec")


def _operator_product(A: Any, Q: Array) -> Array:
    if isinstance(A, Projection):
        return A @ Q
    try:
        return jnp.asarray(A @ np.asarray(Q), Q.dtype)
    except (NotImplementedError, TypeError) as error:  # as SciPy's are, or JAX's for a tracer
        raise ValueError(
            "a SciPy operator needs both matvec and rmatvec, and cannot be traced by JAX"
        ) from error


def _needs_float64(dtype: np.dtype) -> bool:
    """Whether float32 would lose digits of such numbers."""
    return dtype.itemsize >= {"f": 8, "i": 4, "u": 4}.get(dtype.kind, np.inf)


def _shifted_on_host(A: Any) -> Any:
    """A with its columns moved to 0, before float32 loses their digits to an offset.

    Only the full columns of a sparse matrix move. Any other has a zero, so its spread is within
    √n of its mean. A column that is not finite stays, so that the entry at fault can be named.
    """
    if isinstance(A, np.ndarray) and _needs_float64(A.dtype):
        with np.errstate(over="ignore", invalid="ignore"):
            mean = A.mean(axis=0, dtype=np.float64)
        return A - np.where(np.isfinite(mean), mean, 0)
    if not scipy.sparse.issparse(A):
        return A
    n, d = A.shape
    if np.bincount(A.indices, minlength=d).max() < n:
        return A
    A = A.astype(A.dtype if A.dtype.kind == "f" else np.float64)  # a copy
    mean = np.bincount(A.indices, A.data.astype(np.float64), d) / n
    moves = (np.bincount(A.indices, minlength=d) == n) & np.isfinite(mean)
    A.data -= np.where(moves, mean, 0).astype(A.dtype)[A.indices]
    return A


@jax.jit
def _shifted_on_device(rows: SparseRows) -> SparseRows:
    """The same for JAX's sparse rows."""
    i, j = rows.row_numbers(), rows.columns
    is_entry = jnp.arange(len(j), dtype=jnp.int32) < rows.starts[-1]  # and not padding
    counts = jnp.zeros(rows.shape[1], jnp.int32).at[j].add(is_entry.astype(jnp.int32))
    top = jnp.zeros(rows.shape[1], rows.dtype).at[j].add(jnp.where(i == 0, rows.values, 0))
    shifts = jnp.where(is_entry & (counts[j] == rows.n), jax.lax.stop_gradient(top)[j], 0)
    return dataclasses.replace(rows, values=rows.values - shifts)


def _products(A: Any, dtype: DTypeLike, traced: bool, center: bool) -> tuple[Product, Product]:
    """Q ↦ AQ and Q ↦ AᵀQ. If they are to be centred, a column of A may be moved first."""
    if _is_operator(A):
        return partial(_operator_product, A), partial(_operator_product, A.T)
    if not is_sparse(A):
        A = A.astype(dtype)
        return partial(matmul, A), partial(_transposed_times, A)
    if scipy.sparse.issparse(A) and prefers_scipy() and not traced:
        A = A.astype(dtype, copy=False)
        return partial(_scipy_product, A), partial(_scipy_product, A.T)
    rows: Any = to_rows(A, "A", is_linear=not center)
    if center and not scipy.sparse.issparse(A):
        rows = _shifted_on_device(rows.astype(dtype))
    return partial(sparse_matmul, rows), partial(sparse_matmul, rows, transposed=True)


@jax.jit
def _centred(Y: Array) -> Array:
    return Y - Y.mean(axis=0, keepdims=True)


@partial(jax.jit, static_argnums=1)
def _centred_exactly(A: Array, dtype: DTypeLike) -> Array:
    """A less its mean row. The second pass removes the rounding of a large mean."""
    if jnp.issubdtype(A.dtype, jnp.integer) and A.dtype.itemsize == 4:
        low = jnp.fmod(A, 256)  # float32 holds the other 24 bits
        return _centred(_centred((A - low).astype(dtype)) + low.astype(dtype))
    return _centred(_centred(A.astype(dtype)))


def _centring(forward: Product, backward: Product) -> tuple[Product, Product]:
    """The products with A less its mean row. Centring is a projection, so it moves to Y."""
    return lambda Q: _centred(forward(Q)), lambda Y: backward(_centred(Y))


def _noise(matrix: Array) -> float:
    """The share of the largest singular value below which a smaller one is rounding."""
    return max(16, len(matrix) ** 0.5) * float(jnp.finfo(matrix.dtype).eps)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
@partial(jax.jit, static_argnums=1)
def _basis(Y: Array, orthonormal: bool) -> Array:
    return qr(Y)[0] if orthonormal else stable_basis(Y)


@_basis.defjvp
def _basis_jvp(_: bool, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Only the span matters. Columns that Y does not determine are held still."""
    (Y,) = primals
    (dY,) = tangents
    Q = _basis(Y, True)
    outside = dY - matmul(Q, matmul(Q.T, dY))
    return Q, matmul(outside, jnp.linalg.pinv(matmul(Q.T, Y), rtol=_noise(Y)))


@jax.custom_jvp
def _svd(B: Array) -> Triple:
    """V, s and W with B = V·diag(s)·Wᵀ, for a tall B."""
    with jax.default_matmul_precision("highest"):
        V, s, Wt = jnp.linalg.svd(B, full_matrices=False)
    return V, s, Wt.T


@_svd.defjvp
def _svd_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Triple, Triple]:
    """JAX's own rule divides by gaps that are 0 at low rank. No direction is defined across one."""
    (B,) = primals
    (dB,) = tangents
    V, s, W = _svd(B)

    def reciprocal(x: Array) -> Array:
        defined = jnp.abs(x) > _noise(B) * s[0]
        return jnp.where(defined, 1 / jnp.where(defined, x, 1), 0)

    moved = matmul(dB, W)
    P = matmul(V.T, moved)
    together = (P + P.T) / 2 * reciprocal(s[None, :] - s[:, None])
    apart = (P - P.T) / 2 * reciprocal(s[None, :] + s[:, None])
    dV = matmul(V, together + apart) + (moved - matmul(V, P)) * reciprocal(s)[None, :]
    return (V, s, W), (dV, jnp.diagonal(P), matmul(W, together - apart))


@partial(jax.jit, static_argnums=(2, 3))
def _factors(Q: Array, Bt: Array, rank: int, dtype: DTypeLike) -> Triple:
    """The leading singular triples of QB."""
    V, s, W = _svd(Bt)
    U = matmul(Q, W[:, :rank])
    Vt = V[:, :rank].T
    signs = jnp.where(U.max(axis=0) >= -U.min(axis=0), 1, -1).astype(U.dtype)
    parts = U * signs[None, :], s[:rank], Vt * signs[:, None]
    return jax.tree.map(lambda part: part.astype(dtype), parts)


def _decompose(
    key: Array, A: Matrix, rank: int, width: int, iterations: int, center: bool
) -> Triple:
    result, working = dtypes("A", A.dtype)
    sketch = to_matrix(draw(key, "gaussian", d=A.shape[1], k=width), dtype=working).T
    if center and isinstance(A, Array):
        A = _centred_exactly(A, working)
    forward, backward = _products(A, working, checks.is_traced(sketch), center)
    if center and not isinstance(A, Array):
        forward, backward = _centring(forward, backward)
    Y = forward(sketch)
    for _ in range(iterations):
        # Normalising after every product keeps small directions alive and large ones finite.
        Y = forward(_basis(backward(_basis(Y, False)), False))
    Q = _basis(Y, True)
    return _factors(Q, backward(Q), rank, result)


def randomized_svd(
    key: Array,
    A: Any,
    rank: int,
    *,
    oversample: int = 10,
    power_iterations: int = 4,
    center: bool = False,
) -> Triple:
    """An approximate truncated singular value decomposition, A ≈ U·diag(s)·Vt.

    The largest entry of each column of U is positive. The gradient is right at low rank too, for
    every singular value that is distinct and not 0.

    Args:
        key: A PRNG key, such as `jax.random.key(0)`.
        A: A matrix of shape (n, d): dense, SciPy sparse or BCOO. Sparse input is never made dense.
            It may also be a `Projection`, or a SciPy `LinearOperator`.
        rank: The number of singular values to find.
        oversample: The number of extra random directions, which make the result more accurate.
            Defaults to 10.
        power_iterations: The number of extra passes over A. More help when its singular values fall
            slowly. Defaults to 4.
        center: Whether to subtract the mean row first, which makes this PCA. Defaults to False.

    Returns:
        U of shape (n, rank), s of shape (rank,) from the largest down, and Vt of shape (rank, d).

    Raises:
        ValueError: If A is not a finite matrix, or the rank exceeds one of its sides.

    Examples:
        >>> A = jnp.diag(jnp.array([3.0, 2.0, 1.0]))
        >>> [round(float(s), 3) for s in randomized_svd(jax.random.key(0), A, 2)[1]]
        [3.0, 2.0]
    """
    A = A if _is_operator(A) else as_array(A, "A", is_linear=not center)
    if len(A.shape) != 2 or 0 in A.shape:
        raise ValueError(f"A must be a matrix with at least one entry, got shape {A.shape}")
    checks.real("A", A.dtype)
    rank = checks.size("rank", rank, high=min(A.shape))
    width = min(rank + checks.size("oversample", oversample, low=0), *A.shape)
    iterations = checks.size("power_iterations", power_iterations, low=0)

    def decompose(A: Any) -> Triple:
        run: Callable[..., Triple] = partial(
            _decompose, rank=rank, width=width, iterations=iterations, center=center
        )
        if isinstance(A, Array):
            rows = PartitionSpec(*tuple(jax.typeof(A).sharding.spec)[:1])
            run = with_auto_axes(run, A, (rows, PartitionSpec(), PartitionSpec()))
        U, s, Vt = run(key, A)
        if not checks.is_traced(s) and not np.isfinite(s).all():  # only now is a search worth it
            if _is_operator(A):
                raise ValueError(f"the products with A are not finite in {s.dtype}")
            checks.finite("A", A if scipy.sparse.issparse(A) else getattr(A, "data", A))
            raise ValueError(f"the singular values of A overflow {s.dtype}; scale A down")
        return U, s, Vt

    A = _shifted_on_host(A) if center else A
    if scipy.sparse.issparse(A):
        # Wide sparse data is mostly empty columns, which would only make the factors tall.
        used = np.flatnonzero(np.bincount(A.indices, minlength=A.shape[1]))
        if width <= len(used) < A.shape[1] / 2 and np.isfinite(A.data).all():
            U, s, Vt = decompose(A[:, used])
            return U, s, jnp.zeros((rank, A.shape[1]), Vt.dtype).at[:, used].set(Vt)
    return decompose(A if is_sparse(A) or _is_operator(A) else to_device(A))


def principal_rank(shape: tuple[int, ...], count: int) -> int:
    """How many principal axes to work out, when `count` are wanted.

    All of them, and so exactly, where that is cheap. Otherwise a power of two, so that an axis
    depends on the count as little as may be.
    """
    n, d = shape
    if n * d * min(n, d) <= _EXACT_PRODUCTS:
        return min(n, d)
    return min(n, d, max(64, 1 << (count - 1).bit_length()))


def principal_axes(X: HostMatrix, count: int) -> np.ndarray:
    """The leading principal axes of the rows, as `count` rows. Those beyond X's rank are zeros."""
    rank = principal_rank(X.shape, count)
    require_memory(24 * rank * sum(X.shape), f"{rank:,} principal axes of {X.shape[1]:,} numbers")
    is_wide = _needs_float64(X.dtype)
    with at_once(), in_float64() if is_wide else contextlib.nullcontext():
        rows = X if is_wide else X.astype(np.float32, copy=False)
        iterations = 1 if rank == min(X.shape) else 4
        factors = randomized_svd(
            jax.random.key(0), rows, rank, power_iterations=iterations, center=True
        )
        values, axes = map(np.asarray, factors[1:])
    is_real = values > 16 * np.finfo(values.dtype).eps * values[0]
    return np.pad((axes * is_real[:, None])[:count], ((0, max(0, count - rank)), (0, 0)))
