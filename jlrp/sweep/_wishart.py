"""SᵀS for a Gaussian map of any k, in O(d²) numbers, by Bartlett's decomposition.

At k = 10⁸, SᵀS is within 10⁻⁴ of the identity. So we work with the difference throughout, and
float32 keeps its digits.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from jlrp._backend.linalg import inner_products, matmul
from jlrp._backend.memory import require_memory
from jlrp._core.checks import is_sparse
from jlrp._core.rows import dense
from jlrp._core.types import HostMatrix
from jlrp._engine.maps import LawGrid
from jlrp.measure._points import centred, distinct_rows
from jlrp.projections._bits import normals

_LARGE = 2e4  # degrees of freedom
_TRIES = 10  # each fails with probability under 0.05


def log_chi_square(key: Array, dof: Array) -> Array:
    """log(χ²/dof) for each entry of `dof`."""
    gamma_key, normal_key = jax.random.split(key)
    a = jnp.minimum(dof, _LARGE) / 2
    exact = jnp.log(jax.random.gamma(gamma_key, a, dtype=jnp.float32) / a)
    # The sampler's rejection test drowns in float32 rounding as dof grows. Its proposal, a cubed
    # normal, is by then within 10⁻⁵ of the law in total variation.
    a = jnp.maximum(dof, _LARGE) / 2
    z = jax.random.normal(normal_key, dof.shape, jnp.float32)
    cubed = jnp.log1p(-1 / (3 * a)) + 3 * jnp.log1p(z * lax.rsqrt(9 * a - 3))
    return jnp.where(dof <= _LARGE, exact, cubed)


def log_chi_square_from(normal: Float[Array, "3*tries n"], dof: Array) -> Array:
    """The same for whole `dof`, by Marsaglia and Tsang's method with its proposals side by side."""
    z, *others = jnp.split(normal, 3)
    a = jnp.maximum(dof, 2)[None, :] / 2
    log_v = 3 * jnp.log1p(z * lax.rsqrt(9 * a - 3))  # NaN is never accepted
    squares = z**2 + others[0] ** 2 + others[1] ** 2  # half of the last two is an exponential
    accepted = (squares / 2 + (a - 1 / 3) * (log_v - jnp.expm1(log_v)) > 0) | (2 * a > _LARGE)
    first = accepted & (jnp.cumsum(accepted, axis=0) == 1)
    log_ratio = jnp.log1p(-1 / (3 * a[0])) + jnp.sum(jnp.where(first, log_v, 0), axis=0)
    return jnp.where(dof == 1, jnp.log(z[0] ** 2), log_ratio)


def _factor(normal: Array, log_chi_square: Callable[[Array], Array], k: Array) -> Array:
    d = len(normal)
    i = jnp.minimum(jnp.arange(d, dtype=jnp.float32), k - 1)
    diagonal = jnp.expm1((jnp.log1p(-i / k) + log_chi_square(k - i)) / 2)
    row = jnp.arange(d)[:, None]
    column = jnp.arange(d)[None, :]
    kept = column.astype(k.dtype) < k
    lower = jnp.where(kept, normal * lax.rsqrt(k), 0)
    diagonal = jnp.where(kept, diagonal[None, :], -1)
    return jnp.where(row > column, lower, jnp.where(row == column, diagonal, 0))


def bartlett(key: Array, d: int, k: Array) -> Float[Array, "d d"]:
    """A lower triangular F such that (I + F)(I + F)ᵀ has the law of SᵀS.

    Below k = d, the columns of I + F from the k-th on are 0. Stored runs hold these very draws.
    """
    diagonal_key, lower_key = jax.random.split(key)
    return _factor(normals(lower_key, d, d), partial(log_chi_square, diagonal_key), k)


def lean_bartlett(key: Array, d: int, k: Array) -> Float[Array, "d d"]:
    """The same law from one hash. JAX's gamma sampler has many, which a TPU is slow to compile."""
    normal = normals(key, d + 3 * _TRIES, d)
    return _factor(normal[:d], partial(log_chi_square_from, normal[d:]), k)


def excess(F: Array, V: Float[Array, "... d"]) -> Float[Array, "... d"]:
    """V(SᵀS − I)."""
    F = F.astype(V.dtype)
    VF = matmul(V, F)
    return VF + inner_products(V + VF, F)


def over_ks(
    f: Callable[[Array, Array], PyTree],
    key: Array,
    d: int,
    grid: LawGrid,
    draw: Callable[[Array, int, Array], Array] = bartlett,
) -> PyTree:
    """f(F, k) for each k of one trial."""

    def cell(item: tuple[Array, Array]) -> PyTree:
        k_key, k = item
        return f(draw(k_key, d, k), k)

    return lax.map(cell, (grid.keys(key), grid.k))


def _by_qr(X: HostMatrix) -> np.ndarray:
    """Slower than the Gram matrix, but it keeps all the digits of close pairs."""
    n = X.shape[0]
    columns = X.T.tocsr() if is_sparse(X) else X.T
    if is_sparse(columns):
        columns = columns[np.flatnonzero(np.diff(columns.indptr))]
    R: Any = np.zeros((n, n))
    for first in range(0, columns.shape[0], 4 * n):
        block = dense(columns[first : first + 4 * n])
        R = np.linalg.qr(np.vstack([R, block - block.mean(axis=1, keepdims=True)]), mode="r")
    _, s, Vt = np.linalg.svd(R)
    return (Vt.T * s) @ Vt


def _root(X: HostMatrix) -> np.ndarray:
    """The symmetric square root of the centred Gram matrix: one answer, however X is stored."""
    gram = dense(X @ X.T)
    norms = np.diagonal(gram)
    squares = norms[:, None] + norms - 2 * gram
    if np.sum(squares <= 1e-8 * norms.max()) > len(gram):
        return _by_qr(X)
    gram = gram - gram.mean(axis=0)
    values, vectors = np.linalg.eigh(gram - gram.mean(axis=1, keepdims=True))
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def in_own_span(X: HostMatrix) -> np.ndarray:
    """Dense rows with the same distances, in min(n, d) columns or fewer."""
    n, d = X.shape
    first, place = distinct_rows(X)
    side = min(len(first), d)
    require_memory(64 * n * side, f"the law of {n:,} points in {side:,} dimensions")
    if d <= n:
        return dense(X)
    rows, unit = centred(X[first])
    return unit * _root(rows)[place]
