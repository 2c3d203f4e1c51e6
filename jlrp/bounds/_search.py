"""Bisection that returns only values at which the condition was seen to hold."""

import math
from collections.abc import Callable


def first_integer(holds: Callable[[int], bool], start: int, most: int, growth: int) -> int | None:
    """The least k in [start, most] at which a condition holds, if it goes on holding from there."""
    low, high = start - 1, start
    while not holds(high):
        if high >= most:
            return None
        low, high = high, min(growth * high, most)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def least_integer(holds: Callable[[int], bool]) -> int:
    if (k := first_integer(holds, 1, 10**100, 16)) is None:
        raise ValueError("no k up to 10¹⁰⁰ is enough; eps or delta is too small")
    return k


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
