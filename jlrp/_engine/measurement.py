"""What a sweep measures, and the one function that measures it."""

import collections
import dataclasses
import functools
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
from jlrp._engine.programs import Task, batched_for
from jlrp._engine.trials import Job, concatenate, start_trials
from jlrp.projections._custom import for_shared_programs
from jlrp.projections._families import draw_from_spec
from jlrp.projections._host import folded_in
from jlrp.projections._keys import draws_by_position

_COMPILED_AHEAD = 3


class Measurement(NamedTuple):
    """Something to measure in each cell, which is one trial at one k.

    A trial function takes the keys of some trials and a grid of k. It gives a pytree of arrays of
    shape (trials, ks, ...). It is a `Partial`, so that its data are arguments of the program and
    not constants. Each is made only if some k needs it, since preparing its data may take long.
    """

    d: int
    rows: int  # how many a trial projects, for a first guess at its memory
    from_maps: Callable[[], Partial]  # its grid is `Maps`
    from_law: Callable[[], Partial] | None = None  # if it sees only SᵀS; its grid is a `LawGrid`
    nests: bool = True  # the trial function takes several nested ks at once
    padding: float = 4  # it takes maps padded with rows of zeros, to under so many times k
    widens: bool = False  # it takes maps of which only the leading rows count
    zero_at_isometry: tuple[str, ...] = ()  # results that are only rounding there
    working_bytes: int | None = None  # of a trial's own arrays, if those are less than the data
    has_user_code: bool = False
    is_compiled: bool = (
        True  # or else the trial function is plain Python, and gets a trial at a time
    )


def evaluate(key: Array, measurement: Measurement, plan: Plan) -> PyTree:
    """The measurement in each of the plan's cells, as arrays of shape (trials, ks, ...).

    Each k takes the cheapest route that has the right law: a drawn map, or its SᵀS alone.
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
    by_maps = plan.at(k for k in ks if k <= last_matrix)
    by_law = plan.at(k for k in ks if k > last_matrix)
    if not plan.traits.is_ours:
        check_family(by_maps, d)

    tasks = _tasks(key, measurement, by_maps, by_law)
    parts = _run_tasks(key, tasks, measurement, plan)

    order = np.searchsorted(ks, asked)
    metrics = jax.tree.map(lambda cells: cells[:, order], concatenate(parts, 1))
    moves = np.array([not plan.traits.is_isometry(d, k) for k in asked])
    for name in measurement.zero_at_isometry:
        cells = metrics[name]
        metrics[name] = cells * moves.astype(cells.dtype).reshape(1, -1, *[1] * (cells.ndim - 2))
    return metrics


# What to compute


def _tasks(key: Array, measurement: Measurement, by_maps: Plan, by_law: Plan) -> Iterator[Task]:
    """A task for each group of ks that can share a program, from the smallest ks up."""
    if by_maps.ks:
        trial_fn = measurement.from_maps()
        has_user_code = measurement.has_user_code or by_maps.traits.has_user_code
        widens = measurement.widens and draws_by_position(key)
        groups = map_groups(by_maps, measurement.d, measurement.nests, measurement.padding, widens)
        for maps in groups:
            spec = maps.spec
            what = f"{spec.family.name} at k = {spec.k:,}"
            require_memory(12 * measurement.rows * spec.k, what, device=True)
            if not spec.traits.uses_key:
                maps = maps.holding(draw_from_spec(key, spec))
            takes_turns = maps.pads and measurement.is_compiled
            yield Task(
                Partial(_at_each_k, trial_fn) if takes_turns else trial_fn, maps, has_user_code
            )
    if by_law.ks:
        assert measurement.from_law is not None
        yield Task(measurement.from_law(), LawGrid.of(by_law.ks), measurement.has_user_code)


def _at_each_k(trial_fn: Partial, keys: Array, maps: Maps) -> PyTree:
    """Maps that are padded to one shape take turns in one program."""
    metrics = lax.map(lambda k: trial_fn(keys, maps.padded(k)), np.array(maps.ks, np.int32))
    return jax.tree.map(lambda cells: cells[:, :, 0].swapaxes(0, 1), metrics)


# How to run it


def _run_tasks(
    key: Array, tasks: Iterable[Task], measurement: Measurement, plan: Plan
) -> list[PyTree]:
    """The cells of each task in turn. Meanwhile the programs of the next few compile."""
    parts = []
    waiting: collections.deque[Job] = collections.deque()
    for task in tasks:
        if not measurement.is_compiled:
            waiting.append(functools.partial(_in_python, key, task, plan))
        elif isinstance(task.grid, Maps) and not is_traceable(task.grid.spec):
            waiting.append(
                functools.partial(_with_maps_drawn_outside, key, task, measurement, plan)
            )
        else:
            waiting.append(start_trials(key, task, plan, _trial_bytes(task, measurement)))
        if len(waiting) > _COMPILED_AHEAD:
            parts.append(waiting.popleft()())
    return parts + [job() for job in waiting]


def _trial_bytes(task: Task, measurement: Measurement) -> int:
    """A first guess: copies of the data, the map, its results, and a block of a fast map's work."""
    whole = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(task.trial_fn))
    data = measurement.working_bytes or whole
    if isinstance(task.grid, LawGrid):
        return 3 * data + 1024
    spec = task.grid.spec
    rows = measurement.rows
    is_dense = spec.cost.dense == spec.k * spec.d
    block = 0 if is_dense else min(rows * spec.cost.dense, profile().chunk)
    return data + 2 * spec.stored_bytes * spec.is_worth_storing + 12 * int(rows * spec.k + block)


def _in_python(key: Array, task: Task, plan: Plan) -> PyTree:
    """For a metric that JAX cannot trace."""
    trials = [task.trial_fn([trial_key], task.grid) for trial_key in folded_in(key, plan.trials)]
    return concatenate(trials, 0)


def _with_maps_drawn_outside(
    key: Array, task: Task, measurement: Measurement, plan: Plan
) -> PyTree:
    """For a family that JAX cannot trace. Each trial's map is an argument of the program."""
    maps = task.grid
    assert isinstance(maps, Maps)
    trial_bytes = _trial_bytes(task, measurement)
    trials = []
    with batched_for(1):
        for t in plan.trials:
            S = for_shared_programs(draw_from_spec(jax.random.fold_in(key, t), maps.spec))
            own_task = dataclasses.replace(task, grid=maps.holding(S))
            own_plan = dataclasses.replace(plan, trials=range(t, t + 1))
            job = start_trials(key, own_task, own_plan, trial_bytes)
            trials.append(job())
    return concatenate(trials, 0)
