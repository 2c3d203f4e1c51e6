"""Bisection that returns only values at which the condition was seen to hold."""

import math
from collections.abc import Callable


def least_integer(holds: Callable[[int], bool]) -> int:
    """The least k ≥ 1 at which a condition holds, if it goes on holding from there."""
    low, high = 0, 1
    while not holds(high):
        if high > 10**100:
            raise ValueError("no k up to 10¹⁰⁰ is enough; eps or delta is too small")
        low, high = high, 16 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def least_positive(holds: Callable[[float], bool], digits: int = 10) -> float:
    """The same for a positive real: 0 if it holds everywhere, and infinity if nowhere."""
    low, high = 1e-40, 1e40
    if holds(low):
        return 0.0
    if not holds(high):
        return math.inf
    while high / low > 1 + 10.0**-digits:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high
