"""How small k can be, for every vector of a subspace. docs/proofs.md derives these bounds."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import ndtr

from jlrp._core import checks
from jlrp._core.types import Option
from jlrp.bounds._dimensions import Law
from jlrp.bounds._numerics import ROUNDING, first_integer
from jlrp.bounds._proofs import PROOFS, collision_chance
from jlrp.projections._base import MAX_SIZE, Family
from jlrp.projections._families import least_k, specify, traits_of

_RADIUS = 1 / 16  # of the net; no other does more than 1% better
_SLACK = 1 - 1e-9  # of delta, for the rounding of a formula
Failure = Callable[[int], float]  # a bound on the chance of failure at k


def _room(k: int, r: int, eps: float) -> tuple[float, float]:
    """How far the largest and the least singular value of a normal k × r matrix may stray."""
    return (
        math.sqrt(k) * eps / (math.sqrt(1 + eps) + 1) - math.sqrt(r),
        math.sqrt(k) * eps / (math.sqrt(1 - eps) + 1) - math.sqrt(r),
    )


def _gaussian(k: int, r: int, eps: float) -> float:
    return sum(math.exp(-(max(t, 0) ** 2) / 2) for t in _room(k, r, eps))


def _orthogonal(k: int, r: int, eps: float) -> float:
    """The Gaussian tails, integrated, bound a convex function of each extreme eigenvalue."""
    total = 0.0
    for sign, room in zip((1, -1), _room(k, r, eps), strict=True):
        if room <= 0:
            return 1.0
        t = room * np.linspace(0, 0.999, 1000)
        edge = 1 + sign * math.sqrt(r / k)
        slope = max(sign, 0) * np.exp(-t * t / 2) / math.sqrt(k)
        excess = 2 * (edge * math.sqrt(2 * math.pi) * ndtr(-t) + slope) / math.sqrt(k)
        gap = (room - t) / math.sqrt(k) * (2 * edge + sign * (room + t) / math.sqrt(k))
        total += np.min(excess / gap)
    return total


def _collisions(law: Law, k: int) -> float:
    """The p for which E‖UᵀSᵀSU − I‖² ≤ p(r² + r), for a map that hashes columns to rows."""
    bands = int(specify(law.family, 1, k, law.options).cost.nonzero)
    rows, taller = divmod(k, bands)
    chances = (bands - taller) * collision_chance(rows) + taller * collision_chance(rows + 1)
    return float(chances / bands**2)


def _bounds(law: Law, r: int, eps: float) -> Iterator[Failure]:
    """All that are proved for this family."""
    traits = traits_of(law.family)
    if traits.is_gaussian:
        yield lambda k: _gaussian(k, r, eps)
    if traits.is_haar:
        yield lambda k: _orthogonal(k, r, eps)
    if traits.hashes_columns:
        yield lambda k: _collisions(law, k) * (r * r + r) / eps**2
    elif PROOFS[law.family].strict:
        yield lambda k: (r * r + r) / (k * eps**2)
    # On a line the net is one point, and nothing is lost.
    log_points, narrower = (
        (0.0, eps) if r == 1 else (r * math.log1p(2 / _RADIUS), eps * (1 - 2 * _RADIUS))
    )
    yield lambda k: math.exp(min(0, log_points + law.log_failure(k, narrower)))


def subspace_dim(
    r: int,
    eps: float,
    delta: float = 0.05,
    family: str | Family = "gaussian",
    d: int | None = None,
    **options: Option,
) -> int:
    """A proved k at which every vector of a fixed r-dimensional subspace keeps its squared norm.

    This is how many rows a sketch must keep, as for least squares on r − 1 columns. `min_dim` is
    for finitely many points, and gives too small a k for a subspace. The subspace must be fixed
    before the map is drawn, at scale 1.

    Args:
        r: The dimension of the subspace.
        eps: The relative error allowed in squared norms, in (0, 1).
        delta: The probability of failure allowed. Defaults to 0.05.
        family: Any built-in family but very_sparse. The bound is sharpest for the Gaussian.
            Defaults to "gaussian".
        d: The input dimension, which the orthogonal and Hadamard families need.
        **options: The family's options, as for `draw`.

    Returns:
        A k at which all squared norms keep within a factor 1 ± eps, with probability 1 − delta.

    Raises:
        ValueError: If nothing is proved for the family, or for any k that can be drawn.

    Examples:
        >>> subspace_dim(34, 0.5)
        1357
    """
    law = Law.checked(family, d, options)
    r = checks.size("r", r, high=math.inf if d is None else d)
    eps = checks.number("eps", eps, 2 * ROUNDING, 1)
    budget = _SLACK * checks.number("delta", delta, 0, 1)
    best = law.isometric_k()
    least = max(r, least_k(law.family, law.options))

    def first_k(failure: Callable[[int], float], most: int) -> int | None:
        return first_integer(lambda k: failure(k) <= budget, min(least, most), most, 8)

    for failure in _bounds(law, r, eps):
        best = first_k(failure, best or MAX_SIZE) or best
    if best is None:
        raise ValueError(f"no k up to {MAX_SIZE:,} is proved for {law.family} on {r:,} dimensions")
    return best
