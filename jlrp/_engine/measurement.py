"""What a sweep measures, and the one function that measures it."""

import collections
import contextvars
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import PyTree

from jlrp._backend.devices import profile
from jlrp._backend.memory import require_memory
from jlrp._core import checks
from jlrp._engine.maps import LawGrid, Maps, check_family, is_traceable, map_groups
from jlrp._engine.plan import MAX_K, Plan
from jlrp._engine.trials import batched_for, concatenate, start_trials
from jlrp.projections._base import MapSpec
from jlrp.projections._families import draw_from_spec

Job = Callable[[], PyTree]  # it gives the cells of some ks
_COMPILED_AHEAD = 3


class Measurement(NamedTuple):
    """Something to measure in each cell, which is one trial at one k.

    A kernel takes the keys of some trials and a grid of k. It gives a pytree of arrays of shape
    (trials, ks, ...). It is a `Partial`, so that its data are arguments of the program and not
    constants. Each is made only if some k needs it, since preparing its data may take long.
    """

    d: int
    rows: int  # how many a trial projects, for a first guess at its memory
    from_maps: Callable[[], Partial]  # its grid is `Maps`
    from_law: Callable[[], Partial] | None = None  # if it sees only SᵀS; its grid is a `LawGrid`
    nests: bool = True  # the kernel takes several nested ks at once
    padding: float = 4  # it takes maps padded with rows of zeros, to under so many times k
    zero_at_isometry: tuple[str, ...] = ()  # results that are only rounding there
    working_bytes: int | None = None  # of a trial's own arrays, if those are less than the data
    has_user_code: bool = False
    is_compiled: bool = True  # or else the kernel is plain Python, and gets one trial at a time


class _Rehearsed(BaseException):
    """It ends a rehearsal, and passes through a user's `except Exception`."""


_is_rehearsal = contextvars.ContextVar("is_rehearsal", default=False)


def rehearse(sweep: Callable[[], object]) -> bool:
    """Call a sweep only as far as its arguments are checked. False if it ran to its end instead."""
    token = _is_rehearsal.set(True)
    try:
        sweep()
    except _Rehearsed:
        return True
    finally:
        _is_rehearsal.reset(token)
    return False


def _trial_bytes(kernel: Partial, measurement: Measurement, spec: MapSpec | None) -> int:
    """A first guess: copies of the data, the map, the images, and a block of a fast map's work."""
    whole = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(kernel))
    data = measurement.working_bytes or whole
    rows = measurement.rows
    if spec is None:
        return 3 * data + 1024
    is_dense = spec.cost.dense == spec.k * spec.d
    block = 0 if is_dense else min(rows * spec.cost.dense, profile().chunk)
    return data + 2 * spec.stored_bytes * spec.is_worth_storing + 12 * int(rows * spec.k + block)


def _with_grid(kernel: Partial, grid: Maps | LawGrid, keys: Array) -> PyTree:
    return kernel(keys, grid)


def _with_padded_maps(kernel: Partial, maps: Maps, heights: Array, keys: Array) -> PyTree:
    def at_height(k: Array) -> PyTree:
        return kernel(keys, dataclasses.replace(maps, ks=maps.ks[-1:], height=k))

    return jax.tree.map(lambda cells: cells[:, :, 0].swapaxes(0, 1), lax.map(at_height, heights))


def _each_trial(key: Array, plan: Plan) -> Iterator[tuple[Array, Plan]]:
    for t in plan.trials:
        yield jax.random.fold_in(key, t), dataclasses.replace(plan, trials=range(t, t + 1))


def _in_python(key: Array, kernel: Partial, maps: Maps, is_padded: bool, plan: Plan) -> PyTree:
    grids = (
        [dataclasses.replace(maps, ks=(k,), height=np.int32(k)) for k in maps.ks]
        if is_padded
        else [maps]
    )
    trials = (
        concatenate([kernel([own], grid) for grid in grids], 1) for own, _ in _each_trial(key, plan)
    )
    return concatenate(list(trials), 0)


