"""The tail of sparse_jl, by the moment generating function of a row. See docs/fast-proofs.md."""

import functools
import math

import numpy as np

from jlrp.bounds._numerics import FLOOR

_STEP = 0.2  # of the trapezoid rule for a standard normal g, which converges geometrically
_G = np.arange(0, 60, _STEP)
_LOG_WEIGHTS = np.log(np.where(_G > 0, 2, 1) * _STEP / math.sqrt(2 * math.pi)) - _G**2 / 2
_LOG_T = np.linspace(0, math.log(1e4), 40)
_PER_OCTAVE = 64  # θ lies on one grid, so that a search meets the same values again


def _hit(rows: int) -> float:
    """At least the chance of any row in its band, when 32 random bits are taken modulo `rows`."""
    spare = max(0, rows.bit_length() - 11)  # tall bands share a value, and with it their work
    return math.ceil(2**32 / (rows >> spare << spare)) / 2**32


@functools.lru_cache(1024)
def _steepest(rho: float) -> float:
    """The θ beyond which the row's function is infinite."""
    y = np.geomspace(0.01, 200, 800)
    return float(np.min(y * y / np.log1p(2 * rho * np.sinh(y / 2) ** 2)) / 4)


def _flat(theta: float, rho: float, log_t: np.ndarray) -> np.ndarray:
    """log E F(1/t, g)ᵗ, which is exact for a vector that is flat on t coordinates."""
    t = np.exp(log_t)[:, None]
    log_cosh = np.log1p(2 * np.sinh(_G * np.sqrt(theta / (2 * t))) ** 2)
    power = t * np.log1p(rho * np.expm1(log_cosh - theta / t))
    # The mean is barely above 1, so add up eᵖᵒʷᵉʳ − 1, as a product that cannot overflow.
    excess = (
        -np.sign(power) * np.expm1(-np.abs(power)) * np.exp(_LOG_WEIGHTS + np.maximum(power, 0))
    )
    return np.log1p(excess.sum(axis=1))


@functools.lru_cache(2**14)
def _log_row_mgf(step: int, rho: float) -> float:
    """log M(θ, ρ): the supremum over real t ≥ 1, on a grid that is refined at every peak."""
    theta = 2.0 ** (step / _PER_OCTAVE)
    values = _flat(theta, rho, _LOG_T)
    best = max(values.max(), -rho * theta - math.log1p(-2 * rho * theta) / 2)  # and t = ∞
    around = np.pad(values, 1, constant_values=(-np.inf, np.inf))
    for centre in _LOG_T[(values > around[:-2]) & (values >= around[2:])]:
        for reach in _LOG_T[1] / 4.0 ** np.arange(5):
            near = np.maximum(centre + reach * np.linspace(-1, 1, 9), 0)
            bound = _flat(theta, rho, near)
            centre = near[bound.argmax()]
            best = max(best, bound.max())
    return best * (1 + 2e-4)  # a margin for both grids


def log_sparse_tail(k: int, eps: float, nonzeros: int) -> float:
    rows, taller = divmod(k, nonzeros)
    bands = {rows: nonzeros - taller} | ({rows + 1: taller} if taller else {})
    variance = 2 * sum(count * _hit(size) for size, count in bands.items()) / nonzeros**2
    chebyshev = min(0.0, math.log(variance) - 2 * math.log(eps))
    if rows < 2:
        return chebyshev

    def exponent(step: int) -> float:
        mgf = sum(count * size * _log_row_mgf(step, _hit(size)) for size, count in bands.items())
        return mgf - 2.0 ** (step / _PER_OCTAVE) * nonzeros * eps

    high = math.floor(_PER_OCTAVE * math.log2(0.97 * _steepest(_hit(rows))))
    # The exponent is convex in θ. Its least is near eps·rows/2, or else not far below the limit.
    guess = math.floor(_PER_OCTAVE * math.log2(max(eps * rows / 2, 1e-4)))
    high = min(high, guess + _PER_OCTAVE)
    low = high - 4 * _PER_OCTAVE
    while low < high:
        middle = (low + high) // 2
        low, high = (
            (low, middle) if exponent(middle) <= exponent(middle + 1) else (middle + 1, high)
        )
    return min(chebyshev, max(math.log(2) + exponent(low), math.log(FLOOR)))
