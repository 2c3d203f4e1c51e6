"""The tail of khatri_rao, for any tree. See docs/fast-proofs.md.

A squared coordinate lies below W = (gh)² in the convex order, for standard normal g and h. So the
law of a sum of k such terms gives a bound. It is kept on a lattice. Each step only spreads mass
about its mean, or sets some aside to be paid for in full, so each can only raise the bound.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import k0

_FIRST_STEP = 0.25
_REACH = 72  # of |gh|, whose density is 2·K₀/π
_NEGLIGIBLE = 1e-36  # a mass at either end of a lattice
_FINENESS = 0.03  # the longest step, over the sum's standard deviation
_MARGIN = 1e-5  # relative, for quadrature and for rounding in sums of positive terms


class _Lattice(NamedTuple):
    """The law of a sum of `terms` copies of W, with masses at (first + i)·step."""

    terms: int
    step: float
    first: int
    masses: np.ndarray
    lost: float  # at least the probability of all that was set aside
    lost_mean: float  # the same of E(the sum; set aside)

    @property
    def places(self) -> np.ndarray:
        return (self.first + np.arange(len(self.masses))) * self.step


def _one_term() -> _Lattice:
    """Each cell's mass goes to its two ends, in the shares that keep its mean."""
    from scipy.integrate import quad  # which is slow to import

    edges = np.arange(0, _REACH**2 + _FIRST_STEP, _FIRST_STEP)
    nodes, weights = np.polynomial.legendre.leggauss(16)
    halves = np.diff(np.sqrt(edges))[:, None] / 2
    z = np.sqrt(edges[:-1, None]) + halves * (1 + nodes)
    shares = 2 / np.pi * k0(z) * halves * weights
    cells = shares.sum(axis=1)
    upper = np.sum(shares * (z * z - edges[:-1, None]), axis=1) / _FIRST_STEP
    # K₀ has a pole at 0, so the first cell needs more care.
    cells[0] = 1 - math.fsum(cells[1:])
    moment = quad(lambda z: z * z * k0(z), 0, math.sqrt(_FIRST_STEP), epsabs=0, epsrel=1e-13)[0]
    upper[0] = 2 / np.pi * moment / _FIRST_STEP
    lost = 2 / np.pi * k0(_REACH)  # since eᶻ·K₀(z) falls
    masses = np.append(cells - upper, 0) + np.append(0, upper)
    return _Lattice(1, _FIRST_STEP, 0, masses, lost, lost * (_REACH**2 + 2 * _REACH + 2))


def _coarser(law: _Lattice, step: float) -> _Lattice:
    while law.step < step:
        before = law.first % 2
        masses = np.pad(law.masses, (before, (before + len(law.masses) + 1) % 2))
        halves = masses[1::2] / 2
        spread = masses[::2] + np.append(halves, 0) + np.append(0, halves)
        law = law._replace(step=2 * law.step, first=law.first // 2, masses=spread)
    return law


def _added(a: _Lattice, b: _Lattice) -> _Lattice:
    """Directly and not by FFT, so that the least masses keep their digits."""
    terms = a.terms + b.terms
    step = 2.0 ** math.floor(math.log2(_FINENESS * math.sqrt(8 * terms)))
    a, b = (_coarser(law, max(step, a.step, b.step)) for law in (a, b))
    lost_mean = a.lost_mean + b.lost_mean + a.lost * b.terms + b.lost * a.terms
    masses = np.convolve(a.masses, b.masses)
    law = _Lattice(terms, a.step, a.first + b.first, masses, a.lost + b.lost, lost_mean)
    low, high = np.flatnonzero(masses > _NEGLIGIBLE)[[0, -1]]
    ends = np.r_[:low, high + 1 : len(masses)]
    return law._replace(
        first=law.first + int(low),
        masses=masses[low : high + 1],
        lost=law.lost + masses[ends].sum(),
        lost_mean=law.lost_mean + masses[ends] @ law.places[ends],
    )


@functools.cache
def _doubled(times: int) -> _Lattice:
    return _added(_doubled(times - 1), _doubled(times - 1)) if times else _one_term()


@functools.lru_cache(64)
def _sum_of(k: int) -> _Lattice:
    powers = (_doubled(bit) for bit in reversed(range(k.bit_length())) if k >> bit & 1)
    return functools.reduce(_added, powers)


def _beyond(places: np.ndarray, masses: np.ndarray, lost: float, level: float) -> float:
    """The least E(X − c)₊/(level − c) over the places c, which rise in equal steps."""
    tails = np.cumsum(masses[::-1])
    excesses = (places[1] - places[0]) * np.append(np.cumsum(tails)[-2::-1], 0)
    is_below = places < level
    return float(np.min((excesses[is_below] + lost) / (level - places[is_below]), initial=1))


def log_khatri_rao_tail(k: int, eps: float) -> float:
    law = _sum_of(k)
    places = law.places
    above = _beyond(places, law.masses, law.lost_mean, k * (1 + eps))
    below = _beyond(-places[::-1], law.masses[::-1], law.lost * places[-1], -k * (1 - eps))
    chebyshev = 8 / (k * eps**2)
    return math.log(min(1, chebyshev, (above + below * (eps <= 1)) * (1 + _MARGIN)))
