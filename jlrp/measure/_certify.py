"""Searching for a small map that is known to work on given points."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jlrp.base import Option, Points, checks, dtypes
from jlrp.bounds import ROUNDING, min_dim, round_up
from jlrp.engine import Plan
from jlrp.measure._distortion import Distortion, measure
from jlrp.measure._nested import worst_distortions
from jlrp.measure._prepare import prepare
from jlrp.projections import TABLE, Projection, realise, specify


class CertificationError(ValueError):
    """No map below d was found. `projection` is the best one tried, and `best_eps` its eps."""

    def __init__(self, message: str, projection: Any = None, best_eps: float = np.inf) -> None:
        super().__init__(message)
        self.projection, self.best_eps = projection, best_eps


def _grid(low: int, high: int, count: int) -> tuple[int, ...]:
    """At most `count` evenly spaced ks from `high` down towards `low`, in increasing order."""
    return tuple(range(high, low, -max(1, -(-(high - low) // count))))[::-1]


def certify(
    key: Array,
    X: Points,
    eps: float,
    *,
    family: str = "orthogonal",
    draws: int = 24,
    **options: Option,
) -> tuple[Projection, Distortion]:
    """A map with k < d that keeps every squared distance among the rows of X within 1 ± eps.

    The search tries `draws` maps on finer and finer grids of k, and the winner is checked on every
    pair in float64. This is a fact about these points: it promises nothing for others. Raises
    `CertificationError`, with the best eps found, if no map below d passes.
    """
    rows, draws = checks.points(X, least=2), checks.size("draws", draws)
    eps = checks.number("eps", eps, 0, 1)
    checks.choice("family", family, TABLE)
    n, d = rows.shape[0], checks.size("d, the number of columns of X,", rows.shape[1], low=2)
    pairs, seen = prepare(rows), {}
    floor = int(options.get("nonzeros", 1)) - 1
    count = 20 if TABLE[family].nests(d, d - 1) else 3  # other families pay for each k separately

    def least_passing(low: int, high: int) -> int | None:
        ks = _grid(max(low, floor), high, count)
        with pairs.precision():
            worst = worst_distortions(key, pairs, Plan(ks, range(draws), family, options))
        seen.update({(k, t): worst[t, at] for at, k in enumerate(ks) for t in range(draws)})
        return min((k for (k, _), value in seen.items() if value <= eps), default=None)

    # Start where a Gaussian map works half of the time: with a huge d, there is no need to go on.
    top = min(d - 1, max(floor + 1, min_dim(n, eps, 0.5)))
    while (best := least_passing(0, top)) is None and top < d - 1:
        top = min(d - 1, 4 * top)
    spacing = top // count
    while best is not None and best > floor + 1 and spacing > best // 40:
        span = (2 if count > 3 else 1) * spacing
        best, spacing = least_passing(best - span - 1, best - 1), span // count

    dtype, exact = dtypes("X", rows.dtype)[1], prepare(rows, wide=True)
    passing = sorted(cell for cell, value in seen.items() if value <= eps)
    for k, t in [*passing, min(seen, key=seen.__getitem__)]:
        S = realise(jax.random.fold_in(key, t), specify(family, d, k, options))
        with exact.precision():
            found = measure(S, exact)
            if (worst := float(found.worst)) <= eps - ROUNDING:  # float32 must not undo it
                return S, Distortion(*(value.astype(dtype) for value in found))
    raise CertificationError(
        f"none of {draws} {family} maps with k < d = {d} keeps these points within eps = {eps}; "
        f"the best eps found is {round_up(worst + ROUNDING):g}, at k = {S.k}",
        S,
        worst,
    )
