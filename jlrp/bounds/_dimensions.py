"""How small k can be, for all pairs of n points."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jlrp import _checks
from jlrp.bounds import _rates, subgaussian
from jlrp.bounds._exact import exact_dimension, log_norm_tail
from jlrp.bounds._rounding import ROUNDING, complement
from jlrp.bounds._search import least_integer, least_positive

METHODS = ("best", "chernoff", "cubic", "dasgupta_gupta", "subgaussian", "chebyshev")
EXACT = ("gaussian", "orthogonal")
STRICT = (*EXACT, "rademacher", "achlioptas", "uniform")  # orthogonal inherits their bounds
PROVED = (*STRICT, "countsketch")
_UNPROVED = ("very_sparse", "sparse_jl", "srht", "fjlt")
_MARGIN = 1e-10  # in log probability, above the quadrature's error, so that it never lowers k
# An orthogonal map that drops fewer dimensions has a cliff at its largest ratio, scale²·d/k.
_STEEP = 100


class Guarantee(NamedTuple):
    """A dimension, the proved probability that every pair is kept within eps, and its grounds."""

    k: int
    probability: float
    scale: float  # to pass to `draw`
    basis: str
    assumes: str


def _check_family(family: str, d: int | None) -> int | None:
    """Refuse a family without constants, and return the d that its law depends on."""
    _checks.choice("family", family, PROVED + _UNPROVED)
    if family in _UNPROVED:
        raise ValueError(
            f"no constants are proved for {family}: check a draw on your own points with "
            f"jlrp.certify, or choose from {', '.join(PROVED)}"
        )
    return exact_dimension(family if family in EXACT else "gaussian", d)


def _log_pair_failure(k: int, eps: float, family: str, d: int | None, scale: float) -> float:
    """The best bound that we can prove on the chance of distorting one pair."""
    if d is not None and d - k < _STEEP and (eps := eps - ROUNDING) <= 0:
        return 0.0
    if family in EXACT:
        return float(log_norm_tail(k, eps, d, scale))
    chebyshev = math.log(2 / (k * eps * eps))
    if family not in STRICT:
        return chebyshev
    lower = -k * eps * eps / 4 if eps <= 1 else -math.inf
    return min(chebyshev, float(np.logaddexp(-k * _rates.h(eps), lower)))


def _log_pair_budget(n: int, delta: float) -> float:
    return math.log(_checks.number("delta", delta, 0, 1)) - math.log(n * (n - 1) // 2) - _MARGIN


def _closed_form(method: str, n: int, eps: float, delta: float) -> tuple[int, str]:
    if method == "chebyshev":
        k = math.ceil(n * (n - 1) / (Fraction(delta) * Fraction(eps) ** 2))
        return k, "Chebyshev's inequality"
    if method == "subgaussian":
        return subgaussian.min_dim(n, eps, delta), "Bernstein's inequality"
    cost, rate, basis = {
        "chernoff": (math.log(n * (n - 1)) - math.log(delta), _rates.h, "Chernoff's bound"),
        "cubic": (2 * math.log(n) - math.log(delta), _rates.g, "Chernoff's, cubic"),
        "dasgupta_gupta": (2 * math.log(n), _rates.g, "Chernoff's, cubic"),
    }[method]
    return math.ceil(cost / float(rate(eps)) * (1 + 1e-14)), basis


def guarantee(
    n: int,
    eps: float,
    delta: float = 0.05,
    *,
    family: str = "gaussian",
    d: int | None = None,
    method: str = "best",
    rescale: bool = False,
) -> Guarantee:
    """`min_dim`, with the probability that it delivers and what it assumes.

    >>> guarantee(1000, 0.2, method="dasgupta_gupta")[:2]
    (1595, 0.001)
    """
    n, d = _checks.size("n", n, low=2), _check_family(family, d)
    eps, delta = _checks.number("eps", eps, 1e-30, 1), _checks.number("delta", delta, 0, 1)
    _checks.choice("method", method, METHODS)
    budget = _log_pair_budget(n, delta)
    if d is not None and eps <= ROUNDING:
        raise ValueError(f"eps must exceed {ROUNDING:g}, which float32 adds even to an isometry")
    if family not in STRICT and method not in ("best", "chebyshev"):
        raise ValueError(f"only Chebyshev's bound is proved for {family}; see jlrp.certify")
    if rescale and (method != "best" or family not in EXACT):
        raise ValueError("rescale=True needs method='best' and family gaussian or orthogonal")

    def scale(k: int) -> float:
        return _best_scale(k, eps, d) if rescale else 1.0

    if method == "best" and family in STRICT:
        k = least_integer(lambda k: _log_pair_failure(k, eps, family, d, scale(k)) <= budget)
        if family not in EXACT:  # this is in rational numbers, so it needs no margin
            k = min(k, _closed_form("chebyshev", n, eps, delta)[0])
        basis = {"gaussian": "exact chi-square tail", "orthogonal": "exact Beta tail"}.get(
            family, "Chernoff or Chebyshev"
        )
    else:
        k, basis = _closed_form("chebyshev" if method == "best" else method, n, eps, delta)
    return Guarantee(
        k=min(k, d or k),  # an orthogonal map is an isometry at k = d
        probability=1 / n if method == "dasgupta_gupta" else complement(delta),
        scale=scale(k),
        basis=basis,
        assumes=(
            f"points fixed before the {family} map is drawn, at this scale; a union bound over the "
            "pairs; images in float32 or wider, of points not far closer to each other than to 0"
        ),
    )


def min_dim(
    n: int,
    eps: float,
    delta: float = 0.05,
    *,
    family: str = "gaussian",
    d: int | None = None,
    method: str = "best",
    rescale: bool = False,
) -> int:
    """A k at which all squared distances among n fixed points keep within a factor 1 ± eps.

    That holds with probability at least 1 − delta, except for "dasgupta_gupta". With
    h(t) = (t − log(1 + t))/2 and g(t) = t²/4 − t³/6, the methods are:

    - "best": the least k that we can prove for the family
    - "chernoff": log(n(n − 1)/delta)/h(eps)
    - "cubic": log(n²/delta)/g(eps)
    - "dasgupta_gupta": 2·log n/g(eps), as in scikit-learn; it proves success with only 1/n
    - "subgaussian": 100·log(n/√delta)/eps²
    - "chebyshev": n(n − 1)/(delta·eps²), the only one for countsketch

    Only the orthogonal family gains from d, and needs it; any other answer may exceed d.

    The points must be fixed before the map is drawn, with `scale=1`, or with
    `scale=best_scale(k, eps, ...)` if `rescale`. The promise is about the map. Computed images add
    their own rounding, about 10⁻⁶·‖x‖/‖x − y‖ in float32, so centre data that is far from 0.

    >>> min_dim(10**6, 0.1), min_dim(10**6, 0.1, family="orthogonal", d=1536)
    (11511, 1409)
    """
    return guarantee(n, eps, delta, family=family, d=d, method=method, rescale=rescale).k


def min_eps(
    n: int, k: int, delta: float = 0.05, *, family: str = "gaussian", d: int | None = None
) -> float:
    """The least eps that `min_dim` can prove at k, on the same assumptions and at scale 1.

    From 1 up, it only limits stretching. For an isometry it is the rounding of float32.
    """
    n, k, d = _checks.size("n", n, low=2), _checks.size("k", k), _check_family(family, d)
    budget = _log_pair_budget(n, delta)
    return least_positive(lambda eps: _log_pair_failure(k, eps, family, d, 1.0) <= budget)


def _best_scale(k: int, eps: float, d: int | None) -> float:
    if d is None:
        return math.sqrt(eps / math.atanh(eps))
    if k >= d:
        return 1.0
    # The density is equal at both ends of the window, unless it rises all the way to Beta = 1.
    log_rho = 2 * math.atanh(eps) * k / (d - k - 2) if d - k > 2 else math.inf
    inverse_lambda = 1 + eps + 2 * eps / math.expm1(min(log_rho, 700))
    if d - k < _STEEP and inverse_lambda < 1 + eps + ROUNDING:  # float32 would cross the cliff
        inverse_lambda = 1 + eps - ROUNDING * (1 + 1e-4)
    return math.sqrt(k / d * inverse_lambda)


def best_scale(k: int, eps: float, *, family: str = "gaussian", d: int | None = None) -> float:
    """The `scale` for `draw` that makes one pair least likely to leave 1 ± eps.

    The map is then biased. For the orthogonal family and eps < 1/2, no map chosen without seeing
    the data fails less often (Skorski, COLT 2021). Near k = d that best scale stretches most pairs
    by almost exactly 1 + eps, so it is lowered by 2·10⁻⁶. Only `min_dim(..., rescale=True)` holds
    for a rescaled map: `min_eps` and the bounds for networks do not.
    """
    eps = _checks.number("eps", eps, 0, 1)
    return _best_scale(_checks.size("k", k), eps, exact_dimension(family, d))
