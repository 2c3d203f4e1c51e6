"""How small k can be, for every vector of a subspace. docs/proofs.md derives these bounds."""

import functools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.special import betaln, ndtr

from jlrp._core import checks
from jlrp._core.types import Option
from jlrp.bounds._arrays import entrywise
from jlrp.bounds._dimensions import Law
from jlrp.bounds._eigenvalues import MOST_DIMENSIONS, spectrum_tail
from jlrp.bounds._numerics import ROUNDING, bisect, first_integer, least_near
from jlrp.bounds._proofs import PROOFS, STEEP
from jlrp.bounds._sparse_moments import subspace_tail
from jlrp.projections._base import MAX_SIZE, Family
from jlrp.projections._families import least_k, specify, traits_of
from jlrp.projections._hadamard import padded

_SQUARED_SINES = (0.08, 0.05, 0.02, 0.005)  # a smaller r suits a smaller angle
_SLACK = 1 - 1e-9  # of delta, for the rounding of a formula
_MOST_POWER = 13  # of two: fewer non-zeros than that are worth advising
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


def _nonzeros(law: Law, k: int) -> int:
    """In each column of a map that hashes columns to rows."""
    return int(specify(law.family, 1, k, law.options).cost.nonzero)


def _sampled(k: int, r: int, eps: float, d: int) -> float:
    """Of a Hadamard map: no row of the transformed basis is long, and k of them are sampled."""
    rows = padded(d)
    longest = np.minimum(r + np.geomspace(1, 4 * r + 4000, 1000), rows)  # squared, times `rows`
    log_long = math.log(rows) - (longest - r - r * np.log(longest / r)) / 2
    chances = np.where(longest < rows, np.exp(np.minimum(log_long, 0)), 0)
    ties = math.exp(rows / 2**30)  # among the 30-bit priorities that pick the sample
    for move in (eps, -eps):
        chances += ties * r * np.exp(-k * ((1 + move) * math.log1p(move) - move) / longest)
    return float(chances.min())


def _by_one_vector(law: Law, r: int, eps: float, squared_sine: float) -> Failure:
    """A random vector of the subspace may fall within this angle of its worst one."""
    if r == 1:
        return lambda k: math.exp(min(0, law.log_failure(k, eps)))
    # That chance is at least the first term of its series.
    a = (r - 1) / 2
    log_near = (
        a * math.log(squared_sine) + math.log1p(-squared_sine) / 2 - math.log(a) - betaln(a, 0.5)
    )
    narrower = eps * (1 - 2 * squared_sine)
    return lambda k: math.exp(min(0, law.log_failure(k, narrower) - log_near))


def _exact(k: int, r: int, eps: float, d: int | None) -> float:
    is_steep = d is not None and d - k - r < STEEP
    room = eps - ROUNDING * is_steep
    return spectrum_tail(k, r, 1 - room, 1 + room, d)


def _bounds(law: Law, r: int, eps: float) -> Iterator[Failure]:
    """All that are proved for this family."""
    traits = traits_of(law.family)
    if traits.is_gaussian:
        yield lambda k: _gaussian(k, r, eps)
    if traits.is_haar:
        yield lambda k: _orthogonal(k, r, eps)
    if traits.samples_rotation and (d := law.d) is not None:
        yield lambda k: _sampled(k, r, eps, d)
    if traits.hashes_columns:
        yield lambda k: subspace_tail(k, _nonzeros(law, k), r, eps)
    elif PROOFS[law.family].strict:
        yield lambda k: (r * r + r) / (k * eps**2)
    for squared_sine in _SQUARED_SINES[: 1 if r == 1 else None]:
        yield _by_one_vector(law, r, eps, squared_sine)


def _least_exact(r: int, eps: float, delta: float, d: int | None, most: int) -> int | None:
    """Each k is costly to try, so the search interpolates, from where the spectrum just fits."""

    @functools.cache
    def excess(k: int) -> float:
        return -1.0 if k > most else math.log(_exact(k, r, eps, d) / (_SLACK * delta))

    edge = r / (math.sqrt(1 + eps) - 1) ** 2
    guess = min(most, edge / (1 + edge / (d or math.inf)))
    near = math.ceil(least_near(lambda k: excess(math.ceil(k)), guess))
    k = bisect(lambda k: excess(k) <= 0, int(near * (1 - 2e-6)) - 1, near)
    return k if k <= most else None


def _least_proved(law: Law, r: int, eps: float, delta: float) -> int | None:
    best = law.isometric_k()
    least = max(r, least_k(law.family, law.options))
    for failure in _bounds(law, r, eps):

        def holds(k: int, failure: Failure = failure) -> bool:
            return failure(k) <= _SLACK * delta

        if best is None:
            best = first_integer(holds, min(least, MAX_SIZE), MAX_SIZE, 8)
        elif best > least and holds(best - 1):
            best = bisect(holds, least - 1, best - 1)
    if PROOFS[law.family].exact and 1 < r <= MOST_DIMENSIONS:
        return _least_exact(r, eps, delta, law.d, best or MAX_SIZE) or best
    return best


