"""Proved bounds on log P(some output moves by more than eps). docs/proofs.md derives them."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

from jlrp.bounds import rates
from jlrp.bounds._exact import log_mean_excess
from jlrp.bounds._proofs import EXACT
from jlrp.network._bounds.local import LocalBound
from jlrp.network._bounds.sensitivity import EXACTLY, Radial, Sigmoidal
from jlrp.projections._families import traits_of

_LOG_2 = math.log(2)
_RATIOS = np.geomspace(1 / 4, 4, 41)  # of the two tolerances of a second-order split
_HUGE = 1e60  # stands for a tolerance that no error can reach
_WIDER = 3  # times t₁: the errors whose rounding a split pays for, which are rarely exceeded
Tail = Callable[[np.ndarray], np.ndarray]


def _tolerance(eps: float, scale: np.ndarray) -> np.ndarray:
    return eps / np.maximum(scale, eps / _HUGE)


def _chernoff(k: float, t: np.ndarray) -> np.ndarray:
    return _LOG_2 - k * rates.h(t)


def _one_side(k: float, t: np.ndarray, r: np.ndarray, family: str) -> np.ndarray:
    """log P(Δ > t) for the error Δ of one normalised inner product of cosine r."""
    if family not in EXACT:
        return -k * rates.h(t)
    value = -k * rates.correlated(t, r)
    if not traits_of(family).is_gaussian or k <= 4:
        return value
    # The tilted law has a bounded density, which saves a factor of about √k·t.
    s = rates.tilt(t, r)
    c = np.hypot((1 + r) / (1 - s * (1 + r)), (1 - r) / (1 + s * (1 - r)))
    return value - np.log(np.maximum(1, s * c * math.sqrt(math.pi * (k - 4))))


def _one_product(k: float, t: np.ndarray, r: np.ndarray, family: str) -> np.ndarray:
    """The same for |Δ|."""
    return np.logaddexp(_one_side(k, t, r, family), _one_side(k, t, -r, family))


def _many_products(k: float, t: np.ndarray, rho: np.ndarray, family: str) -> np.ndarray:
    """log P(a weighted root mean square of errors Δᵢ exceeds t), for cosines within ±rho."""
    return _LOG_2 - k * rates.correlated(t, rho) if family in EXACT else _chernoff(k, t)


def _convex_order(k: float, t: np.ndarray) -> np.ndarray:
    """log min over a of E(|U| − a)₊/(t − a), at t rounded down to one of at most 128 values."""
    ranks = np.unique(np.geomspace(1, len(t), 128).round().astype(int)) - 1
    levels = np.sort(t)[ranks]
    # The best t − a is near the mean overshoot of U beyond t. Any other is valid too.
    gaps = (2 * (1 + levels) / (k * levels))[:, None] * np.geomspace(0.4, 2, 12)
    gaps = np.minimum(gaps, levels[:, None])
    bounds = (log_mean_excess(k, levels[:, None] - gaps) - np.log(gaps)).min(axis=1)
    return bounds[np.searchsorted(levels, t, side="right") - 1]


def _two_terms(
    s: Sigmoidal, k: float, eps: float, linear: Tail, remainder: Tail, variances: tuple
) -> np.ndarray:
    """Split eps = L·t₁ + B·t₂² for each cell. A cheap model of the tails picks the split."""
    assert s.B is not None
    drift = s.slack.growth * s.A  # the rounding of the moves, which the gradient does not see
    L = (s.L + _WIDER * drift)[:, None]
    B = s.B[:, None]
    t1 = _tolerance(2 * eps, L + np.sqrt(L * L + 4 * eps * B * _RATIOS**2))
    t2 = t1 * _RATIOS
    first, second, log_weight = variances

    def model(t: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return -k * t * t / (2 * variance[:, None] * (1 + 2 * t / 3))

    best = np.argmin(np.logaddexp(model(t1, first), log_weight + model(t2, second)), axis=1)
    t1, t2 = (t[np.arange(len(best)), best] for t in (t1, t2))
    t2 = np.maximum(t2 - s.slack.blur / np.sqrt(np.where(s.B > 0, s.B, np.inf)), 1 / _HUGE)
    terms = [(s.L, linear, t1), (s.B, remainder, t2), (drift, remainder, _WIDER * t1)]
    tails = [np.where(scale > 0, tail(t), -np.inf) for scale, tail, t in terms]
    return np.logaddexp.reduce(tails)


def lipschitz(s: Sigmoidal, k: float, eps: float, family: str) -> float:
    if not s.A.any():
        return -math.inf
    return math.log(len(s.A)) + float(_chernoff(k, _tolerance(eps, s.A.max())))


def second_order(s: Sigmoidal, k: float, eps: float, family: str) -> float:
    if s.B is None:
        raise ValueError("second_order needs every activation's curvature, a bound on |f″|")
    two = np.full(len(s.A), 2.0)
    log_M = math.log(s.hidden)
    tails = (lambda t: _chernoff(k, t)), (lambda t: log_M + _chernoff(k, t))
    return float(logsumexp(_two_terms(s, k, eps, *tails, (two, two, log_M))))


def _anywhere(s: Sigmoidal, k: float, eps: float, family: str) -> np.ndarray:
    """The least bound for each point and output, from constants that hold everywhere."""
    eps -= s.slack.floor
    unrounded = eps / (1 + s.slack.growth)
    t = _tolerance(unrounded, s.A)
    cells = np.where(
        (s.A > 0) & (unrounded < s.reach), _many_products(k, t, s.rho, family), -np.inf
    )
    if s.B is not None:
        r, rho = (s.r, s.rho) if family in EXACT else np.ones((2, len(t)))
        split = _two_terms(
            s,
            k,
            eps,
            lambda t: _one_product(k, t, r, family),
            lambda t: _many_products(k, t, rho, family),
            (1 + r * r, 1 + rho * rho, 2.0 if traits_of(family).is_gaussian else 0.0),
        )
        cells = np.minimum(cells, split)
    # Quadrature is slow, so it is tried only where the chi-square's own tail leaves room to gain.
    t = _tolerance(unrounded, s.A_mean)
    exponent = k * rates.h(t)
    hopeful = (cells > -exponent - np.log(10 + 10 * np.sqrt(exponent))) & (exponent < 1000)
    if family in EXACT and hopeful.any():
        cells[hopeful] = np.minimum(cells[hopeful], _convex_order(k, t[hopeful]))
    return cells


def _locally(local: LocalBound, k: float, eps: float, family: str, rounded: bool) -> np.ndarray:
    """The local bound for each point. A cheap model of the tails picks the point's level."""
    reach, r = local.errors[-1]
    sharp = family in EXACT
    exponents, tables = zip(*local.levels(k, sharp, rounded), strict=True)
    down, up, near = (np.stack(parts) for parts in zip(*tables, strict=True))
    once = np.exp(-np.array(exponents))[:, None]
    units = near[..., 0] * once + local.sides * once**2
    scale = np.maximum(reach, eps / _HUGE)
    left = np.maximum(eps - np.stack([down, up]), 0) / scale
    variance = 1 + r * r if sharp else 2
    model = np.exp(-np.minimum(k * left**2 / (2 * variance * (1 + 2 * left / 3)), 600))
    weight = 0.1 if traits_of(family).is_gaussian else 1
    level = np.argmin(units + weight * model.sum(axis=(0, 3)), axis=0)
    points = np.arange(len(level))
    left = np.maximum(left[:, level, points], 1 / _HUGE)
    tails = np.logaddexp(_one_side(k, left[0], -r, family), _one_side(k, left[1], r, family))
    with np.errstate(divide="ignore"):  # there may be no units
        capped = np.log(local.capped_sides * rounded) - k * rates.h(1.0)
        inner = np.logaddexp(np.log(units[level, points]), capped)
    return np.logaddexp(inner, logsumexp(tails, axis=1))


