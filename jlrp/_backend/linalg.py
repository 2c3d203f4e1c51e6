"""Linear algebra in full precision, each step in the form that suits the device.

A TPU takes minutes to compile XLA's own QR, LU or SVD of a large matrix. So an accelerator gets
forms that are made of matrix products, and a CPU gets LAPACK.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from jlrp._backend.devices import profile
from jlrp._backend.meshes import device_count, scan

SUM_BLOCK = 1024  # terms
_LEAST_SQUARES_ROWS = 256  # in a block: small products compile sooner than large ones


def matmul(a: ArrayLike, b: ArrayLike) -> Array:
    return jnp.matmul(a, b, precision="highest")


def _blocks_at_once(a: Array, b: Array) -> Array:
    """The product of each whole block of terms, along a new first axis."""
    count = len(b) // SUM_BLOCK
    whole = count * SUM_BLOCK
    a_blocks = a[..., :whole].reshape(*a.shape[:-1], count, SUM_BLOCK)
    b_blocks = b[:whole].reshape(count, SUM_BLOCK, *b.shape[1:])
    return jax.vmap(matmul, (-2, 0))(a_blocks, b_blocks)


@jax.custom_jvp
@jax.jit
def _blocks_in_turn(a: Array, b: Array) -> Array:
    """The same for a CPU, where a batch would copy `a`, which costs more than the product."""

    def block(first: Array) -> Array:
        left = lax.dynamic_slice_in_dim(a, first, SUM_BLOCK, axis=-1)
        return matmul(left, lax.dynamic_slice_in_dim(b, first, SUM_BLOCK))

    return lax.map(block, SUM_BLOCK * jnp.arange(len(b) // SUM_BLOCK))


@_blocks_in_turn.defjvp
def _blocks_in_turn_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> PyTree:
    # The transpose of each slice would be as large as the whole input.
    return jax.jvp(_blocks_at_once, primals, tangents)


def blocked_matmul(a: ArrayLike, b: ArrayLike) -> Array:
    """`matmul` for a vector or matrix b, with long sums taken in blocks.

    XLA adds terms one after another, which in float32 loses a part in 1,000 of a few million.
    """
    a = jnp.asarray(a)
    b = jnp.asarray(b)
    if len(b) <= 2 * SUM_BLOCK:
        return matmul(a, b)
    is_on_one_cpu = profile().is_host and device_count(a) == device_count(b) == 1
    parts = _blocks_in_turn(a, b) if is_on_one_cpu else _blocks_at_once(a, b)
    whole = len(parts) * SUM_BLOCK
    return jax.lax.optimization_barrier(parts).sum(axis=0) + matmul(a[..., whole:], b[whole:])


def blocked_sum(terms: Array) -> Array:
    """The sum over the last axis, in blocks for the same reason."""
    if terms.shape[-1] <= 2 * SUM_BLOCK:
        return terms.sum(axis=-1)
    padding = [(0, 0)] * (terms.ndim - 1) + [(0, -terms.shape[-1] % SUM_BLOCK)]
    blocks = jnp.pad(terms, padding).reshape(*terms.shape[:-1], -1, SUM_BLOCK)
    return blocked_sum(jax.lax.optimization_barrier(blocks.sum(axis=-1)))


def inner_products(a: Array, b: Array) -> Array:
    """The product of each row of a with each row of b."""
    return blocked_matmul(a, b.T)


def multiply_each(H: Array, z: Array, precision: str) -> Array:
    """H times each matrix of the stack z."""
    if profile().is_host:  # a batch of products needs no transposition there
        return jnp.matmul(jnp.broadcast_to(H, (len(z), *H.shape)), z, precision=precision)
    return jnp.einsum("ab,gbn->gan", H, z, precision=precision)


def _by_qr(A: Array) -> Array:
    Q, R = jnp.linalg.qr(A)
    return jnp.where(jnp.diagonal(R)[None, :] < 0, -Q, Q)


def _by_panels(A: Array) -> Array:
    """Block Gram-Schmidt, twice over, in a program whose size does not grow with A."""
    count = A.shape[1]
    width = min(count, profile().radix)

    def panel(at: Array, Q: Array) -> Array:
        first = jnp.minimum(at * width, count - width)
        earlier = (jnp.arange(count) < first)[:, None]

        def once(_: Array, B: Array) -> Array:
            return _by_qr(B - Q @ jnp.where(earlier, Q.T @ B, 0))

        B = lax.fori_loop(0, 2, once, lax.dynamic_slice_in_dim(A, first, width, axis=1))
        return lax.dynamic_update_slice_in_dim(Q, B, first, axis=1)

    return lax.fori_loop(0, -(-count // width), panel, jnp.zeros_like(A))


def gram_schmidt(A: Array) -> Array:
    """The Q of A = QR for which R has a positive diagonal. A must have independent columns."""
    with jax.default_matmul_precision("highest"):
        return _by_qr(A) if profile().is_host else _by_panels(A)


def qr(A: Array) -> tuple[Array, Array]:
    with jax.default_matmul_precision("highest"):
        return jnp.linalg.qr(A)


def stable_basis(Y: Array) -> Array:
    """A basis of Y's columns. LU's has entries of at most 1, and is cheaper than QR's."""
    if not profile().is_host:
        return qr(Y)[0]
    lu, _, order = lax.linalg.lu(Y)
    lower = jnp.tril(lu, -1) + jnp.eye(len(Y), Y.shape[1], dtype=Y.dtype)
    return jnp.zeros_like(Y).at[order].set(lower)


