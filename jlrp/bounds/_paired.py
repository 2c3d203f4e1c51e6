"""An exact test for a loss of accuracy, from paired outcomes. docs/proofs.md has the proof.

Of n rows, `worse` were right only before a change, and `better` only after it. The null hypothesis
is that the chance of worse exceeds that of better by the `rate` or more.
"""

import math

import numpy as np
from scipy.special import bdtr, gammaln, xlog1py, xlogy

from jlrp.bounds._intervals import binomial_interval

_UNLIKELY = 1e-3  # of delta: spent on the range in which the chance of better is sought
_CELL = 0.1  # the width of a cell of that range, in standard errors
_START = 0.01  # of delta: spent on the rate at which the search for a limit starts
_GRID = 0.02  # the gap between the square roots of two rates of that search, times √n
_ROUNDING = 1e-6  # relative, of the sums and of SciPy's binomial tails


def _score(worse: np.ndarray, better: np.ndarray, n: int, rate: float) -> np.ndarray:
    """Tango's statistic, whose variance is that of the likeliest law with a loss of `rate`."""
    linear = rate * (2 * n - worse + better) - worse - better
    likeliest = (np.sqrt(linear**2 + 8 * n * better * rate * (1 - rate)) - linear) / (4 * n)
    return (worse - better - n * rate) / np.sqrt(n * (2 * likeliest + rate * (1 - rate)))


def _most_worse(level: float, better: np.ndarray, n: int, rate: float) -> np.ndarray:
    """For each count of better, the most worse rows with a score up to this level, or else −1."""
    low = np.full(len(better), -1)
    high = n - better + 1
    while (is_open := high - low > 1).any():
        middle = (low + high) // 2
        is_within = _score(middle, better, n, rate) <= level
        low = np.where(is_open & is_within, middle, low)
        high = np.where(is_open & ~is_within, middle, high)
    return low


def _chance(laws: np.ndarray, better: np.ndarray, most: np.ndarray, n: int) -> np.ndarray:
    """Of the region, under each row of chances of (worse, better, neither).

    Any count of better that is not listed is taken to lie in the region.
    """
    of_worse, of_better, of_neither = laws.T[:, :, None]
    ways = gammaln(n + 1) - gammaln(better + 1) - gammaln(n - better + 1)
    weights = np.exp(ways + xlogy(better, of_better) + xlog1py(n - better, -of_better))
    within = bdtr(np.maximum(most, 0), n - better, of_worse / (of_worse + of_neither))
    fewer = bdtr(better[0] - 1, n, laws[:, 1]) if better[0] else 0
    more = bdtr(n - better[-1] - 1, n, 1 - laws[:, 1]) if better[-1] < n else 0
    return np.sum(weights * np.where(most < 0, 0, within), axis=1) + fewer + more


def _covering_laws(low: float, high: float, n: int, rate: float) -> tuple[np.ndarray, np.ndarray]:
    """Laws and factors. Whatever the chance of better in [low, high], one of them dominates.

    An outcome's log probability is concave in that chance, so it lies below its tangent at the
    middle of a cell. At the cell's two ends, the tangents are multiples of tilted laws.
    """
    largest = (1 - rate) / 2
    first, last = np.arcsin(np.sqrt(np.array([low, high]) / largest))
    count = max(1, math.ceil((last - first) * 2 * math.sqrt(n) / _CELL))
    edges = largest * np.sin(np.linspace(first, last, count + 1)) ** 2
    edges[[0, -1]] = low, high
    middles = np.tile((edges[1:] + edges[:-1]) / 2, 2)
    steps = np.concatenate([edges[:-1], edges[1:]]) - middles
    laws = np.stack([middles + rate, middles, 2 * (largest - middles)], axis=1)
    tilted = laws * np.exp(steps[:, None] * np.array([1, 1, -2]) / laws)
    totals = tilted.sum(axis=1)
    return tilted / totals[:, None], totals**n


def paired_p_value(worse: int, better: int, n: int, rate: float, spent: float) -> float:
    """A valid p-value, which is never below `spent`."""
    low, high = binomial_interval(better, n, spent / 2)
    largest = (1 - rate) / 2
    if low >= largest:  # no law of the null hypothesis has so many better rows
        return spent
    high = min(high, largest)
    reach = 8 * math.sqrt(n * high) + 30
    counts = np.arange(max(0, int(n * low - reach)), min(n, int(n * high + reach)) + 1)
    level = float(_score(np.array(worse), np.array(better), n, rate))
    most = _most_worse(level, counts, n, rate)
    if worse > _most_worse(level, np.array([better]), n, rate)[0]:
        return 1.0  # the proof needs the outcome to lie in its own region
    laws, factors = _covering_laws(low, high, n, rate)
    size = np.max(factors * _chance(laws, counts, most, n))
    return min(1.0, spent + float(size) * (1 + _ROUNDING))


def paired_passes(worse: int, better: int, n: int, rate: float, delta: float) -> bool:
    """True with probability at most delta, if the loss of accuracy is the rate or more."""
    if worse - better >= n * rate:
        return False
    return paired_p_value(worse, better, n, rate, _UNLIKELY * delta) <= delta


def rough_interval(worse: int, better: int, n: int, delta: float) -> tuple[float, float]:
    """Limits on the loss from those on its two parts. Each is wrong at most delta of the time."""
    least_worse, most_worse = binomial_interval(worse, n, delta / 2)
    least_better, most_better = binomial_interval(better, n, delta / 2)
    return least_worse - most_better, most_worse - least_better


def paired_limit(worse: int, better: int, n: int, delta: float) -> float:
    """An upper limit on the loss of accuracy, which is wrong at most delta of the time.

    The rates of a fixed grid are tested downwards from a rough limit, until one fails. So the test
    need not be monotone.
    """
    limit = max(0.0, rough_interval(worse, better, n, _START * delta)[1])
    for step in range(math.ceil(math.sqrt(limit * n) / _GRID), 0, -1):
        rate = (_GRID * step) ** 2 / n
        if rate >= limit:
            continue
        if not paired_passes(worse, better, n, rate, (1 - _START) * delta):
            break
        limit = rate
    return limit