def best(s: Sigmoidal, k: float, eps: float, family: str) -> float:
    """The one bound that allows for `s.slack`, whose floor eps must exceed."""
    cells = _anywhere(s, k, eps, family)
    total = float(logsumexp(cells))
    # The local bound is slow. It cannot help where the linear terms alone leave no hope, or where
    # the total is already below all that its levels offer.
    if s.local is None or total < -200:
        return total
    if logsumexp(_one_product(k, _tolerance(eps, s.L), s.r, family)) >= 0:
        return total
    local = _locally(s.local, k, eps, family, rounded=s.slack is not EXACTLY)
    return float(logsumexp(np.minimum(local, logsumexp(cells.reshape(len(local), -1), axis=1))))


def radial_change(s: Radial, t: np.ndarray) -> np.ndarray:
    """For each point, the most that an output moves if squared distances keep within 1 ± t."""
    nearest = np.maximum(np.sqrt(s.a * np.maximum(1 - t[:, None], 0)) - s.blur, 0)
    farthest = np.sqrt(s.a * (1 + t[:, None])) + s.blur
    unit = np.exp(-s.a)
    changes = np.maximum(np.exp(-(nearest**2)) - unit, unit - np.exp(-(farthest**2)))
    return (changes @ s.v).max(axis=1)


def radial_tolerances(s: Radial, eps: float) -> np.ndarray:
    """For each point, a t at which `radial_change` is at most eps; about 0 if there is none."""
    low = np.full(len(s.a), -100.0)
    high = np.full(len(s.a), 100.0)
    for _ in range(32):
        middle = (low + high) / 2
        fits = radial_change(s, np.exp(middle)) <= eps
        low = np.where(fits, middle, low)
        high = np.where(fits, high, middle)
    return np.exp(low)


def radial(s: Radial, k: float, t: np.ndarray) -> float:
    return math.log(len(s.v)) + float(logsumexp(_chernoff(k, t)))
