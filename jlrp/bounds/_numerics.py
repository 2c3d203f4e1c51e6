"""Rounding and searching that never err in a bound's favour."""

import functools
import math
from collections.abc import Callable
from decimal import ROUND_CEILING, Context, Decimal
from typing import Any

import numpy as np

# What float32 may add to a squared ratio, or to an inner product in units of ‖u‖‖v‖. It is an
# allowance, not a theorem: twice the worst that we have measured for an orthogonal map.
ROUNDING = 4e-6
_LOG_RANGE = math.log(1e40)
FLOOR = 1e-100  # a numerical bound stops here, so that underflow cannot lower it


def round_up(bound: float, digits: int = 3) -> float:
    """An upper bound cut to `digits` digits, which is still one when it is quoted."""
    return float(Context(digits, ROUND_CEILING).create_decimal(repr(float(bound))))


def complement(delta: float) -> float:
    """1 − delta, never rounded up by more than the margin that the bounds leave."""
    p = 1 - delta
    return p if 1 - p >= delta * (1 - 1e-11) else math.nextafter(p, 0)


def success(delta: float) -> str:
    """1 − delta as text, exactly."""
    if delta < 1e-6:
        return f"1 - {float(delta)!r}"
    return str(Context(40).subtract(1, Decimal(repr(float(delta)))))


def bisect(holds: Callable[[int], bool], low: int, high: int, slack: float = math.inf) -> int:
    """The least k in (low, high] at which a condition holds, to one part in `slack`.

    It must hold at `high`. Only a k at which it was seen to hold is returned.
    """
    while high - low > max(1, high // slack):
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def first_integer(holds: Callable[[int], bool], start: int, most: int, growth: int) -> int | None:
    """The least k in [start, most] at which a condition holds, if it goes on holding from there."""
    low = start - 1
    high = start
    while not holds(high):
        if high >= most:
            return None
        low = high
        high = min(growth * high, most)
    return bisect(holds, low, high)


def least_integer(holds: Callable[[int], bool]) -> int:
    if (k := first_integer(holds, 1, 10**100, 16)) is None:
        raise ValueError("no k up to 10¹⁰⁰ is enough; eps or delta is too small")
    return k


def least_positive(holds: Callable[[float], bool], digits: int = 10) -> float:
    """The same for a positive real: 0 if it holds everywhere, and infinity if nowhere."""
    low = 1e-40
    high = 1e40
    if holds(low):
        return 0.0
    if not holds(high):
        return math.inf
    while high / low > 1 + 10.0**-digits:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def least_near(excess: Callable[[float], float], guess: float) -> float:
    """`least_positive` for the condition excess(x) ≤ 0, to six digits and in far fewer steps."""
    passing = [math.inf]

    @functools.cache
    def at(log_x: float) -> float:
        gap = excess(math.exp(log_x))
        if gap <= 0:
            passing.append(math.exp(log_x))
        return math.asinh(min(max(gap, -1e3), 1e3)) or -1e-300  # a level stretch is no root

    from scipy.optimize import brentq  # which is slow to import

    inner = min(max(math.log(guess or 1), -_LOG_RANGE), _LOG_RANGE)
    step = -0.25 if at(inner) < 0 else 0.25
    while (at(inner + step) < 0) == (at(inner) < 0):
        if abs(inner + step) > _LOG_RANGE and (inner + step) * step > 0:
            return 0.0 if step < 0 else math.inf
        inner += step
        step *= 2
    brentq(at, inner, inner + step, xtol=5e-7, disp=False)
    return min(passing)


def crossing(ks: np.ndarray, errors: np.ndarray, eps: Any, beyond: float | None = np.nan) -> Any:
    """Where errors at increasing ks fall below eps for good, interpolated on log axes.

    Outside the grid that is `beyond`, or the nearest end of the grid if that is None.
    """
    envelope = np.maximum.accumulate(np.log(np.maximum(errors, 1e-30))[::-1])
    return np.exp(np.interp(np.log(eps), envelope, np.log(ks[::-1]), beyond, beyond))
