"""Compiling a task for a batch of trials, and keeping the program while it is still valid."""

import collections
import contextlib
import contextvars
import functools
import hashlib
import itertools
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec
from jax.stages import Compiled
from jax.tree_util import Partial
from jaxtyping import PyTree

from jlrp._backend.devices import default_device
from jlrp._core.pytrees import pytree, static
from jlrp._engine.maps import LawGrid, Maps
from jlrp.projections._keys import trial_keys

_MOST_IN_A_SERIES = 32  # programs; a metric that is made anew in each call never matches
_MOST_BY_TEXT = 64


@pytree
class Task:
    """The ks that one program measures. Their cells are `kernel(keys, grid)`."""

    kernel: Partial
    grid: Maps | LawGrid
    has_user_code: bool = static()  # which may read other values than when it was last traced


def on_trials(mesh: Mesh | None, task: Task, key: Array, trials: Any) -> PyTree:
    """The task's cells for these trial numbers, which are shared among the mesh's devices."""
    if mesh is None:
        return task.kernel(trial_keys(key, trials), task.grid)
    whole = PartitionSpec()
    split = PartitionSpec("trial")
    on_each_device = jax.shard_map(
        functools.partial(on_trials, None),
        mesh=mesh,
        in_specs=(whole, whole, split),
        out_specs=split,
        check_vma=False,
    )
    return on_each_device(task, key, trials)


jitted_on_trials = jax.jit(on_trials, static_argnums=0)


class Program(NamedTuple):
    """`on_trials`, which may still be compiling, with all its arguments but the trial numbers."""

    compiled: Future[Compiled]
    arguments: Sequence[Any]

    def run(self, trials: np.ndarray) -> PyTree:
        return self.compiled.result()(*self.arguments, trials)

    @property
    def bytes(self) -> int:
        """Its scratch and results on one device, as the compiler counts them."""
        found = self.compiled.result().memory_analysis()
        return 1 + (found.temp_size_in_bytes + found.output_size_in_bytes if found else 0)


def compile_program(mesh: Mesh | None, task: Task, key: Array, count: int) -> Program:
    """Start to compile a task for `count` trials."""
    example = np.arange(count, dtype=np.uint32)
    if task.has_user_code:
        return _with_user_code(mesh, task, key, example)
    lowered = jitted_on_trials.lower(mesh, task, key, example)
    return Program(_in_background(lowered.compile), (task, key))


def _in_background(compile: Callable[[], Compiled]) -> Future[Compiled]:
    """XLA compiles outside Python's lock, so the next program can be traced meanwhile."""
    pool = ThreadPoolExecutor(1)
    try:
        return pool.submit(compile)
    finally:
        pool.shutdown(wait=False)


# A series of calls


class _Series(NamedTuple):
    """Calls of one sweep that differ only in their trials, as the blocks of a run do."""

    trials: int = 0  # in a whole block. A shorter one is batched alike, and so compiles nothing
    programs: dict[Hashable, Future[Compiled]] | None = None  # a user's code is traced only once
    calls: Iterator[int] = itertools.repeat(0)  # the same metric may read other values in each


_series: contextvars.ContextVar[_Series | None] = contextvars.ContextVar("series", default=None)


@contextlib.contextmanager
def batched_for(trials: int, programs: dict[Hashable, Any] | None = None) -> Iterator[None]:
    """Batch fewer trials as if they were so many, and keep what is traced in `programs`."""
    token = _series.set(_Series(trials, programs, itertools.count()))
    try:
        yield
    finally:
        _series.reset(token)


def current_series() -> _Series:
    return _series.get() or _Series()


# A user's code

_by_text: collections.OrderedDict[object, Compiled] = collections.OrderedDict()
_lock = threading.Lock()


def _with_user_code(mesh: Mesh | None, task: Task, key: Array, trials: np.ndarray) -> Program:
    """JAX knows a function by its identity, and would miss a change in what it reads.

    So the task is traced again as a new function, unless this series has traced it already.
    """
    arrays, layout = jax.tree.flatten((task, key))

    def retraced(*given: Array) -> PyTree:
        own_task, own_key = jax.tree.unflatten(layout, given[:-1])
        return on_trials(mesh, own_task, own_key, given[-1])

    series = current_series()
    kept = {} if series.programs is None else series.programs
    identity = next(series.calls), mesh, layout, len(trials), tuple(map(jax.typeof, arrays))
    if identity in kept:
        return Program(kept[identity], arrays)
    lowered = jax.jit(retraced, keep_unused=True).lower(*arrays, trials)
    compiled = _compile_unless_seen(lowered, arrays)
    if len(kept) < _MOST_IN_A_SERIES:
        kept[identity] = compiled
    return Program(compiled, arrays)


def _compile_unless_seen(lowered: jax.stages.Lowered, arrays: Sequence[Any]) -> Future[Compiled]:
    """An earlier program is used only if it has the very same text."""
    text = lowered.as_text()
    # The text has the constants, unless JAX is told to hoist them. It never has a callback's code.
    if "callback" in text or jax.config.values.get("jax_use_simplified_jaxpr_constants"):
        return _in_background(lowered.compile)
    places = tuple(getattr(array, "sharding", None) for array in arrays)
    identity = hashlib.sha256(text.encode()).digest(), lowered.out_tree, places, default_device()

    def compile() -> Compiled:
        program = _by_text.get(identity) or lowered.compile()
        with _lock:
            _by_text[identity] = program
            _by_text.move_to_end(identity)
            if len(_by_text) > _MOST_BY_TEXT:
                _by_text.popitem(last=False)
        return program

    return _in_background(compile)
