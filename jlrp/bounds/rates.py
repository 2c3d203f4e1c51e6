"""Exponential rates: a tail is at most exp(−k·rate). They serve NumPy and JAX arrays alike.

They are not public.
"""

from typing import Any

import numpy as np

from jlrp._core.types import Real


def _namespace(*values: Real) -> Any:
    spaces = [v.__array_namespace__() for v in values if hasattr(v, "__array_namespace__")]
    return next((space for space in spaces if space is not np), np)


def g(t: Real) -> Any:
    """t²/4 − t³/6, the cubic rate. It is useless from t = 3/2."""
    return t * t * (1 / 4 - t / 6)


def h(t: Real) -> Any:
    """(t − log(1 + t))/2 for t > −1, the chi-square's Chernoff rate, accurate near 0."""
    xp = _namespace(t)
    small = xp.abs(t) < 0.25
    # With u = t/(2 + t), log(1 + t) = 2(u + u³/3 + ...), and t − 2u = tu cancels nothing.
    near = xp.where(small, t, 0.0)
    u = near / (2 + near)
    series = 0.0
    for m in range(19, 1, -2):
        series = series * u * u + 1 / m
    return xp.where(small, near * u / 2 - u**3 * series, (t - xp.log1p(t)) / 2)


def log_mgf(s: Real, r: Real) -> Any:
    """log E exp(s(zz′ − r)) for standard normals z and z′ of correlation r."""
    return h(-s * (1 + r)) + h(s * (1 - r))


def tilt(eps: Real, r: Real) -> Any:
    """The s that maximises s·eps − log_mgf(s, r), kept just inside the domain."""
    xp = _namespace(eps, r)
    root = xp.sqrt(((1 - r) * (1 + r)) ** 2 + 4 * (r + eps) ** 2 + 1e-30)
    inverse = (1 + r * r + 2 * r * eps + root) / (2 * eps)
    return 1 / xp.maximum(inverse, xp.maximum((1 + r) * (1 + 1e-6), 1e-6))


def correlated(eps: Real, r: Real) -> Any:
    """The rate at which a Gaussian inner product exceeds r + eps. Use −r for the other side."""
    s = tilt(eps, r)
    return s * eps - log_mgf(s, r)
