"""Confidence intervals for measured failure rates."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betainccinv, betaincinv

from jlrp._core import checks


class Rate(NamedTuple):
    """A measured rate with its confidence interval.

    Attributes:
        rate: The share of trials that failed.
        low: The lower end of the interval.
        high: The upper end of the interval.
        failures: The number of trials that failed.
        trials: The number of trials.
    """

    rate: Any
    low: Any
    high: Any
    failures: Any
    trials: Any


def clopper_pearson(failures: ArrayLike, trials: ArrayLike, *, confidence: float = 0.95) -> Rate:
    """The exact two-sided binomial interval: it covers with probability at least `confidence`.

    Args:
        failures: The number of trials that failed, or an array of such counts.
        trials: The number of independent trials.
        confidence: The probability that the interval covers the true rate. Defaults to 0.95.

    Returns:
        A `Rate`.

    Raises:
        ValueError: If there are no trials, or more failures than trials.

    Examples:
        >>> round(float(clopper_pearson(0, 100).high), 4)
        0.0362
    """
    checks.known("clopper_pearson", failures, trials)
    x = np.asarray(failures)
    n = np.asarray(trials)
    checks.within("trials", n, 1, ends="[)")
    checks.within("failures / trials", x / n, 0, 1, "[]")
    confidence = checks.number("confidence", confidence, 0, 1)
    tail = (1 - confidence) / 2
    low = np.where(x > 0, betaincinv(np.maximum(x, 1), n - x + 1, tail), 0.0)
    high = np.where(x < n, betaincinv(x + 1, np.maximum(n - x, 1), 1 - tail), 1.0)
    return Rate((x / n)[()], low[()], high[()], x[()], n[()])


def binomial_limit(count: int, trials: int, delta: float) -> float:
    """Clopper and Pearson's upper limit on a rate, which is wrong at most delta of the time."""
    return 1.0 if count == trials else float(betainccinv(count + 1, trials - count, delta))


def binomial_interval(count: int, trials: int, delta: float) -> tuple[float, float]:
    """The lower and the upper limit, each of which is wrong at most delta of the time."""
    low = float(betaincinv(count, trials - count + 1, delta)) if count else 0.0
    return low, binomial_limit(count, trials, delta)
