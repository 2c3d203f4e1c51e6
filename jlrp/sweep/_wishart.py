"""SᵀS for a Gaussian map of any k, in O(d²) numbers, by Bartlett's decomposition.

At k = 10⁸, SᵀS is within 10⁻⁴ of the identity. So we work with the difference throughout, and
float32 keeps its digits.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from jlrp.base import inner, times
from jlrp.projections import as_threefry, normals


class Cells(NamedTuple):
    """The ks as data, so that another grid of the same length compiles nothing."""

    high: Array  # the two words of each k
    low: Array
    k: Array  # as a float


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
    found = jnp.log1p(-1 / (3 * a[0])) + jnp.sum(jnp.where(first, log_v, 0), axis=0)
    return jnp.where(dof == 1, jnp.log(z[0] ** 2), found)


def _factor(normal: Array, log_chi_square: Callable[[Array], Array], k: Array) -> Array:
    d = len(normal)
    i = jnp.minimum(jnp.arange(d, dtype=jnp.float32), k - 1)
    diagonal = jnp.expm1((jnp.log1p(-i / k) + log_chi_square(k - i)) / 2)
    row, column = jnp.arange(d)[:, None], jnp.arange(d)[None, :]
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
    VF = times(V, F)
    return VF + inner(V + VF, F)


def cells(ks: tuple[int, ...]) -> Cells:
    high, low = np.array([divmod(k, 2**32) for k in ks], np.uint32).T
    return Cells(*jax.device_put((high, low, np.array(ks, np.float32))))


def cell_keys(key: Array, grid: Cells) -> Array:
    """A key for each k that does not depend on the rest of the grid."""
    fold, key = jax.random.fold_in, as_threefry(key)
    return jax.vmap(lambda high, low: fold(fold(key, high), low))(grid.high, grid.low)


def over_cells(
    f: Callable[[Array, Array], PyTree],
    key: Array,
    d: int,
    grid: Cells,
    draw: Callable[[Array, int, Array], Array] = bartlett,
) -> PyTree:
    """f(F, k) for each k of one trial."""

    def cell(item: tuple[Array, Array]) -> PyTree:
        own, k = item
        return f(draw(own, d, k), k)

    return lax.map(cell, (cell_keys(key, grid), grid.k))
