"""Confidence intervals for measured failure rates."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaincinv

from jlrp._core import checks


class Rate(NamedTuple):
    """A measured rate with its confidence interval."""

    rate: Any
    low: Any
    high: Any
    failures: Any
    trials: Any


def clopper_pearson(failures: ArrayLike, trials: ArrayLike, *, confidence: float = 0.95) -> Rate:
    """The exact two-sided binomial interval: it covers with probability at least `confidence`.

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
