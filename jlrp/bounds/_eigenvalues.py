"""The exact law of the extreme squared singular values on a subspace. docs/proofs.md derives it.

The chance that all of them lie in an interval is a ratio of two Pfaffians. Their entries are
integrals of smooth functions of an offset u: of a singular value from √k for a Gaussian map, and
of a principal angle from arcsin √(k/d) for an orthogonal one.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

MOST_DIMENSIONS = 300  # beyond this, the weight underflows where eigenvalues still lie
_REACH = 14  # standard deviations past the edges of the spectrum
_OUTSIDE = 4 * math.exp(-((_REACH - 1) ** 2) / 2)  # the proved chance of an eigenvalue beyond that
_NODES = (14, 18)  # in a panel, for two computations that must agree
_AGREEMENT = 1e-8
_MARGIN = 1e-6
_MOST_NUMBERS = 2**23  # in the basis


class _Ensemble(NamedTuple):
    """For a Gaussian map if d is None, and else for an orthogonal one with r < k < d."""

    k: int
    r: int
    d: int | None

    @property
    def free(self) -> int:
        """The number of eigenvalues that are random. Any others are d/k."""
        return self.r if self.d is None else min(self.r, self.d - self.k)

    @property
    def spread(self) -> float:
        """Of u."""
        return 1.0 if self.d is None else self.d**-0.5

    def offset(self, ratio: float) -> float:
        """The u at which a squared singular value has this value."""
        if self.d is None:
            return math.sqrt(self.k) * (ratio - 1) / (math.sqrt(ratio) + 1)
        share = self.k / self.d
        return math.asin(math.sqrt(min(1.0, ratio * share))) - math.asin(math.sqrt(share))

    def eigenvalue_and_log_weight(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Both up to constants, in forms that do not cancel at a large k."""
        if self.d is None:
            root = math.sqrt(self.k)
            eigenvalue = u * (2 * root + u)
            return eigenvalue, (self.k - self.r) * np.log1p(u / root) - eigenvalue / 2
        centre = math.asin(math.sqrt(self.k / self.d))
        bend = 2 * np.sin(u / 2) ** 2
        log_sine = np.log1p(np.sin(u) / math.tan(centre) - bend)
        log_cosine = np.log1p(-np.sin(u) * math.tan(centre) - bend)
        log_weight = (self.k - self.r) * log_sine + abs(self.d - self.k - self.r) * log_cosine
        return np.sin(u) * np.sin(2 * centre + u), log_weight


def _basis(x: np.ndarray, log_weight: np.ndarray, steps: np.ndarray, count: int) -> np.ndarray:
    """The weight times polynomials, orthonormal, by a recurrence that keeps the tails' digits."""
    rows = np.zeros((count + 1, len(x)))  # the last stays 0, and stands before the first
    row = np.exp(log_weight - log_weight.max())
    for at in range(count):
        norm = math.sqrt(row**2 @ steps)
        rows[at] = row / norm
        row = (x - rows[at] ** 2 * x @ steps) * rows[at] - norm * rows[at - 1]
    return rows[:count]


def _pairs(values: np.ndarray, steps: np.ndarray, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """∬ sign(v − u)·fᵢ(u)·fⱼ(v) and ∫ fᵢ, over whole panels of Gauss-Legendre nodes."""
    points, weights = legendre.leggauss(nodes)
    coefficients = np.linalg.inv(legendre.legvander(points, nodes - 1))
    running = legendre.legval(points, legendre.legint(coefficients, lbnd=-1)) / weights[:, None]
    mass = values * steps
    by_panel = mass.reshape(len(mass), -1, nodes)
    totals = by_panel.sum(axis=2, keepdims=True)
    below = (np.cumsum(totals, axis=1) - totals + by_panel @ running).reshape(mass.shape)
    ordered = below @ mass.T
    return ordered - ordered.T, mass.sum(axis=1)


def _bordered(pairs: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """De Bruijn's matrix has an even order."""
    if len(totals) % 2 == 0:
        return pairs
    return np.block([[pairs, totals[:, None]], [-totals[None, :], np.zeros((1, 1))]])


def _failure(ensemble: _Ensemble, edges: list[np.ndarray], nodes: int) -> float:
    """`edges` are those of the panels below the interval, within it, and above it."""
    points, weights = legendre.leggauss(nodes)
    starts = np.concatenate([part[:-1] for part in edges])[:, None]
    halves = np.concatenate([np.diff(part) for part in edges])[:, None] / 2
    u = (starts + halves * (points + 1)).ravel()
    steps = (halves * weights).ravel() / ensemble.spread
    basis = _basis(*ensemble.eigenvalue_and_log_weight(u), steps, ensemble.free)
    if np.abs((basis * steps) @ basis.T - np.eye(len(basis))).max() > _AGREEMENT:
        return math.nan
    cuts = nodes * np.cumsum([len(part) - 1 for part in edges[:2]])
    parts = zip(np.split(basis, cuts, axis=1), np.split(steps, cuts), strict=True)
    (below, low), (within, middle), (above, high) = (_pairs(*part, nodes) for part in parts)

    # What the tails add is formed directly, so a small chance is never 1 minus a large one.
    across = np.outer(low, middle + high) + np.outer(middle, high)
    tails = _bordered(below + above + across - across.T, low + high)
    shares = np.linalg.eigvals(np.linalg.solve(_bordered(within, middle) + tails, tails))
    log_squares = np.log1p(np.maximum(np.abs(shares) ** 2 - 2 * shares.real, -1))
    return -math.expm1(log_squares.sum() / 4)


def spectrum_tail(k: int, r: int, low: float, high: float, d: int | None = None) -> float:
    """An upper bound on the chance that some squared norm in the subspace leaves [low, high].

    It is exact to six digits, or it is 1 if the computation cannot be trusted.
    """
    ensemble = _Ensemble(k, r, d)
    if not r < k < (d or math.inf) or r > MOST_DIMENSIONS:
        return 1.0
    if d is not None and ensemble.free < r and not low <= d / k <= high:
        return 1.0
    reach = (math.sqrt(r) + _REACH) / math.sqrt(k)
    least, most = max(0.0, 1 - reach) ** 2, (1 + reach) ** 2
    ends = [ensemble.offset(min(max(x, least), most)) for x in (least, low, high, most)]
    width = ensemble.spread * min(0.5, 2.5 / math.sqrt(ensemble.free))
    if (ends[-1] - ends[0]) / width * max(_NODES) * ensemble.free > _MOST_NUMBERS:
        return 1.0
    edges = [np.linspace(a, b, math.ceil((b - a) / width) + 1) for a, b in itertools.pairwise(ends)]
    with np.errstate(all="ignore"):
        coarse, fine = (_failure(ensemble, edges, nodes) for nodes in _NODES)
    if not abs(coarse - fine) <= _AGREEMENT * fine + _OUTSIDE:
        return 1.0
    return min(1.0, max(coarse, fine, 0) * (1 + _MARGIN) + 2 * _OUTSIDE)