def _by_newton_schulz(A: Array, targets: Array, noise: float) -> Array:
    """P ← 2P − PAP tends to A's pseudo-inverse. Each step halves the least σ² that P inverts."""
    size = jnp.maximum(jnp.linalg.norm(A), 1e-18)

    def in_blocks(M: Array) -> Array:
        padding = (0, -len(M) % _LEAST_SQUARES_ROWS), (0, 0)
        return jnp.pad(M / size, padding).reshape(-1, _LEAST_SQUARES_ROWS, M.shape[1])

    blocks = in_blocks(A)

    def applied(P: Array, M: Array) -> Array:
        zero = jnp.zeros((A.shape[1], M.shape[2]), A.dtype)
        return scan(lambda total, pair: (total + matmul(*pair), None), zero, (P, M))[0]

    def step(_: Array, P: Array) -> Array:
        PA = applied(P, blocks)
        return lax.map(lambda block: 2 * block - matmul(PA, block), P)

    steps = round(-2 * math.log2(noise / 4))
    return applied(lax.fori_loop(0, steps, step, blocks.mT), in_blocks(targets))


def least_squares(A: Array, targets: Array) -> Array:
    """The W of least ‖AW − targets‖. Directions of A that are only rounding are left out."""
    noise = 64 * float(jnp.finfo(A.dtype).eps)
    if profile().is_host:
        return jnp.linalg.lstsq(A, targets, rcond=noise)[0]
    return _by_newton_schulz(A, targets, noise)


def nested_least_squares(A: Array, targets: Array, scale: Array) -> Callable[[Array], Array]:
    """k ↦ the W of least ‖AW − targets‖ that uses only the first k columns, from one QR on a CPU.

    A ridge at the rounding of numbers of this scale stands in for leaving such directions out.
    """
    width = A.shape[1]
    ridge = jnp.maximum(64 * jnp.finfo(A.dtype).eps * scale, jnp.finfo(A.dtype).tiny ** 0.5)
    below = ridge * jnp.eye(width, width + targets.shape[1], dtype=A.dtype)
    R = jnp.linalg.qr(jnp.vstack([jnp.hstack([A, targets]), below]), mode="r")[:width]

    def solve(k: Array) -> Array:
        leading = jnp.where(jnp.arange(width)[:, None] < k, R[:, width:], 0)
        return jax.scipy.linalg.solve_triangular(R[:, :width], leading)

    return solve


@jax.jit
def _triangle(X: Array) -> Array:
    return jnp.linalg.qr(X.astype(jnp.promote_types(X.dtype, jnp.float32)), mode="r")


def with_fewer_rows(X: Array) -> Array:
    """Rows with the same XᵀX, and so the same least squares: at most d of them, where that pays."""
    return _triangle(X) if profile().is_host and len(X) > X.shape[1] else X


def prefers_scipy() -> bool:
    """Whether SciPy's loop multiplies a sparse matrix faster than the device's scatter."""
    return profile().is_host
