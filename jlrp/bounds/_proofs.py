"""What is proved about each family: one row each."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jlrp.bounds import rates
from jlrp.bounds._exact import log_norm_tail
from jlrp.bounds._rounding import ROUNDING

# An orthogonal map that drops fewer dimensions has a cliff at its largest ratio, scale²·d/k.
STEEP = 100


class Case(NamedTuple):
    """A map and a tolerance. d is None if the family's law does not depend on it."""

    k: int
    eps: float
    d: int | None = None
    scale: float = 1.0


class Proof(NamedTuple):
    basis: str
    log_failure: Callable[[Case], float]  # the best bound on the chance of distorting one pair
    exact: bool = False  # that bound is the law itself
    strict: bool = False  # the bounds from the normal's mgf hold, and so those for networks
    needs_d: bool = False


def _exact(case: Case) -> float:
    k, eps, d, scale = case
    if d is not None and d - k < STEEP and (eps := eps - ROUNDING) <= 0:
        return 0.0
    return float(log_norm_tail(k, eps, d, scale))


def _chebyshev(case: Case) -> float:
    return math.log(2 / (case.k * case.eps**2))


def _strict(case: Case) -> float:
    lower = -case.k * case.eps**2 / 4 if case.eps <= 1 else -math.inf
    return min(_chebyshev(case), float(np.logaddexp(-case.k * rates.h(case.eps), lower)))


PROOFS = {
    "gaussian": Proof("exact chi-square tail", _exact, exact=True, strict=True),
    "orthogonal": Proof("exact Beta tail", _exact, exact=True, strict=True, needs_d=True),
    "rademacher": Proof("Chernoff or Chebyshev", _strict, strict=True),
    "achlioptas": Proof("Chernoff or Chebyshev", _strict, strict=True),
    "uniform": Proof("Chernoff or Chebyshev", _strict, strict=True),
    "countsketch": Proof("Chebyshev's inequality", _chebyshev),
}
EXACT = tuple(family for family, proof in PROOFS.items() if proof.exact)
STRICT = tuple(family for family, proof in PROOFS.items() if proof.strict)
