"""Which ks to test. The calibration rows have no part in that, beyond their number."""

import math
from collections.abc import Iterable, Iterator

from jlrp._core import checks
from jlrp.network._shrink.evaluation import Evaluator, PairedCounts, Risk
from jlrp.network._shrink.examples import Examples
from jlrp.network._shrink.refits import Refits, largest_exact
from jlrp.network._shrink.sites import NamedLayer, Site
from jlrp.projections._base import Family
from jlrp.projections._families import least_k, specify

_LARGEST_MAP = 2**29  # bytes, among the ks that are tried by default
_CHEAP_K = 256  # up to this k, a fitted map is tried even if it saves no numbers
_CAUTION = 4  # a model is surer of its training rows, so fewer of their predictions change


def _largest_useful(site: Site, family: str | Family) -> int:
    rank = specify(family, site.d, least_k(family), {}).traits.rank
    if rank is None:
        return site.d - 1
    most = min(site.d - 1, max(rank, 1))
    if not isinstance(site, NamedLayer):
        return most
    # No key draws a fitted map again, so its own numbers count.
    outputs = len(site.weights)
    return min(most, max(site.d * outputs // (site.d + outputs), _CHEAP_K))


def default_ks(site: Site, family: str | Family, rows: int, fit: str) -> Iterator[int]:
    """The default ks, from the largest down, in steps that are longer where a fit is costly."""
    k = _largest_useful(site, family)
    while k >= least_k(family):
        if k <= 64 or specify(family, site.d, k, {}).stored_bytes <= _LARGEST_MAP:
            yield k
        steps = 3 if k > largest_exact(rows) else 4 if fit == "distil" else 8  # in an octave
        k = min(k - 1, round(k / 2 ** (1 / steps)))


def checked_ks(ks: Iterable[int], family: str | Family, d: int) -> list[int]:
    chosen = sorted({checks.size("k", k, high=d - 1) for k in checks.grid(ks)}, reverse=True)
    specify(family, d, chosen[-1], {})
    return chosen


def _octaves(ks: list[int]) -> list[int]:
    kept = ks[:1]
    for k in ks:
        if k <= 0.52 * kept[-1]:
            kept.append(k)
    return kept


def thinned(
    ks: list[int],
    site: Site,
    refits: Refits,
    fitting: Examples,
    risk: Risk,
    rate: float,
    rows: int,
) -> list[int]:
    """The ks, with only one k in each octave that is far above where so many rows would fail.

    That is judged from a pilot run on fitting rows. If it misleads, k is too large, but no less
    certain.
    """
    octaves = _octaves([k for k in ks if k <= refits.largest_exact])
    if len(octaves) < 3:
        return ks
    batches = site.batches(fitting[:: math.ceil(len(fitting) / rows)])
    pilot = Evaluator(site.predictor(site.model), batches, risk.rule, name="fit_to")
    safe = ks[0]
    for refit in refits.each(octaves):
        changes = pilot.losses(site.predictor(site.behind(refit.S, refit.weights))).mean() * rows
        if not risk.passes(PairedCounts(min(rows, math.ceil(_CAUTION * changes)), 0, rows), rate):
            break
        safe = refit.k
    return [k for k in ks if k <= safe or k == ks[0] or k in octaves]
