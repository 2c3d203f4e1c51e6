"""Bernstein's, Cantelli's and Paley and Zygmund's inequalities, as JAX functions.

Bernstein's setting: S = Σ(Xᵢ − EXᵢ) for independent Xᵢ with ΣEXᵢ² ≤ nu (raw moments, not
variances) and ΣE(Xᵢ)₊^q ≤ q!·nu·c^(q−2)/2 for all q ≥ 3. It bounds the upper tail only.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jlrp._core import checks
from jlrp.bounds._arrays import are_scalars, floats, keep_nans, probability, upper_bound, within

__all__ = [
    "bernstein_deviation",
    "bernstein_log_mgf",
    "bernstein_tail",
    "cantelli",
    "paley_zygmund",
]


def _bernstein(name: str, t: ArrayLike, nu: ArrayLike, c: ArrayLike) -> tuple[Array, Array, Array]:
    return within(name, t, 0, ends="[)"), within("nu", nu, 0), within("c", c, 0, ends="[)")


def bernstein_log_mgf(s: ArrayLike, *, nu: ArrayLike, c: ArrayLike) -> Array:
    """log E exp(sS) ≤ nu·s²/(2(1 − cs)) for 0 ≤ s < 1/c; infinite beyond.

    Args:
        s: The point at which to bound the moment generating function, at least 0.
        nu: A bound on ΣEXᵢ², where S = Σ(Xᵢ − EXᵢ) for independent Xᵢ.
        c: A number with ΣE(Xᵢ)₊^q ≤ q!·nu·c^(q−2)/2 for every q ≥ 3.

    Returns:
        The bound, in the shape to which the arguments broadcast.

    Raises:
        ValueError: If an argument is out of range.
    """

    # The slope is too steep near the pole for a margin to cover rounding there.
    ulps = 0 if are_scalars(s, nu, c) else 4

    def log_mgf(s: Array, nu: Array, c: Array) -> Array:
        info = jnp.finfo(s.dtype)
        room = 1 - c * s - ulps * info.eps * c * s
        # XLA would square a known s first, and that can underflow.
        square = jnp.maximum(lax.optimization_barrier(nu * s) * s, 2 * info.tiny * (s > 0))
        return jnp.where(room > 0, square / (2 * jnp.where(room > 0, room, 1)), jnp.inf)

    return upper_bound(log_mgf, *_bernstein("s", s, nu, c))


def bernstein_tail(
    t: ArrayLike, *, nu: ArrayLike, c: ArrayLike, method: str = "sharp", log: bool = False
) -> Array:
    """A bound on P(S ≥ t).

    "sharp" is exp(−(nu/c²)·h₁(ct/nu)) with h₁(u) = 1 + u − √(1 + 2u), and "simple" is the weaker
    exp(−t²/(2(nu + ct))).

    Args:
        t: The deviation, at least 0.
        nu: A bound on ΣEXᵢ², where S = Σ(Xᵢ − EXᵢ) for independent Xᵢ.
        c: A number with ΣE(Xᵢ)₊^q ≤ q!·nu·c^(q−2)/2 for every q ≥ 3.
        method: "sharp" or "simple". Defaults to "sharp".
        log: Whether to return the natural logarithm, which cannot underflow. Defaults to False.

    Returns:
        The bound, at most 1, in the shape to which the arguments broadcast.

    Raises:
        ValueError: If an argument is out of range.
    """
    checks.choice("method", method, ("sharp", "simple"))

    def log_tail(t: Array, nu: Array, c: Array) -> Array:
        z = t / jnp.sqrt(nu)  # in standard deviations, so that no square is out of range
        u = z * (c / jnp.sqrt(nu))
        spread = 1 + u + (jnp.sqrt(1 + 2 * u) if method == "sharp" else 1 + u)
        return -z * (z / spread)

    return probability(log_tail, *_bernstein("t", t, nu, c), log=log)


def bernstein_deviation(t: ArrayLike, *, nu: ArrayLike, c: ArrayLike) -> Array:
    """√(2·nu·t) + ct, which S reaches with probability at most exp(−t).

    Args:
        t: Minus the logarithm of the probability, at least 0.
        nu: A bound on ΣEXᵢ², where S = Σ(Xᵢ − EXᵢ) for independent Xᵢ.
        c: A number with ΣE(Xᵢ)₊^q ≤ q!·nu·c^(q−2)/2 for every q ≥ 3.

    Returns:
        The deviation, in the shape to which the arguments broadcast.

    Raises:
        ValueError: If an argument is out of range.
    """

    def deviation(t: Array, nu: Array, c: Array) -> Array:
        return jnp.sqrt(nu) * jnp.sqrt(2 * t) + c * t

    return upper_bound(deviation, *_bernstein("t", t, nu, c))


def cantelli(t: ArrayLike, *, variance: ArrayLike) -> Array:
    """P(Y − EY ≥ t) ≤ variance/(variance + t²) for t > 0.

    Args:
        t: The deviation above the mean.
        variance: The variance of Y.

    Returns:
        The bound, at most 1, in the shape to which the arguments broadcast.

    Raises:
        ValueError: If an argument is out of range.
    """
    t, variance = within("t", t, 0), within("variance", variance, 0, ends="[)")
    # Two-point laws attain the bound, so it is rounded up, and never underflows to 0.
    info = jnp.finfo(jnp.result_type(float))
    if not checks.is_traced(variance):
        known = np.asarray(variance, float)
        variance = np.where(known > 0, np.maximum(known, info.tiny), 0)
    t, variance = floats(t, variance)
    bound = (1 + 4 * info.eps) * (variance / t) / (variance / t + t)
    bound = jnp.where(variance > 0, jnp.clip(jnp.nan_to_num(bound, nan=1), info.tiny, 1), 0)
    return keep_nans(bound, t, variance)


def paley_zygmund(alpha: ArrayLike, *, mean: ArrayLike, second_moment: ArrayLike) -> Array:
    """A lower bound: P(Y ≥ alpha·EY) ≥ (1 − alpha)²(EY)²/EY² for Y ≥ 0.

    Args:
        alpha: The share of the mean, in (0, 1).
        mean: EY.
        second_moment: EY².

    Returns:
        The lower bound, in the shape to which the arguments broadcast.

    Raises:
        ValueError: If an argument is out of range.
    """
    alpha, mean, second_moment = floats(
        within("alpha", alpha, 0, 1),
        within("mean", mean, 0, ends="[)"),
        within("second_moment", second_moment, 0),
    )
    ratio = within("mean² / second_moment", mean**2 / second_moment, 0, 1 + 1e-6, "[]")
    ulp = jnp.finfo(alpha.dtype).eps  # a lower bound is rounded down
    bound = jnp.maximum(1 - alpha - ulp, 0) ** 2 * (1 - 4 * ulp) * mean**2 / second_moment
    return keep_nans(bound, ratio)
