"""Searching for a small map that is known to work on given points."""

import itertools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jlrp._backend.devices import precision_for
from jlrp._backend.meshes import off_mesh
from jlrp._core import checks, terminal
from jlrp._core.conversion import as_points
from jlrp._core.rows import dtypes, on_host
from jlrp._core.types import HostMatrix, Option, Points
from jlrp._engine.measurement import Measurement, evaluate
from jlrp._engine.plan import Plan
from jlrp.bounds._dimensions import min_dim
from jlrp.bounds._numerics import ROUNDING, round_up
from jlrp.measure._distortion import Distortion, measure_pairs, worst_distortions
from jlrp.measure._fitted import fitted_maps
from jlrp.measure._pairs import Pairs, prepare_pairs
from jlrp.projections._base import MAX_SIZE, Family, Projection
from jlrp.projections._families import FITTED, draw_from_spec, least_k

METHODS = ("random", *FITTED)


class CertificationError(ValueError):
    """`certify` found no map with k < d. `network.NotCertified` is one of these too.

    Args:
        message: What was tried.
        projection: The best map that was tried, if any. It is kept as an attribute.
        best_eps: The worst distortion of that map. It is kept as an attribute.
    """

    def __init__(
        self, message: str, projection: Projection | None = None, best_eps: float = np.inf
    ) -> None:
        super().__init__(message)
        self.projection = projection
        self.best_eps = best_eps


def _grid(low: int, high: int, count: int) -> tuple[int, ...]:
    """At most `count` evenly spaced ks from `high` down towards `low`, in increasing order."""
    return tuple(range(high, low, -max(1, -(-(high - low) // count))))[::-1]


def _random_maps(
    key: Array, pairs: Pairs, n: int, eps: float, plan: Plan, report: Callable[[], None]
) -> Iterator[Projection]:
    """The draws that passed on finer and finer grids of k, smallest first; then the best one."""
    d = pairs.d
    measurement = Measurement(d, n, lambda: Partial(worst_distortions, pairs))
    seen: dict[tuple[int, int], float] = {}
    floor = least_k(plan.family, plan.options) - 1
    count = 3 if plan.traits.nest(d, d - 1) is None else 20  # without nesting, each k is paid for

    def least_passing(low: int, high: int) -> int | None:
        ks = _grid(max(low, floor), high, count)
        worst = evaluate(key, measurement, plan.at(ks))["worst"]
        report()
        seen.update({(k, t): worst[t, at] for at, k in enumerate(ks) for t in plan.trials})
        return min((k for (k, _), value in seen.items() if value <= eps), default=None)

    # Start where a Gaussian map works half of the time: with a huge d, there is no need to go on.
    top = min(d - 1, max(floor + 1, min_dim(n, eps, 0.5)))
    while (best := least_passing(0, top)) is None and top < d - 1:
        top = min(d - 1, 4 * top)
    spacing = top // count
    while best is not None and best > floor + 1 and spacing > best // 40:
        span = (2 if count > 3 else 1) * spacing
        best = least_passing(best - span - 1, best - 1)
        spacing = span // count

    passing = sorted(cell for cell, value in seen.items() if value <= eps)
    for k, t in [*passing, min(seen, key=seen.__getitem__)]:
        yield draw_from_spec(jax.random.fold_in(key, t), plan.spec(d, k))


@off_mesh
def certify(
    key: Array,
    X: Points,
    eps: float,
    *,
    family: str | Family = "orthogonal",
    draws: int = 24,
    method: str = "random",
    progress: terminal.Shown | None = None,
    **options: Option,
) -> tuple[Projection, Distortion]:
    """Search for a small map that keeps every squared distance among the rows of X within 1 ± eps.

    The winner is checked on every pair in float64. This is a fact about these points. It promises
    nothing for others, and the more a map is fitted, the worse it does on them. Measure that with
    `pair_failure_rate`.

    Args:
        key: A PRNG key, such as `jax.random.key(0)`.
        X: The points, as the rows of an (n, d) matrix, dense or sparse.
        eps: The relative error allowed in squared distances, in (0, 1).
        family: The family that the method "random" draws from. Defaults to "orthogonal".
        draws: The number of random maps to try at each k. Defaults to 24.
        method: "random" tries maps of the family, on finer and finer grids of k. "principal" keeps
            the leading principal directions, and projects the rest at random. "descent" starts
            there, and moves every entry to bring the worst pairs in. It is the slowest, and gives
            the least k. Defaults to "random".
        progress: Whether to show progress on stderr, or a function to call with the steps done and
            an estimate of their total. By default nothing is shown.
        **options: The family's options, as for `draw`.

    Returns:
        The map, whose k is below d, and its `Distortion`.

    Raises:
        CertificationError: If no map below d passes. It holds the best one that was tried.

    Examples:
        >>> import jax, jlrp
        >>> X = jlrp.data.synthetic().dense(20)
        >>> S, found = jlrp.certify(jax.random.key(0), X, 0.5, family="gaussian", draws=4)
        >>> S.k < 256 and bool(found.worst <= 0.5)
        True
    """
    rows = on_host(as_points(X, least=2))
    eps = checks.number("eps", eps, 0, 1)
    plan = Plan.checked([MAX_SIZE], checks.size("draws", draws), family, options, None)
    checks.choice("method", method, METHODS)
    checks.size("d, the number of columns of X,", rows.shape[1], low=2)
    with terminal.progress("steps", shown=progress or False) as advance:
        return _search(key, rows, eps, plan, method, advance)


def _search(
    key: Array, rows: HostMatrix, eps: float, plan: Plan, method: str, advance: terminal.Advance
) -> tuple[Projection, Distortion]:
    n, d = rows.shape
    draws = len(plan.trials)
    steps = itertools.count(1)
    expected = {"random": 3, "principal": 9, "descent": 11}[method]

    def report(last: bool = False) -> None:
        done = next(steps)
        advance(done, done if last else max(expected, done + 1))

    if method == "random":
        maps = _random_maps(key, prepare_pairs(rows), n, eps, plan, report)
    elif plan.traits.is_haar:  # the default
        maps = fitted_maps(key, rows, prepare_pairs(rows), eps, method, draws, report)
    else:
        raise ValueError(f"method {method!r} makes a dense map of its own, so it takes no family")
    exact = prepare_pairs(rows, wide=True)
    for S in maps:
        with precision_for(exact):
            distortion = jax.device_get(measure_pairs(exact.beside(S), exact))
        if (worst := float(distortion.worst)) <= eps - ROUNDING:  # float32 must not undo it
            report(last=True)
            return S, Distortion(*(jnp.asarray(x, dtypes("X", rows.dtype)[1]) for x in distortion))
    tried = f"none of {draws} {plan.family.name} maps" if method == "random" else f"no {method} map"
    raise CertificationError(
        f"{tried} with k < d = {d} keeps these points within eps = {eps}; "
        f"the best eps found is {round_up(worst + ROUNDING):g}, at k = {S.k}",
        S,
        worst,
    )
