"""Compiling a task for a batch of trials, and keeping the program while it is still valid."""

import collections
import contextlib
import contextvars
import functools
import hashlib
import threading
from collections.abc import Callable, Iterator, Sequence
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
from jlrp._core import terminal
from jlrp._core.jaxprs import constants, digest_of
from jlrp._core.pytrees import pytree, static
from jlrp._engine.maps import LawGrid, Maps
from jlrp.projections._keys import trial_keys

_MOST_BY_TEXT = 64


@pytree
class Task:
    """The ks that one program measures. Their cells are `trial_fn(keys, grid)`."""

    trial_fn: Partial
    grid: Maps | LawGrid
    has_user_code: bool = static()  # which may read other values than when it was last traced


def on_trials(mesh: Mesh | None, task: Task, key: Array, trials: Any) -> PyTree:
    """The task's cells for these trial numbers, which are shared among the mesh's devices."""
    if mesh is None:
        return task.trial_fn(trial_keys(key, trials), task.grid)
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
        terminal.wait_for_compiler(self.compiled)
        analysis = self.compiled.result().memory_analysis()
        return 1 + (analysis.temp_size_in_bytes + analysis.output_size_in_bytes if analysis else 0)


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


_planned = contextvars.ContextVar("planned", default=0)


@contextlib.contextmanager
def batched_for(trials: int) -> Iterator[None]:
    """Batch fewer trials as if they were so many, so that a run's short block compiles nothing."""
    token = _planned.set(trials)
    try:
        yield
    finally:
        _planned.reset(token)


def planned_trials() -> int:
    return _planned.get()


# A user's code

_by_text: collections.OrderedDict[object, tuple[Compiled, list[Any]]] = collections.OrderedDict()
_lock = threading.Lock()


def _with_user_code(mesh: Mesh | None, task: Task, key: Array, trials: np.ndarray) -> Program:
    """JAX knows a function by its identity, and would miss a change in what it reads.

    So the task is traced again as a new function.
    """
    arrays, layout = jax.tree.flatten((task, key))

    def retraced(*given: Array) -> PyTree:
        own_task, own_key = jax.tree.unflatten(layout, given[:-1])
        return on_trials(mesh, own_task, own_key, given[-1])

    traced = jax.jit(retraced, keep_unused=True).trace(*arrays, trials)
    return Program(_compile_unless_seen(traced, arrays), arrays)


def _compile_unless_seen(traced: jax.stages.Traced, arrays: Sequence[Any]) -> Future[Compiled]:
    """An earlier program is used only if it has the very same text and constants."""
    lowered = traced.lower()
    text = lowered.as_text()
    if "callback" in text:  # whose code is no part of the text
        return _in_background(lowered.compile)
    # JAX may leave large constants out of the text, and pass them to the program itself.
    held = list(constants(traced.jaxpr))
    places = tuple(getattr(array, "sharding", None) for array in arrays)
    content = hashlib.sha256(text.encode()).digest(), digest_of(held)
    identity = content, lowered.out_tree, places, default_device()

    def compile() -> Compiled:
        program, captured = _by_text.get(identity, (None, held))
        # NumPy may have changed the arrays that it captured.
        if program is None or digest_of(captured) != content[1]:
            program, captured = lowered.compile(), held
        with _lock:
            _by_text[identity] = program, captured
            _by_text.move_to_end(identity)
            if len(_by_text) > _MOST_BY_TEXT:
                _by_text.popitem(last=False)
        return program

    return _in_background(compile)
