"""What is proved about each family: one row each."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

from jlrp.bounds._exact import log_norm_tail
from jlrp.bounds._hadamard import log_fjlt_tail, log_srht_tail
from jlrp.bounds._numerics import ROUNDING
from jlrp.bounds._sparse import log_sparse_tail
from jlrp.bounds._strict import log_strict_tail
from jlrp.projections._base import MAX_SIZE, Options

# An orthogonal map that drops fewer dimensions has a cliff at its largest ratio, scale²·d/k.
STEEP = 100


class Case(NamedTuple):
    """A map and a tolerance. d is None if the family's law does not depend on it."""

    k: int
    eps: float
    d: int | None = None
    scale: float = 1.0
    options: Options = ()


def _ideal_variance(k: int) -> Fraction:
    return Fraction(2, k)


def collision_chance(rows: int, columns: int = 2) -> Fraction:
    """That some columns all choose one row, when each takes 32 random bits modulo `rows`."""
    share, fuller = divmod(2**32, rows)
    ways = fuller * (share + 1) ** columns + (rows - fuller) * share**columns
    return Fraction(ways, 2 ** (32 * columns))


def _countsketch_variance(k: int) -> Fraction:
    if k > MAX_SIZE:  # no such map can be drawn
        return _ideal_variance(k)
    return 2 * collision_chance(k)


class Proof(NamedTuple):
    basis: str
    log_failure: Callable[[Case], float]  # the best bound on the chance of distorting one pair
    exact: bool = False  # that bound is the law itself
    strict: bool = False  # strictly sub-Gaussian: the bounds from the normal's mgf hold
    chebyshev: bool = True  # the variance is at most `variance(k)`
    variance: Callable[[int], Fraction] = _ideal_variance
    needs_d: bool = False
    drawable: bool = False  # the bound is worked out for a real map, so k is at most 2³⁰


def _exact(case: Case) -> float:
    k = case.k
    eps = case.eps
    d = case.d
    if d is not None and d - k < STEEP and (eps := eps - ROUNDING) <= 0:
        return 0.0
    return float(log_norm_tail(k, eps, d, case.scale))


def _chebyshev(case: Case) -> float:
    return math.log(2 / (case.k * case.eps**2))


def _countsketch(case: Case) -> float:
    return math.log(_countsketch_variance(case.k) / case.eps**2)


def _strict(p: int) -> Proof:
    def log_failure(case: Case) -> float:
        return min(_chebyshev(case), log_strict_tail(case.k, case.eps, p))

    return Proof("comparison with chi-square", log_failure, strict=True)


def _hadamard(tail: Callable[..., float], **fixed: int) -> Proof:
    def log_failure(case: Case) -> float:
        return tail(case.k, case.eps, case.d, **fixed, **dict(case.options))

    return Proof("moments", log_failure, chebyshev=False, needs_d=True, drawable=True)


def _sparse(case: Case) -> float:
    return log_sparse_tail(case.k, case.eps, **dict(case.options))


PROOFS = {
    "gaussian": Proof("exact chi-square tail", _exact, exact=True, strict=True),
    "orthogonal": Proof("exact Beta tail", _exact, exact=True, strict=True, needs_d=True),
    "rademacher": _strict(3),
    "achlioptas": _strict(5),
    "uniform": _strict(3),
    "srht2": _hadamard(log_srht_tail, rounds=2),
    "srht": _hadamard(log_srht_tail, rounds=1),
    "fjlt": _hadamard(log_fjlt_tail),
    "sparse_jl": Proof("mgf of a row", _sparse, chebyshev=False, drawable=True),
    "countsketch": Proof("Chebyshev's inequality", _countsketch, variance=_countsketch_variance),
}
EXACT = tuple(family for family, proof in PROOFS.items() if proof.exact)
STRICT = tuple(family for family, proof in PROOFS.items() if proof.strict)