def _by_maps(key: Array, measurement: Measurement, plan: Plan) -> Iterator[Job]:
    """A job for each group of ks that can share a program."""
    kernel = measurement.from_maps()
    is_users = plan.traits.build is None and plan.traits.uses_key

    def start(maps: Maps, is_padded: bool, plan: Plan) -> Job:
        if is_padded:
            task = Partial(_with_padded_maps, kernel, maps, np.array(maps.ks, np.int32))
        else:
            task = Partial(_with_grid, kernel, maps)
        guess = _trial_bytes(kernel, measurement, maps.spec)
        return start_trials(key, task, plan, guess, measurement.has_user_code or is_users)

    def with_maps_drawn_outside(maps: Maps) -> PyTree:
        with batched_for(1):
            trials = [
                start(maps.holding(draw_from_spec(own, maps.spec)), False, one)()
                for own, one in _each_trial(key, plan)
            ]
        return concatenate(trials, 0)

    for maps, is_padded in map_groups(plan, measurement.d, measurement.nests, measurement.padding):
        spec = maps.spec
        require_memory(
            12 * measurement.rows * spec.k, f"{spec.family.name} at k = {spec.k:,}", device=True
        )
        if not plan.traits.uses_key:
            maps = maps.holding(draw_from_spec(key, spec))
        if not measurement.is_compiled:
            yield functools.partial(_in_python, key, kernel, maps, is_padded, plan)
        elif is_users and not is_traceable(spec):
            yield functools.partial(with_maps_drawn_outside, maps)
        else:
            yield start(maps, is_padded, plan)


def _by_law(key: Array, measurement: Measurement, plan: Plan) -> Iterator[Job]:
    assert measurement.from_law is not None
    kernel = measurement.from_law()
    task = Partial(_with_grid, kernel, LawGrid.of(plan.ks))
    guess = _trial_bytes(kernel, measurement, None)
    yield start_trials(key, task, plan, guess, measurement.has_user_code)


def _finished(jobs: Iterable[Job]) -> Iterator[PyTree]:
    """Run the jobs in turn, while the programs of the next few compile."""
    waiting: collections.deque[Job] = collections.deque()
    for job in jobs:
        waiting.append(job)
        if len(waiting) > _COMPILED_AHEAD:
            yield waiting.popleft()()
    yield from (job() for job in waiting)


def evaluate(key: Array, measurement: Measurement, plan: Plan) -> PyTree:
    """The measurement in each of the plan's cells, as arrays of shape (trials, ks, ...).

    Each k takes the cheapest route that has the right law.
    """
    checks.key(key)
    d = measurement.d
    sees_only_gram = measurement.from_law is not None
    # From k = d on, every orthogonal map has the same SᵀS.
    asked = [min(k, d) if sees_only_gram and plan.traits.is_haar else k for k in plan.ks]
    ks = sorted(set(asked))
    last_matrix = MAX_K
    if sees_only_gram and plan.traits.is_gaussian:
        last_matrix = d if plan.sampling == "matrix" else 0
    near = plan.at(k for k in ks if k <= last_matrix)
    far = plan.at(k for k in ks if k > last_matrix)
    if plan.traits.build is None:
        check_family(near, d)
    if _is_rehearsal.get():
        raise _Rehearsed

    jobs = itertools.chain(
        _by_maps(key, measurement, near) if near.ks else (),
        _by_law(key, measurement, far) if far.ks else (),
    )
    parts = list(_finished(jobs))
    order = np.searchsorted(ks, asked)
    found = jax.tree.map(lambda cells: cells[:, order], concatenate(parts, 1))
    moves = np.array([not plan.traits.is_isometry(d, k) for k in asked])
    for name in measurement.zero_at_isometry:
        cells = found[name]
        found[name] = cells * moves.astype(cells.dtype).reshape(1, -1, *[1] * (cells.ndim - 2))
    return found
