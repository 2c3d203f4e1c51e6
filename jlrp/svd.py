"""The randomized singular value decomposition of Halko, Martinsson and Tropp."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from jax.sharding import PartitionSpec
from jax.typing import DTypeLike

from jlrp import hardware
from jlrp.base import (
    Matrix,
    checks,
    coordinates,
    dtypes,
    entries_times,
    is_sparse,
    times,
)
from jlrp.projections import draw, to_matrix

__all__ = ["randomized_svd"]

Triple = tuple[Array, Array, Array]
Product = Callable[[Array], Array]


@jax.jit
def _transposed_times(A: Array, Q: Array) -> Array:
    return times(Q.T, A).T


def _scipy_product(A: Matrix, Q: Array) -> Array:
    """AQ on the host, where A is. On a CPU, SciPy's loop is faster than a scatter."""
    return jnp.asarray(A @ np.asarray(Q))


def _products(A: Any, dtype: DTypeLike, traced: bool) -> tuple[Product, Product]:
    """Q ↦ AQ and Q ↦ AᵀQ."""
    if not is_sparse(A):
        A = A.astype(dtype)
        return partial(times, A), partial(_transposed_times, A)
    if scipy.sparse.issparse(A) and hardware.current().is_host and not traced:
        A = A.astype(dtype, copy=False)
        return partial(_scipy_product, A), partial(_scipy_product, A.T)
    i, j, values = coordinates(A)
    n, d = A.shape
    return partial(entries_times, (i, j, values), n), partial(entries_times, (j, i, values), d)


def _noise(matrix: Array) -> float:
    """The share of the largest singular value below which a smaller one is rounding."""
    return max(16, len(matrix) ** 0.5) * float(jnp.finfo(matrix.dtype).eps)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
@partial(jax.jit, static_argnums=1)
def _basis(Y: Array, orthonormal: bool) -> Array:
    """A basis of Y's columns. LU's has entries of at most 1: as stable as QR here, and cheaper."""
    if orthonormal or not hardware.current().is_host:  # a TPU's LU needs the matrix on chip
        with jax.default_matmul_precision("highest"):
            return jnp.linalg.qr(Y)[0]
    lu, _, order = lax.linalg.lu(Y)
    lower = jnp.tril(lu, -1) + jnp.eye(len(Y), Y.shape[1], dtype=Y.dtype)
    return jnp.zeros_like(Y).at[order].set(lower)


@_basis.defjvp
def _basis_jvp(_: bool, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Only the span matters. Columns that Y does not determine are held still."""
    (Y,), (dY,) = primals, tangents
    Q = _basis(Y, True)
    outside = dY - times(Q, times(Q.T, dY))
    return Q, times(outside, jnp.linalg.pinv(times(Q.T, Y), rtol=_noise(Y)))


@jax.custom_jvp
def _svd(B: Array) -> Triple:
    """V, s and W with B = V·diag(s)·Wᵀ, for a tall B."""
    with jax.default_matmul_precision("highest"):
        V, s, Wt = jnp.linalg.svd(B, full_matrices=False)
    return V, s, Wt.T


@_svd.defjvp
def _svd_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Triple, Triple]:
    """JAX's own rule divides by gaps that are 0 at low rank. No direction is defined across one."""
    (B,), (dB,) = primals, tangents
    V, s, W = _svd(B)

    def reciprocal(x: Array) -> Array:
        defined = jnp.abs(x) > _noise(B) * s[0]
        return jnp.where(defined, 1 / jnp.where(defined, x, 1), 0)

    moved = times(dB, W)
    P = times(V.T, moved)
    together = (P + P.T) / 2 * reciprocal(s[None, :] - s[:, None])
    apart = (P - P.T) / 2 * reciprocal(s[None, :] + s[:, None])
    dV = times(V, together + apart) + (moved - times(V, P)) * reciprocal(s)[None, :]
    return (V, s, W), (dV, jnp.diagonal(P), times(W, together - apart))


@partial(jax.jit, static_argnums=(2, 3))
def _factors(Q: Array, Bt: Array, rank: int, dtype: DTypeLike) -> Triple:
    """The leading singular triples of QB."""
    V, s, W = _svd(Bt)
    U, Vt = times(Q, W[:, :rank]), V[:, :rank].T
    signs = jnp.where(U.max(axis=0) >= -U.min(axis=0), 1, -1).astype(U.dtype)
    parts = U * signs[None, :], s[:rank], Vt * signs[:, None]
    return jax.tree.map(lambda part: part.astype(dtype), parts)


def _decompose(key: Array, A: Matrix, rank: int, width: int, iterations: int) -> Triple:
    result, working = dtypes("A", A.dtype)
    sketch = to_matrix(draw(key, "gaussian", d=A.shape[1], k=width), dtype=working).T
    forward, backward = _products(A, working, checks.is_traced(sketch))
    Y = forward(sketch)
    for _ in range(iterations):
        # Normalising after every product keeps small directions alive and large ones finite.
        Y = forward(_basis(backward(_basis(Y, False)), False))
    Q = _basis(Y, True)
    return _factors(Q, backward(Q), rank, result)


def randomized_svd(
    key: Array, A: Any, rank: int, *, oversample: int = 10, power_iterations: int = 4
) -> Triple:
    """U, s and Vt with A ≈ U·diag(s)·Vt, for a dense, SciPy sparse or BCOO matrix.

    Sparse input is never made dense. The largest entry of each column of U is positive. The
    gradient is right at low rank too, for every triple whose singular value is distinct and not 0.

    >>> A = jnp.diag(jnp.array([3.0, 2.0, 1.0]))
    >>> [round(float(s), 3) for s in randomized_svd(jax.random.key(0), A, 2)[1]]
    [3.0, 2.0]
    """
    A = A if is_sparse(A) else hardware.to_device(A)
    if A.ndim != 2 or 0 in A.shape:
        raise ValueError(f"A must be a matrix with at least one entry, got shape {A.shape}")
    checks.real("A", A.dtype)
    rank = checks.size("rank", rank, high=min(A.shape))
    width = min(rank + checks.size("oversample", oversample, low=0), *A.shape)
    iterations = checks.size("power_iterations", power_iterations, low=0)

    def decompose(A: Any) -> Triple:
        run: Callable[..., Triple] = partial(
            _decompose, rank=rank, width=width, iterations=iterations
        )
        if isinstance(A, Array):
            rows = PartitionSpec(*tuple(jax.typeof(A).sharding.spec)[:1])
            run = hardware.automatic(run, A, (rows, PartitionSpec(), PartitionSpec()))
        U, s, Vt = run(key, A)
        if not checks.is_traced(s) and not np.isfinite(s).all():  # only now is a search worth it
            checks.finite("A", A if scipy.sparse.issparse(A) else getattr(A, "data", A))
            raise ValueError(f"the singular values of A overflow {s.dtype}; scale A down")
        return U, s, Vt

    if scipy.sparse.issparse(A):
        # Wide sparse data is mostly empty columns, which would only make the factors tall.
        checks.check_indices("A", A)
        A = scipy.sparse.csr_array(A)
        used = np.flatnonzero(np.bincount(A.indices, minlength=A.shape[1]))
        if width <= len(used) < A.shape[1] / 2 and np.isfinite(A.data).all():
            U, s, Vt = decompose(A[:, used])
            return U, s, jnp.zeros((rank, A.shape[1]), Vt.dtype).at[:, used].set(Vt)
    return decompose(A)
