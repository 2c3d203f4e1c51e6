"""Tail bounds as JAX functions, for jit, vmap and grad."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jlrp._core import checks
from jlrp.bounds import rates
from jlrp.bounds._arrays import floats, keep_nans, probability, upper_bound, within

SIDES = ("both", "upper", "lower")
_LOG_2 = math.log(2)

_NORM = {
    "chernoff": lambda k, eps: _LOG_2 - k * rates.h(eps),
    "cubic": lambda k, eps: _LOG_2 - k * rates.g(eps),
    "chebyshev": lambda k, eps: _LOG_2 - jnp.log(k) - 2 * jnp.log(eps),
    "loose_cubic": lambda k, eps: _LOG_2 - k * eps**2 * (1 - eps) / 4,
    "quadratic": lambda k, eps: _LOG_2 - k * eps * jnp.minimum(eps, 1) * (1 - _LOG_2) / 2,
}
_INNER = _NORM | {"polarisation": lambda k, eps: _LOG_2 + _NORM["loose_cubic"](k, eps)}


def checked(k: Any, eps: Any, r: Any = 0.0) -> tuple[Any, Any, Any]:
    return within("k", k, 1, ends="[)"), within("eps", eps, 0), within("r", r, -1, 1, "[]")


def pick_side(side: str, upper: Any, lower: Any, logaddexp: Any = jnp.logaddexp) -> Any:
    checks.choice("side", side, SIDES)
    return logaddexp(upper, lower) if side == "both" else upper if side == "upper" else lower


def norm_tail(
    k: ArrayLike, eps: ArrayLike, *, method: str = "chernoff", log: bool = False
) -> Array:
    """A bound on P(|‖Sx‖² − ‖x‖²| ≥ eps·‖x‖²) for a fixed x ≠ 0 and strictly sub-Gaussian entries.

    - "chernoff": 2exp(−k·h(eps)), where h(t) = (t − log(1 + t))/2
    - "cubic": 2exp(−k(eps²/4 − eps³/6))
    - "loose_cubic": 2exp(−k(eps² − eps³)/4)
    - "quadratic": 2exp(−k·eps·min(eps, 1)·(1 − log 2)/2)
    - "chebyshev": 2/(k·eps²), which needs only a variance of at most 2/k

    Args:
        k: The target dimension.
        eps: The relative error of the squared norm.
        method: One of the names above. They hold for strictly sub-Gaussian entries: those of the
            gaussian, rademacher, achlioptas and uniform families. Defaults to "chernoff".
        log: Whether to return the natural logarithm, which cannot underflow. Defaults to False.

    Returns:
        The bound, at most 1, in the shape to which the arguments broadcast.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> round(float(norm_tail(1000, 0.2)), 6)
        0.00029
    """
    checks.choice("method", method, _NORM)
    k, eps, _ = checked(k, eps)
    return probability(_NORM[method], k, eps, log=log)


def inner_product_tail(
    k: ArrayLike, eps: ArrayLike, *, method: str = "chernoff", log: bool = False
) -> Array:
    """A bound on P(|Su·Sv − u·v| > eps·‖u‖‖v‖) for fixed u, v and strictly sub-Gaussian entries.

    Every method of `norm_tail` holds here unchanged; "cubic" is the paper's Lemma 1.
    "polarisation" is the weaker 4exp(−k(eps² − eps³)/4).

    Args:
        k: The target dimension.
        eps: The error of the inner product, in units of ‖u‖‖v‖.
        method: A method of `norm_tail`, or "polarisation". Defaults to "chernoff".
        log: Whether to return the natural logarithm, which cannot underflow. Defaults to False.

    Returns:
        The bound, at most 1, in the shape to which the arguments broadcast.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> round(float(inner_product_tail(1000, 0.2)), 6)
        0.00029
    """
    checks.choice("method", method, _INNER)
    k, eps, _ = checked(k, eps)
    return probability(_INNER[method], k, eps, log=log)


def chi_square_tail(
    k: ArrayLike, eps: ArrayLike, *, side: str, method: str = "chernoff", log: bool = False
) -> Array:
    """A bound on P(χ²ₖ/k ≥ 1 + eps) ("upper"), on P(χ²ₖ/k ≤ 1 − eps) ("lower"), or their sum.

    "chernoff" has the rates h(±eps), "cubic" eps²/4 ∓ eps³/6, and "quadratic"
    eps·min(eps, 1)·(1 − log 2)/2 above and eps²/4 below. The upper bounds hold for all strictly
    sub-Gaussian entries; of the lower ones only "quadratic" does, and it is not 0 at eps = 1, since
    discrete entries can send x to 0.

    Args:
        k: The target dimension.
        eps: The relative error of the squared norm.
        side: "upper" or "lower" for one tail, or "both" for their sum.
        method: "chernoff", "cubic" or "quadratic". Defaults to "chernoff".
        log: Whether to return the natural logarithm, which cannot underflow. Defaults to False.

    Returns:
        The bound, at most 1, in the shape to which the arguments broadcast.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> round(float(chi_square_tail(100, 0.5, side="upper")), 5)
        0.00886
    """
    checks.choice("method", method, ("chernoff", "cubic", "quadratic"))
    k, eps, _ = checked(k, eps)
    if checks.is_traced(eps):  # a traced 1 may be a smaller number that was rounded
        is_beyond = eps > 1
    else:
        is_beyond = np.asarray(eps) > 1 if method == "quadratic" else np.asarray(eps) >= 1
    rate = {"chernoff": rates.h, "cubic": rates.g, "quadratic": lambda t: t * t / 4}[method]

    def log_tail(k: Array, eps: Array) -> Array:
        # Near 1 the lower tail is steep, so allow for eps having been rounded up.
        lowered = jnp.where(eps > 0.9, eps - jnp.finfo(eps.dtype).epsneg, eps)
        lower = jnp.where(is_beyond, -jnp.inf, -k * rate(-jnp.where(is_beyond, 0.5, lowered)))
        return pick_side(side, _NORM[method](k, eps) - _LOG_2, lower)

    tail = probability(log_tail, k, eps, log=log)
    return tail if log or side != "lower" else jnp.where(is_beyond, 0 * tail, tail)


def correlated_tail(
    k: ArrayLike, eps: ArrayLike, r: ArrayLike, *, side: str = "both", log: bool = False
) -> Array:
    """The best Chernoff bound on P(|Su·Sv − r| > eps) for unit vectors with u·v = r.

    It holds for the gaussian and orthogonal families. Near r = 0 it halves the k needed.

    Args:
        k: The target dimension.
        eps: The error of the inner product.
        r: The cosine of the two unit vectors, in [−1, 1].
        side: "upper" or "lower" for one tail, or "both" for their sum. Defaults to "both".
        log: Whether to return the natural logarithm, which cannot underflow. Defaults to False.

    Returns:
        The bound, at most 1, in the shape to which the arguments broadcast.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> round(float(correlated_tail(500, 0.2, 0.0)), 6)
        0.00011
    """

    def log_tail(k: Array, eps: Array, r: Array) -> Array:
        return pick_side(side, -k * rates.correlated(eps, r), -k * rates.correlated(eps, -r))

    return probability(log_tail, *checked(k, eps, r), log=log)


def inner_product_mgf(s: ArrayLike, r: ArrayLike, *, log: bool = False) -> Array:
    """E exp(s·zz′) = [(1 − s(1 + r))(1 + s(1 − r))]^(−1/2) for standard normals of correlation r.

    It is infinite outside −1/(1 − r) < s < 1/(1 + r). At r = 1 it is the mgf of χ²₁.

    Args:
        s: The point at which to take the moment generating function (mgf).
        r: The correlation, in [−1, 1].
        log: Whether to return the natural logarithm, which cannot underflow. Defaults to False.

    Returns:
        Its value, in the shape to which the arguments broadcast.

    Raises:
        ValueError: If an argument is out of range.
    """
    s, r = floats(s, within("r", r, -1, 1, "[]"))
    inside = (s * (1 + r) < 1) & (s * (1 - r) > -1)
    t = jnp.where(inside, s, 0)
    value = jnp.where(inside, -(jnp.log1p(-t * (1 + r)) + jnp.log1p(t * (1 - r))) / 2, jnp.inf)
    return keep_nans(value if log else jnp.exp(value), s, r)


def appendix_exponent(eps: ArrayLike, r: ArrayLike, *, side: str) -> Array:
    """The paper's f₊ ("upper") or f₋ ("lower"): that Gaussian tail is at most exp(k·f/2).

    It is the Chernoff exponent at s = eps/(2(1 ± eps·r)), for eps in (0, 1).

    Args:
        eps: The error of the inner product, in (0, 1).
        r: The cosine of the two unit vectors, in [−1, 1].
        side: "upper" or "lower".

    Returns:
        The exponent f, in the shape to which the arguments broadcast.

    Raises:
        ValueError: If an argument is out of range.
    """
    checks.choice("side", side, SIDES[1:])

    def exponent(eps: Array, r: Array) -> Array:
        r = r if side == "upper" else -r
        s = eps / (2 * (1 + eps * r))
        return 2 * (rates.log_mgf(s, r) - s * eps)

    return upper_bound(exponent, within("eps", eps, 0, 1), within("r", r, -1, 1, "[]"))
