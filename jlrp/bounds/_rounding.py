"""Keeping a promise after rounding: in float32, and in the digits that are printed."""

import math
from decimal import ROUND_CEILING, Context, Decimal

# What float32 may add to a squared ratio, or to an inner product in units of ‖u‖‖v‖. It is an
# allowance, not a theorem: twice the worst that we have measured for an orthogonal map.
ROUNDING = 4e-6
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
