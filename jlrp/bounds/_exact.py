"""Exact tails, in NumPy float64 whatever JAX's setting.

Library incomplete gamma and beta functions lose digits at the k that the theorems ask for. So we
integrate the densities ourselves, in logarithms, in a variable y where they are log-concave with
their mode at 0: y = log R for R = χ²ₖ/k, and the shifted logit for R = (d/k)·Beta.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import gammaln, log_ndtr, logsumexp

from jlrp._core import checks
from jlrp.bounds import rates
from jlrp.bounds._arrays import called_back
from jlrp.bounds._tails import SIDES, checked, pick_side
from jlrp.projections._families import resolve_family

Floats = NDArray[np.float64]

# A double-exponential rule for integrands on (0, ∞) that decay on a scale of 1.
_T = np.arange(-3.6, 5.2, 1 / 12)
_NODES = np.exp(_T - np.exp(-_T))
_WEIGHTS = _NODES * (1 + np.exp(-_T)) / 12
_LEGENDRE = np.polynomial.legendre.leggauss(12)


def stirling(a: Any) -> Any:
    """log Γ(a) minus Stirling's approximation of it."""
    series = (1 / 12 - (1 / 360 - (1 / 1260 - 1 / (1680 * a * a)) / (a * a)) / (a * a)) / a
    direct = gammaln(a) - (a - 0.5) * np.log(a) + a - math.log(2 * math.pi) / 2
    return np.where(a > 20, series, direct)


def _excess(y: Floats) -> Floats:
    """eʸ − 1 − y."""
    series = y * y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y / 720))))
    return np.where(np.abs(y) < 0.01, series, np.expm1(np.minimum(y, 600)) - y)


def _log_mix(p: Any, q: Any, y: Floats) -> Floats:
    """log(p·eʸ + q) where p + q = 1."""
    near = np.log1p(p * np.expm1(np.clip(y, -1, 1)))
    return np.where(np.abs(y) < 1, near, np.logaddexp(np.log(p) + y, np.log(q)))


def _log_gamma_density(y: Floats, a: Any) -> Floats:
    return np.log(a / (2 * math.pi)) / 2 - stirling(a) - a * _excess(y)


def _log_beta_density(y: Floats, a: Any, b: Any) -> Floats:
    p = a / (a + b)
    q = b / (a + b)
    peak = np.log(a * q / (2 * math.pi)) / 2 + stirling(a + b) - stirling(a) - stirling(b)
    return peak - a * _excess(-_log_mix(q, p, -y)) - b * _excess(-_log_mix(p, q, y))


def _log_integral(log_f: Callable[[Floats], Floats], start: Floats, step: Floats) -> Floats:
    """log ∫ f from `start` to infinity in the direction of `step`, its scale of decay."""
    values = log_f(start[..., None] + step[..., None] * _NODES)
    top = values.max(axis=-1)
    return top + np.log(np.abs(step) * (np.exp(values - top[..., None]) @ _WEIGHTS))


def _log_beyond(k: Any, d: Any, t: Any, direction: int) -> Floats:
    """log P(R ≥ 1 + t) for direction 1, and log P(R ≤ 1 + t) for −1. d = None is chi-square."""
    k, t = np.broadcast_arrays(np.asarray(k, float), np.asarray(t, float))
    a = k / 2
    b = math.inf if d is None else np.asarray(d - k) / 2
    inside = (t > -1) & (t * a < b)
    sign = np.where(t == 0, direction, np.sign(t))
    u = np.where(inside, t, 0.0)
    y = np.log1p(u) - np.log1p(-u * a / b)
    step = sign / (a * np.abs(u) + np.sqrt(a / (1 + a / b)))

    def log_density(y: Floats) -> Floats:
        if d is None:
            return _log_gamma_density(y, a[..., None])
        return _log_beta_density(y, a[..., None], np.asarray(b)[..., None])

    away = np.where(inside, _log_integral(log_density, y, step), -np.inf)
    return np.where(sign == direction, away, np.log1p(-np.exp(away)))


def log_norm_tail(k: Any, eps: Any, d: Any, scale: Any = 1.0, side: str = "both") -> Floats:
    """`exact_norm_tail` in logarithms and without checks. d = None is the Gaussian family."""
    shift = (1 - scale) * (1 + scale)
    high = (shift + eps) / scale**2
    low = (shift - eps) / scale**2
    k = np.asarray(k, float)
    isometry = False if d is None else k >= d
    k = np.where(isometry, 0.5, k)  # any valid size: the result is replaced below
    d = None if d is None else np.asarray(d, float)
    upper = np.where(isometry, np.where(high <= 0, 0, -np.inf), _log_beyond(k, d, high, 1))
    lower = np.where(isometry, np.where(low >= 0, 0, -np.inf), _log_beyond(k, d, low, -1))
    return np.minimum(pick_side(side, upper, lower, np.logaddexp), 0.0)


def log_partial_moment(k: float, t: Floats, sign: int, p: int) -> Floats:
    """log E(sign·(U − t))₊ᵖ for U = χ²ₖ/k − 1, where t is on that side of 0."""
    y = np.log1p(t)
    step = sign / (k / 2 * np.abs(t) + math.sqrt(k / 2))
    rise = np.abs(np.expm1(np.minimum(step[..., None] * _NODES, 600)))
    gap = y[..., None] + np.log(rise)
    return _log_integral(lambda y: _log_gamma_density(y, k / 2) + p * gap, y, step)


def log_mean_excess(k: float, a: Floats) -> Floats:
    """log E(|χ²ₖ/k − 1| − a)₊ for a ≥ 0."""
    lower = np.where(a < 1, log_partial_moment(k, -np.where(a < 1, a, 0), -1, 1), -np.inf)
    return np.logaddexp(log_partial_moment(k, a, 1, 1), lower)