def _more_nonzeros(law: Law, r: int, eps: float, delta: float, k: int | None) -> str:
    """The fewest non-zeros, as a power of two, that come within twice the least k of any.

    Nothing is said unless that would cut the k to a quarter.
    """
    if not traits_of(law.family).hashes_columns:
        return ""
    counts = (2**power for power in range(_nonzeros(law, k or MAX_SIZE).bit_length(), _MOST_POWER))
    ks = {s: _least_proved(Law("sparse_jl", None, {"nonzeros": s}), r, eps, delta) for s in counts}
    proved = {
        count: dim for count, dim in ks.items() if dim is not None and 4 * dim <= (k or math.inf)
    }
    if not proved:
        return ""
    enough = min(count for count, dim in proved.items() if dim <= 2 * min(proved.values()))
    return f". sparse_jl with nonzeros={enough} would bring it down to {proved[enough]:,}"


def _advice(law: Law, r: int, eps: float, delta: float) -> str:
    """For a family whose bound is far from sharp."""
    is_sharp = PROOFS[law.family].exact
    k = None if is_sharp else _least_proved(Law("gaussian", None, {}), r, eps, delta)
    if k is None:
        return ""
    return (
        f". On most subspaces it needs about the Gaussian k, which is {k:,}. That is only a "
        "prediction, which subspace_distortion can check for your own map and data"
    )


@entrywise(int)
def subspace_dim(
    r: Any,
    eps: Any,
    delta: Any = 0.05,
    family: str | Family = "gaussian",
    d: Any = None,
    **options: Option,
) -> int:
    """A proved k at which every vector of a fixed r-dimensional subspace keeps its squared norm.

    This is how many rows a sketch must keep, as for least squares on r − 1 columns. `min_dim` is
    for finitely many points, and gives too small a k for a subspace. The subspace must be fixed
    before the map is drawn, at scale 1.

    For the gaussian and orthogonal families this is the least such k, from the exact law. Above
    r = 300, or below about delta = 10⁻³⁰, it comes from a bound instead. For the other families it
    can be far more than they need. A warning says so if it is not below d, or if sparse_jl would
    need under a quarter as many rows with more `nonzeros`.

    Args:
        r: The dimension of the subspace.
        eps: The relative error allowed in squared norms, in (0, 1).
        delta: The probability of failure allowed. Defaults to 0.05.
        family: Any built-in family but very_sparse. Defaults to "gaussian".
        d: The input dimension, which the orthogonal and Hadamard families need.
        **options: The family's options, as for `draw`.

    Returns:
        A k at which all squared norms keep within a factor 1 ± eps, with probability 1 − delta.
        It is an array if the numbers are arrays.

    Raises:
        ValueError: If nothing is proved for the family, or for any k that can be drawn.

    Examples:
        >>> subspace_dim(34, 0.5), subspace_dim(34, 0.5, family="sparse_jl")
        (728, 3483)
    """
    law = Law.checked(family, d, options)
    r = checks.size("r", r, high=math.inf if d is None else d)
    eps = checks.number("eps", eps, 2 * ROUNDING, 1)
    delta = checks.number("delta", delta, 0, 1)
    k = _least_proved(law, r, eps, delta)
    if k is None:
        start = f"no k up to {MAX_SIZE:,} is proved for {law.family} on {r:,} dimensions"
        more = _more_nonzeros(law, r, eps, delta, k)
        raise ValueError(start + more + _advice(law, r, eps, delta))
    start = f"the proved k for {law.family} is {k:,}"
    if d is not None and k >= d:
        advice = _more_nonzeros(law, r, eps, delta, k) + _advice(law, r, eps, delta)
        warnings.warn(f"{start}, which is not below d = {d:,}{advice}", stacklevel=3)
    elif "nonzeros" in traits_of(law.family).defaults(1, 1) and (
        more := _more_nonzeros(law, r, eps, delta, k)
    ):
        warnings.warn(start + more, stacklevel=3)
    return k


@entrywise(float)
def subspace_interval(k: Any, r: Any, delta: Any = 0.05, *, d: Any = None) -> tuple[float, float]:
    """Proved limits on the squared singular values of a map on a fixed r-dimensional subspace.

    Each limit comes from the exact law, and fails with probability delta/2. The condition number of
    a sketched orthonormal basis is then at most √(high/low), with probability 1 − delta.

    Args:
        k: The target dimension, above r.
        r: The dimension of the subspace, up to 300.
        delta: The probability of failure allowed. Defaults to 0.05.
        d: The input dimension of an orthogonal map, above k. By default the map is Gaussian.

    Returns:
        The pair (low, high), for a map of scale 1. They are arrays if the numbers are arrays.

    Raises:
        ValueError: If a number is out of range, or the law cannot be computed at so small a delta.

    Examples:
        >>> [round(limit, 2) for limit in subspace_interval(728, 34)]
        [0.6, 1.51]
    """
    r = checks.size("r", r, high=MOST_DIMENSIONS)
    k = checks.size("k", k, low=r + 1, high=MAX_SIZE)
    d = None if d is None else checks.size("d", d, low=k + 1)
    budget = math.log(_SLACK * checks.number("delta", delta, 0, 1) / 2)

    def excess(low: float, high: float) -> float:
        return math.log(spectrum_tail(k, r, low, high, d)) - budget

    # The searches are over the gap from 1, so that their six digits are digits of that gap.
    guess = 2 * math.sqrt(r / k)
    down = least_near(lambda gap: excess(1 / (1 + gap), math.inf), guess)
    up = least_near(lambda gap: excess(0, 1 + gap), guess)
    if math.isinf(down + up):
        raise ValueError(f"the exact law cannot be computed for delta = {delta:g} at these sizes")
    return max(0.0, 1 / (1 + down) - ROUNDING), 1 + up + ROUNDING
