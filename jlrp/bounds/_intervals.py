"""Confidence intervals for measured failure rates."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betainccinv, betaincinv

from jlrp._core import checks
from jlrp.bounds._numerics import least_positive

_GUESS_WEIGHT = 50  # in losses
_LARGEST_STAKE = 0.9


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
    x = np.asarray(failures)
    n = np.asarray(trials)
    checks.within("trials", n, 1, ends="[)")
    checks.within("failures / trials", x / n, 0, 1, "[]")
    confidence = checks.number("confidence", confidence, 0, 1)
    tail = (1 - confidence) / 2
    low = np.where(x > 0, betaincinv(np.maximum(x, 1), n - x + 1, tail), 0.0)
    high = np.where(x < n, betaincinv(x + 1, np.maximum(n - x, 1), 1 - tail), 1.0)
    return Rate((x / n)[()], low[()], high[()], x[()], n[()])


def binomial_limit(losses: np.ndarray, delta: float) -> float:
    """An upper limit on the mean of independent losses of 0 or 1, wrong at most delta of the time.

    It is Clopper and Pearson's, on one side.
    """
    count = int(losses.sum())
    return (
        1.0 if count == len(losses) else float(betainccinv(count + 1, len(losses) - count, delta))
    )


def betting_limit(losses: np.ndarray, delta: float, guess: float) -> float:
    """The same for losses of −1, 0 or 1 in a random order, by Waudby-Smith and Ramdas's betting.

    A gambler bets on each loss in turn that it is below m. If the true mean is m or more, her
    wealth reaches 1/delta with probability at most delta. Any `guess` of the variance is valid.
    The limit is never below 0.
    """
    goal = -math.log(delta)
    seen = np.arange(len(losses))
    squares = np.cumsum(losses**2) - losses**2  # of the earlier losses alone
    variances = (_GUESS_WEIGHT * guess + squares) / (_GUESS_WEIGHT + seen)
    stakes = np.minimum(np.sqrt(2 * goal / (len(losses) * variances)), _LARGEST_STAKE)

    def wins(mean: float) -> bool:
        return bool(np.cumsum(np.log1p(stakes * (mean - losses))).max() >= goal)

    return min(1.0, least_positive(wins, digits=6))