def exact_dimension(family: str, d: Any) -> Any:
    """The d that a family's exact law depends on: None for the Gaussian."""
    traits = resolve_family(family, {})[0]._traits
    if not (traits.is_gaussian or traits.is_haar):
        raise ValueError(f"only gaussian and orthogonal have an exact law, got family {family!r}")
    if traits.is_haar and d is None:
        raise ValueError("the orthogonal family needs d, the input dimension")
    if d is not None and not checks.is_traced(d):
        sizes = [checks.size("d", size) for size in np.ravel(d)]
        d = np.reshape(sizes, np.shape(d)) if np.ndim(d) else sizes[0]
    return d if traits.is_haar else None


def exact_norm_tail(
    k: ArrayLike,
    eps: ArrayLike,
    *,
    family: str = "gaussian",
    d: ArrayLike | None = None,
    scale: ArrayLike = 1.0,
    side: str = "both",
    log: bool = False,
) -> Any:
    """P(|‖Sx‖² − ‖x‖²| ≥ eps·‖x‖²) for one fixed x ≠ 0, exactly.

    The ratio ‖Sx‖²/‖x‖² is scale²·χ²ₖ/k for "gaussian", and scale²·(d/k)·Beta(k/2, (d − k)/2)
    for "orthogonal".

    Args:
        k: The target dimension.
        eps: The relative error of the squared norm.
        family: "gaussian" or "orthogonal". Defaults to "gaussian".
        d: The input dimension, which the orthogonal family needs.
        scale: The scale of the map. Defaults to 1.0.
        side: "upper" or "lower" for one tail, or "both" for their sum. Defaults to "both".
        log: Whether to return the natural logarithm, which cannot underflow. Defaults to False.

    Returns:
        The probability, in the shape to which the arguments broadcast. It is NumPy's float64, or
        for traced arguments a JAX array that is rounded up.

    Raises:
        ValueError: If an argument is out of range, or a derivative is asked for.

    Examples:
        >>> round(float(exact_norm_tail(100, 0.1, family="orthogonal", d=200)), 9)
        0.317304398
    """
    checked(k, eps)
    checks.within("scale", scale, 0)
    checks.choice("side", side, SIDES)
    d = exact_dimension(family, d)
    if checks.is_traced(k, eps, scale, d):
        tail = functools.partial(exact_norm_tail, family=family, side=side, log=True)
        return called_back(tail, log, k=k, eps=eps, scale=scale, **({} if d is None else {"d": d}))
    value = log_norm_tail(k, np.asarray(eps, float), d, np.asarray(scale, float), side)
    return (value if log else np.exp(value))[()]


def _log_inner_upper(k: float, eps: float, r: float) -> float:
    """Given V = ‖Su‖², the product Su·Sv is normal with mean rV and variance (1 − r²)V/k."""
    if abs(r) == 1:
        return float(_log_beyond(k, None, r * eps, int(r)))
    s = float(rates.tilt(eps, r))
    peak = math.log((1 + r) / 2 / (1 - s * (1 + r)) + (1 - r) / 2 / (1 + s * (1 - r)))
    # Panels grow away from the integrand's peak, and from the cliff that forms as |r| → 1.
    offsets = math.sqrt(2 / k) * 2.0 ** np.arange(-30, 7.5, 0.5)
    centres = [peak, math.log1p(eps / r)] if r * (r + eps) > 1e-100 else [peak]
    edges = np.unique([c + sign * offsets for c in centres for sign in (-1, 1)]).clip(-600, 600)
    edges = np.unique(edges)
    half = np.diff(edges)[:, None] / 2
    y = edges[:-1, None] + half * (1 + _LEGENDRE[0])
    z = (r * np.expm1(y) - eps) * np.exp(-y / 2) * math.sqrt(k / ((1 - r) * (1 + r)))
    log_f = _log_gamma_density(y, k / 2) + log_ndtr(np.clip(z, -1e100, 1e100))
    return float(logsumexp(log_f + np.log(half * _LEGENDRE[1])))


def exact_inner_product_tail(
    k: ArrayLike, eps: ArrayLike, r: ArrayLike, *, side: str = "both", log: bool = False
) -> Any:
    """P(|Su·Sv − r| > eps) for a Gaussian S and unit vectors with u·v = r, exactly.

    Args:
        k: The target dimension.
        eps: The error of the inner product.
        r: The cosine of the two unit vectors, in [−1, 1].
        side: "upper" or "lower" for one tail, or "both" for their sum. Defaults to "both".
        log: Whether to return the natural logarithm, which cannot underflow. Defaults to False.

    Returns:
        The probability, in the shape to which the arguments broadcast. It is NumPy's float64, or
        for traced arguments a JAX array that is rounded up.

    Raises:
        ValueError: If an argument is out of range, or a derivative is asked for.

    Examples:
        >>> round(float(exact_inner_product_tail(100, 0.2, 0.0)), 4)
        0.046
    """
    checked(k, eps, r)
    checks.choice("side", side, SIDES)
    if checks.is_traced(k, eps, r):
        tail = functools.partial(exact_inner_product_tail, side=side, log=True)
        return called_back(tail, log, k=k, eps=eps, r=r)
    k, eps, r = (np.asarray(value, float) for value in (k, eps, r))
    upper = np.vectorize(_log_inner_upper, otypes=[float])
    value = np.minimum(pick_side(side, upper(k, eps, r), upper(k, eps, -r), np.logaddexp), 0.0)
    return (value if log else np.exp(value))[()]
