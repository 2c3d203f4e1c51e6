"""The quantiser of the codes, and the exact law of a coded cosine. docs/proofs.md derives it."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import erfcx, ndtr, ndtri

from jlrp._core import checks
from jlrp.bounds._arrays import called_back, entrywise
from jlrp.bounds._numerics import FLOOR, ROUNDING, first_integer
from jlrp.projections._base import MAX_SIZE, Family
from jlrp.projections._families import resolve_family

MOST_BITS = 8
_FAR = 40.0  # stands for infinity, in standard deviations
_DIGITS = 30  # in units of e: the integral's two errors are this far below its size
_MARGIN = 1e-9
_CHUNK = 2**12  # points of the contour


class Quantiser(NamedTuple):
    """The positive half of the quantiser with the least squared error for a standard normal."""

    edges: np.ndarray  # from 0 to `_FAR`
    levels: np.ndarray


def _with_centroids(inner: np.ndarray) -> Quantiser:
    edges = np.r_[0, inner, _FAR]
    density = np.exp(-(edges**2) / 2) / math.sqrt(2 * math.pi)
    return Quantiser(edges, np.diff(density) / np.diff(ndtr(-edges)))


@functools.cache
def quantiser(bits: int) -> Quantiser:
    """Lloyd and Max's: each level is the mean of its cell, and each edge is midway between two."""
    from scipy.optimize import root  # which is slow to import

    def gaps(inner: np.ndarray) -> np.ndarray:
        levels = _with_centroids(inner).levels
        return (levels[1:] + levels[:-1]) / 2 - inner

    start = math.sqrt(3) * ndtri(0.5 + np.arange(1, 2 ** (bits - 1)) / 2**bits)
    return _with_centroids(root(gaps, start, tol=1e-13).x if bits > 1 else start)


def _log_mgf(t: np.ndarray, eps: float, bits: int) -> np.ndarray:
    """Of Q(g)·(z − eps·g) at each t with a positive real part, for standard normal g and z."""
    edges, levels = quantiser(bits)
    slope = t[:, None] * levels

    def beyond(edge: np.ndarray) -> np.ndarray:
        scaled = erfcx((edge + eps * slope) / math.sqrt(2))
        return np.exp(slope**2 / 2 - edge**2 / 2 - edge * eps * slope) * scaled

    return np.log(np.sum(beyond(edges[:-1]) - beyond(edges[1:]), axis=1))


def _log_tail(k: int, eps: float, bits: int) -> float:
    """By the trapezoid rule along a vertical line, which can only overstate a probability."""
    from scipy.optimize import minimize_scalar

    def at(t: float) -> float:
        return k * float(_log_mgf(np.array([t]), eps, bits)[0])

    saddle = minimize_scalar(at, bounds=(0, min(3 * eps, 4)), options={"xatol": 1e-6 * eps}).x
    c = max(saddle, k**-0.5)
    peak = at(c)
    if peak < math.log(FLOOR):
        return math.log(2) + peak  # Chernoff's bound
    step = 2 * math.pi * c / (_DIGITS + max(at(2 * c), 0) - peak)
    # Beyond this height, even the smallest level has damped the integrand away.
    least = quantiser(bits).levels[0]
    heights = np.arange(0, math.sqrt(2 * _DIGITS / k) / least + step, step)
    total = 0.0
    for part in np.split(heights, range(_CHUNK, len(heights), _CHUNK)):
        t = c + 1j * part
        with np.errstate(divide="ignore", invalid="ignore"):  # where it has underflowed
            terms = np.nan_to_num(np.exp(k * _log_mgf(t, eps, bits) - peak) / t)
        total += terms.real.sum()
    one_side = step / math.pi * (total - 0.5 / c) + math.exp(-_DIGITS)
    return math.log(2 * one_side) + peak + _MARGIN + 1e-14 * k


def _check_family(family: str | Family) -> None:
    base = resolve_family(family, {})[0]
    if not base._traits.is_gaussian:
        raise ValueError(
            f"this law is proved for the gaussian family, and not for {base.name}; codes.interval "
            "also covers orthogonal, and sweep.recalls measures any family"
        )


def _checked(eps: Any, bits: Any) -> tuple[float, int]:
    room = checks.number("eps", eps, 100 * ROUNDING, 2, "[]")
    return room, checks.size("bits", bits, high=MOST_BITS)


@entrywise(float)
def _tail(k: Any, eps: Any, bits: Any) -> float:
    log_tail = _log_tail(checks.size("k", k, high=MAX_SIZE), *_checked(eps, bits))
    return max(FLOOR, math.exp(min(0, log_tail)))


def code_tail(
    k: ArrayLike, eps: ArrayLike, bits: ArrayLike = 2, *, family: str | Family = "gaussian"
) -> Any:
    """The exact chance that a coded cosine ρ errs by more than eps·√(1 − ρ²).

    The estimate is that of `codes.inner_products`, for two unit vectors that are fixed before a
    Gaussian map of scale 1 is drawn. So this also bounds the chance of an error above eps, and is
    that chance for orthogonal vectors.

    Args:
        k: The target dimension.
        eps: The error allowed in a cosine, from 0.0004 to 2.
        bits: The bits for each coordinate, from 1 to 8. Defaults to 2.
        family: Only "gaussian" is covered, and any other is refused. Defaults to "gaussian".

    Returns:
        The probability, rounded up, in the shape to which the arguments broadcast. It is never
        below 10⁻¹⁰⁰.

    Raises:
        ValueError: If a number is out of range, or the family is another.

    Examples:
        >>> round(code_tail(1000, 0.1, bits=1), 4)
        0.0118
    """
    _check_family(family)
    if not checks.is_traced(k, eps, bits):
        return _tail(k, eps, bits)
    _tail(*(1 if checks.is_traced(value) else value for value in (k, eps, bits)))  # to check them
    return called_back(lambda **named: np.log(_tail(**named)), False, k=k, eps=eps, bits=bits)


@entrywise(int)
def code_dim(
    pairs: Any, eps: Any, delta: Any = 0.05, bits: Any = 2, *, family: str | Family = "gaussian"
) -> int:
    """The least k at which `code_tail` and a union prove that no coded cosine errs by over eps.

    The vectors must be fixed before a Gaussian map of scale 1 is drawn. A row then takes k·bits/8
    bytes, and 12 more.

    Args:
        pairs: The number of cosines, such as the queries times the rows.
        eps: The error allowed in a cosine, from 0.0004 to 2.
        delta: The probability of failure allowed. Defaults to 0.05.
        bits: The bits for each coordinate, from 1 to 8. Defaults to 2.
        family: Only "gaussian" is covered, and any other is refused. Defaults to "gaussian".

    Returns:
        The proved k, or an array of them if the numbers are arrays.

    Raises:
        ValueError: If a number is out of range, the family is another, or no k is enough.

    Examples:
        >>> code_dim(10**6, 0.1, bits=[1, 2, 4])
        array([4685, 3383, 3016])
    """
    _check_family(family)
    eps, bits = _checked(eps, bits)
    budget = math.log(checks.number("delta", delta, 0, 1)) - math.log(checks.size("pairs", pairs))
    k = first_integer(lambda k: _log_tail(k, eps, bits) <= budget, 1, MAX_SIZE, 8)
    if k is None:
        raise ValueError(f"no k up to {MAX_SIZE:,} is enough; eps or delta is too small")
    return k
