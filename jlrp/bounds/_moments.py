"""Means and variances after a map with independent entries of mean 0 and variance 1/k."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.typing import ArrayLike

from jlrp._core import checks
from jlrp._core.conversion import as_array, to_dense_rows
from jlrp._core.rows import dense
from jlrp.bounds._arrays import floats, within

_FOURTH_MOMENTS = {
    "gaussian": 3.0,
    "rademacher": 1.0,
    "achlioptas": 3.0,
    "uniform": 1.8,
    "very_sparse": None,  # it is 1/density
}


class Moments(NamedTuple):
    """The first two moments of a projected quantity.

    Attributes:
        mean: Its mean over the draws of the map.
        variance: Its variance over those draws.
    """

    mean: Array
    variance: Array


def fourth_moment(family: str, *, density: ArrayLike | None = None) -> Any:
    """The fourth moment κ = EX⁴ of a family's entries, when they are scaled to variance 1.

    Args:
        family: "gaussian", "rademacher", "achlioptas", "uniform" or "very_sparse".
        density: The share of non-zeros, which very_sparse needs.

    Returns:
        The number to pass as `kappa`. For very_sparse it has the shape of `density`.

    Raises:
        ValueError: If the family's entries are not independent.
    """
    checks.choice("independent-entry family", family, _FOURTH_MOMENTS)
    if (kappa := _FOURTH_MOMENTS[family]) is not None:
        return kappa
    if density is None:
        raise ValueError(f"{family} needs its density")
    if checks.is_traced(density) or np.ndim(density):
        return 1 / floats(within("density", density, 0, 1, "(]"))[0]
    return 1 / checks.number("density", density, 0, 1, "(]")


def _vectors(u: ArrayLike, v: ArrayLike) -> tuple[Array, Array]:
    u, v = to_dense_rows(u, "u"), to_dense_rows(v, "v")
    if u.ndim and v.ndim and u.shape[-1] != v.shape[-1]:
        raise ValueError(f"u and v must have one length, got {u.shape[-1]} and {v.shape[-1]}")
    return u, v


def inner_product_moments(
    u: ArrayLike, v: ArrayLike, k: ArrayLike, *, kappa: ArrayLike = 3.0
) -> Moments:
    """Su·Sv has mean u·v and variance ((u·v)² + ‖u‖²‖v‖² + (κ − 3)Σuᵢ²vᵢ²)/k.

    Args:
        u: A vector of shape (..., d).
        v: Another vector of shape (..., d).
        k: The target dimension.
        kappa: The fourth moment κ of an entry at variance 1, from `fourth_moment`. It is 3 for
            normal entries. Defaults to 3.0.

    Returns:
        `Moments`, each of shape (...).

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> float(inner_product_moments(jnp.array([1.0, 0.0]), jnp.array([0.0, 1.0]), 4).variance)
        0.25
    """
    k = within("k", k, 1, ends="[)")
    kappa = within("kappa", kappa, 1, ends="[)")
    u, v = floats(*_vectors(u, v))
    mean = jnp.sum(u * v, axis=-1)
    gaussian = mean**2 + jnp.sum(u * u, axis=-1) * jnp.sum(v * v, axis=-1)
    gaussian, fourth, k, kappa = floats(gaussian, jnp.sum((u * v) ** 2, axis=-1), k, kappa)
    return Moments(mean, (gaussian + (kappa - 3) * fourth) / k)


def norm_moments(x: ArrayLike, k: ArrayLike, *, kappa: ArrayLike = 3.0) -> Moments:
    """‖Sx‖² has mean ‖x‖² and variance (2‖x‖⁴ + (κ − 3)Σxᵢ⁴)/k.

    Args:
        x: A vector of shape (..., d).
        k: The target dimension.
        kappa: The fourth moment κ of an entry at variance 1, from `fourth_moment`. It is 3 for
            normal entries. Defaults to 3.0.

    Returns:
        `Moments`, each of shape (...).

    Raises:
        ValueError: If an argument is out of range.
    """
    return inner_product_moments(x, x, k, kappa=kappa)


def distance_moments(u: Array, v: Array, k: ArrayLike, *, kappa: ArrayLike = 3.0) -> Moments:
    """The moments of ‖Su − Sv‖², which are those of the norm of u − v.

    Args:
        u: A vector of shape (..., d).
        v: Another vector of shape (..., d).
        k: The target dimension.
        kappa: The fourth moment κ of an entry at variance 1, from `fourth_moment`. It is 3 for
            normal entries. Defaults to 3.0.

    Returns:
        `Moments`, each of shape (...).

    Raises:
        ValueError: If an argument is out of range.
    """
    first, second = as_array(u, "u"), as_array(v, "v")
    vectors = _vectors(first, second)
    if all(isinstance(x, np.ndarray) or scipy.sparse.issparse(x) for x in (first, second)):
        difference = np.subtract(dense(first), dense(second), dtype=float)  # before float32 rounds
        return norm_moments(difference, k, kappa=kappa)
    return norm_moments(jnp.subtract(*floats(*vectors)), k, kappa=kappa)
