"""A grid of k in as few programs as its family allows."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jlrp import hardware
from jlrp.base import Static, pytree, static
from jlrp.engine._batches import join, run_trials
from jlrp.engine._plan import Plan
from jlrp.projections import TABLE, Projection, cost_of, is_worth_storing, realise, stored_bytes

_MOST_NONZEROS = 2**16 - 1  # with a traced k, the square of this must fit 32 bits


@pytree
class Maps:
    """The maps of one program. Those to the increasing `ks` are the leading rows of `draw`'s."""

    spec: Projection
    ks: tuple[int, ...] = static()
    height: Array | None = None  # the real k, if the maps are padded with rows of zeros

    def draw(self, key: Array) -> Projection:
        return realise(key, self.spec, self.height)


# kernel(keys, maps, data) gives a pytree of arrays of shape (len(keys), len(maps.ks), ...).
GridKernel = Callable[[Array, Maps, PyTree], PyTree]


def buckets(ks: Sequence[int], ratio: float) -> list[tuple[int, ...]]:
    """Increasing ks, in the fewest runs whose ends differ by less than `ratio`."""
    found: list[tuple[int, ...]] = []
    for k in reversed(ks):
        joins = bool(found) and k * ratio > found[0][-1]
        found[:joins] = [(k, *found[0]) if joins else (k,)]
    return found


def _groups(plan: Plan, d: int, ratio: float) -> Iterator[tuple[int, ...]]:
    row = TABLE[plan.family]

    def kind(k: int) -> object:
        if row.nests(d, k):
            return "nested"
        spec = plan.spec(d, k)
        few = row.cost(spec).nonzero <= _MOST_NONZEROS
        return spec.options if row.shorten and few and is_worth_storing(spec) else k

    for name, group in itertools.groupby(plan.ks, kind):
        yield from buckets(list(group), math.inf if name == "nested" else ratio)


def _over_grid(keys: Array, work: tuple[Static[GridKernel], Maps, PyTree]) -> PyTree:
    kernel, maps, data = work
    if maps.height is None:
        return kernel.value(keys, maps, data)
    found = lax.map(lambda k: kernel.value(keys, Maps(maps.spec, maps.ks, k), data), maps.height)
    return jax.tree.map(lambda cells: cells[:, :, 0].swapaxes(0, 1), found)


def _map_bytes(spec: Projection, rows: int) -> int:
    """The map, the images and their copies, and a block of a structured map's work."""
    cost = cost_of(spec)
    block = 0 if cost.dense == spec.k * spec.d else min(rows * cost.dense, hardware.current().chunk)
    return 2 * stored_bytes(spec) * is_worth_storing(spec) + 12 * int(rows * spec.k + block)


def run_grid(
    kernel: GridKernel,
    key: Array,
    data: PyTree,
    plan: Plan,
    *,
    d: int,
    rows: int,
    extra_bytes: int = 0,
    ratio: float = 4,
) -> PyTree:
    """The kernel's cells at increasing ks: all at once if the family is nested.

    Otherwise ks that differ by less than `ratio` share a program. A first guess at a trial's
    memory comes from the `rows` that it projects, and the `extra_bytes` that it needs besides.
    """
    parts = []
    for ks in _groups(plan, d, ratio):
        hardware.require_memory(12 * rows * ks[-1], f"{plan.family} at k = {ks[-1]:,}")
        spec = plan.spec(d, ks[-1])
        whole = len(ks) == 1 or TABLE[plan.family].nests(d, spec.k)
        maps = (
            Maps(spec, ks) if whole else Maps(spec, ks[-1:], jax.device_put(np.array(ks, np.int32)))
        )
        needed = _map_bytes(spec, rows) + extra_bytes
        parts.append(run_trials(_over_grid, key, (Static(kernel), maps, data), plan, needed))
    return join(parts, axis=1)
