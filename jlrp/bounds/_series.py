"""Power series in t, cut after the 80th term, with their coefficients along the last axis."""

import numpy as np
from scipy.special import factorial

ORDER = 80
POWERS = np.arange(ORDER + 1)
FACTORIALS = factorial(POWERS)


def exp(a: np.ndarray) -> np.ndarray:
    """exp(a) where a(0) = 0, from b′ = a′b."""
    slope, b = a * POWERS, np.ones_like(a)
    for n in range(1, ORDER + 1):
        b[..., n] = np.vecdot(slope[..., n:0:-1], b[..., :n]) / n
    return b


def log(b: np.ndarray) -> np.ndarray:
    """log(b) where b(0) = 1, from the same equation."""
    slope = np.zeros_like(b)
    for n in range(1, ORDER + 1):
        slope[..., n] = n * b[..., n] - np.vecdot(slope[..., :n], b[..., n:0:-1])
    return slope / np.maximum(POWERS, 1)
