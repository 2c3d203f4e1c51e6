"""Tails for sign, uniform and Achlioptas entries, by comparison. See docs/fast-proofs.md."""

import math

import numpy as np
from scipy.special import gammaln

from jlrp.bounds import rates
from jlrp.bounds._exact import log_partial_moment
from jlrp.projections._base import MAX_SIZE

_MARGIN = 2e-4  # in the logarithm, for the quadrature and for log Γ at k = 2³⁰


def _upper(k: int, eps: float, p: int) -> float:
    """log min over a of E(U − a)₊ᵖ/(eps − a)ᵖ, for U = χ²ₖ/k − 1."""
    overshoot = 2 * (1 + eps) / (k * eps)  # the best gap is about p times this
    gaps = np.minimum(p * overshoot * np.geomspace(0.3, 1.5, 60), eps)
    return float(np.min(log_partial_moment(k, eps - gaps, 1, p) - p * np.log(gaps)))


def _lower(k: int, eps: float) -> float:
    """log min over a of E(a − B)₊²/(a − t)², for B ~ Binomial(k, ⅓) and t = k(1 − eps)/3."""
    t = k * (1 - eps) / 3
    reach = min(40 / eps, 6 * math.sqrt(k)) + 4
    j = np.arange(max(0, math.floor(t - reach)), min(k, math.ceil(t + reach / 4)) + 1)
    log_p = gammaln(k + 1) - gammaln(j + 1) - gammaln(k - j + 1) + (k - j) * math.log(2)
    top = log_p.max()
    p = np.exp(np.maximum(log_p - top, -600))
    # Below the window the masses fall at least geometrically, by this ratio.
    ratio = 2 * j[0] / (k - j[0] + 1)
    beyond = p[0] * np.array([ratio, ratio / (1 - ratio), ratio * (1 + ratio) / (1 - ratio) ** 2])
    beyond /= 1 - ratio
    # The sums of p, (j − i)·p and (j − i)²·p over i ≤ j, each from the one before.
    s0 = beyond[0] + np.cumsum(p)
    s1 = beyond[1] + np.cumsum(s0) - s0
    s2 = beyond[2] + np.cumsum(2 * s1 + s0) - (2 * s1 + s0)
    part = np.arange(1, 9)[:, None] / 8
    above = j + part - t
    means = s2 + part * (2 * s1 + part * s0)
    best = np.min(means[above > 1e-3] / above[above > 1e-3] ** 2)
    return math.log(best) + top - k * math.log(3)


def log_strict_tail(k: int, eps: float, p: int) -> float:
    upper = -k * float(rates.h(eps))
    lower = -k * eps * eps / 4 if eps <= 1 else -math.inf
    if k <= MAX_SIZE and -700 < upper < -1e-3:
        upper = min(upper, _upper(k, eps, p) + _MARGIN)
        lower = min(lower, _lower(k, eps) + _MARGIN) if eps <= 1 else lower
    return float(np.logaddexp(upper, lower))
