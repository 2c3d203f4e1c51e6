"""Tails of the Hadamard families, by their moments. docs/fast-proofs.md derives them.

Each bound is a moment generating function, as a series in t. It is that of 32·err/eps, whose
p-th coefficient overflows late, and whose underflow is harmless because p!/32ᵖ < 1.
"""

import functools
import math

import numpy as np
from scipy.special import factorial, roots_genlaguerre

from jlrp.bounds._exact import stirling
from jlrp.bounds._numerics import FLOOR, ROUNDING
from jlrp.projections._hadamard import padded

# A power series in t is cut after this term. Its coefficients lie along the last axis.
ORDER = 80
POWERS = np.arange(ORDER + 1)
FACTORIALS = factorial(POWERS)


def _series_exp(a: np.ndarray) -> np.ndarray:
    """exp(a) where a(0) = 0, from b′ = a′b."""
    slope = a * POWERS
    b = np.ones_like(a)
    for n in range(1, ORDER + 1):
        b[..., n] = np.vecdot(slope[..., n:0:-1], b[..., :n]) / n
    return b


def _series_log(b: np.ndarray) -> np.ndarray:
    """log(b) where b(0) = 1, from the same equation."""
    slope = np.zeros_like(b)
    for n in range(1, ORDER + 1):
        slope[..., n] = n * b[..., n] - np.vecdot(slope[..., :n], b[..., n:0:-1])
    return slope / np.maximum(POWERS, 1)


_UNIT = 32.0
_FINE = 1e-3  # below this eps, rounding is no longer lost in the map's own spread
_MARGIN = 1e-6  # in the logarithm, far above the rounding of the series


@functools.cache
def _chi_square_3() -> tuple[np.ndarray, np.ndarray]:
    """A column of values of w ~ χ²₃, and weights that make every polynomial here exact."""
    nodes, weights = roots_genlaguerre(ORDER // 2 + 1, 0.5)
    return 2 * nodes[:, None], weights / weights.sum()


@functools.cache
def _normal_moments() -> np.ndarray:
    """E g²ⁱ(g² − 1)ʲ at [i, j] for i + j ≤ 80, from exact integers."""
    row = [1, 0]
    for j in range(1, ORDER):
        row.append(2 * j * (row[j] + row[j - 1]))
    table = np.zeros((ORDER + 1, ORDER + 1))
    for i in POWERS:
        table[i, : len(row)] = row
        row = [a + b for a, b in zip(row, row[1:], strict=False)]  # g² = (g² − 1) + 1
    return table


def _markov(series: np.ndarray) -> float:
    """The log of the least even moment of err/eps, from a series for each value of w."""
    moments = (_chi_square_3()[1] @ series * FACTORIALS / _UNIT**POWERS)[2::2]
    usable = np.cumprod(np.isfinite(moments) & (moments >= 0), dtype=bool)  # up to an overflow
    return math.log(max(moments[usable].min(initial=1), FLOOR)) + _MARGIN


def _sampling(k: int, D: int, eps: float) -> tuple[np.ndarray, float]:
    """The coefficients D|κⱼ|/j! of K, and the factor of t in its argument."""
    fewer = min(k, D - k)  # the same cumulants up to sign, and without cancellation
    log_mode = (
        stirling(D) - stirling(k) - stirling(D - k) - math.log(2 * math.pi * k * (1 - k / D)) / 2
    )
    cumulants = _series_log(np.where(POWERS > 0, fewer / D / FACTORIALS, 1))
    return D * np.abs(cumulants) * (POWERS > 1), np.float64(
        _UNIT / (-math.expm1(log_mode) * k * eps)
    )


@np.errstate(all="ignore")
def log_srht_tail(k: int, eps: float, d: int, rounds: int) -> float:
    D = padded(d)
    w = _chi_square_3()[0]
    if (eps := eps - ROUNDING * (k >= D or eps < _FINE)) <= 0:
        return 0.0
    if not (rest := k % D):  # whole passes over the outputs have no error
        return -math.inf
    K, unit = _sampling(rest, D, eps * k / rest)
    log_tail = _markov(_series_exp(K * (unit * w) ** POWERS / w))
    if rounds > 1:
        given_y = _series_exp(w / D * K * unit**POWERS)
        log_tail = min(
            log_tail, _markov(_series_exp(_series_log(given_y * _normal_moments()[0]) * D / w))
        )
    return min(0.0, log_tail + D / 2**30)  # ties among 30-bit priorities


@np.errstate(all="ignore")
def log_fjlt_tail(k: int, eps: float, d: int, density: float) -> float:
    jump = _chi_square_3()[0] / (padded(d) * density)
    unit = np.float64(_UNIT / (k * eps))
    # A row errs by (τ − 1)g² + (g² − 1), and τ has the cumulants jumpʲ⁻¹.
    tau = _series_exp(np.where(POWERS > 1, (unit * jump) ** POWERS / (jump * FACTORIALS), 0))
    terms = _normal_moments() * unit**POWERS / FACTORIALS
    row = np.zeros_like(tau)
    for i in POWERS:
        row[:, i:] += tau[:, i, None] * terms[i, : ORDER + 1 - i]
    return min(0.0, _markov(_series_exp(k * _series_log(row))))
