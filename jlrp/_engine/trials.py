"""Running a task over trials: batched under a memory budget and sharded over local devices."""

import functools
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import PyTree

from jlrp._backend import devices, meshes
from jlrp._backend.memory import batch_budget, require_memory
from jlrp._backend.meshes import is_tracing
from jlrp._backend.threads import thread_count, thread_map
from jlrp._core import checks
from jlrp._engine.plan import Plan
from jlrp._engine.programs import Task, compile_program, jitted_on_trials, on_trials, planned_trials

Job = Callable[[], PyTree]  # it runs a task, and gives the cells


def start_trials(key: Array, task: Task, plan: Plan, trial_bytes: int) -> Job:
    """Start to compile a task, and give the job that runs it for the plan's trials.

    The key of trial t is `fold_in(key, t)`. `trial_bytes` is a first guess at a trial's memory.
    """
    memory = plan.memory or batch_budget()
    most = memory // max(trial_bytes, 1)
    if checks.is_traced(key, task) or is_tracing() or _is_debugging():
        return functools.partial(_directly, key, task, plan.trials, most)
    return _Batches(key, task, plan.trials, memory, most).run


class _Batches:
    """The trials of a task, in batches on the local devices.

    The batch shrinks until the compiler says that it fits the budget, and is halved if a device
    runs out of memory all the same.
    """

    def __init__(self, key: Array, task: Task, trials: range, memory: int, most: int) -> None:
        self.trials = trials
        self.memory = memory
        self.planned = max(len(trials), planned_trials())
        with devices.precision_for(task):
            used = devices.local_devices()[: self.planned]
            self.devices = len(used)
            self.threads = max(1, min(thread_count(), self.planned, most))
            self.mesh = Mesh(np.array(used), ("trial",)) if len(used) > 1 else None
            if self.mesh is not None:
                key, task = meshes.replicated((key, task), self.mesh)
            self.key = key
            self.task = task
            self._resize(most // self.threads)

    def _resize(self, most: int) -> None:
        """Compile for at most so many trials at a time on each device."""
        self.size = _even_batch(self.planned, self.devices * self.threads, most)
        self.program = compile_program(self.mesh, self.task, self.key, self.size * self.devices)

    def _batches(self, trials: range) -> Iterator[PyTree]:
        while (needed := self.program.bytes) > self.memory and self.size > 1:
            self._resize(min(self.size * self.memory // needed, self.size // 2))
        require_memory(needed, "one trial", device=True)
        threads = max(1, min(self.threads, self.memory // needed))
        return thread_map(self.program.run, _numbered(trials, self.size * self.devices), threads)

    def run(self) -> PyTree:
        parts = []
        remaining = self.trials
        with devices.precision_for(self.task):
            while remaining:
                try:
                    for batch in self._batches(remaining):
                        parts.append(jax.device_get(batch))
                        remaining = remaining[self.size * self.devices :]
                except (jax.errors.JaxRuntimeError, ValueError) as error:  # the latter when warm
                    if not _ran_out_of_memory(error):
                        raise
                    if self.size == self.threads == 1:
                        message = f"one trial does not fit on the device: {error}"
                        raise MemoryError(message) from None
                    self.threads = 1
                    self._resize(self.size // 2)
        return _without_padding(parts, self.trials)


def _is_debugging() -> bool:
    """JAX's switches belong to one thread, and do not reach a program compiled ahead of time."""
    switches = "jax_disable_jit", "jax_debug_nans", "jax_debug_infs"
    return any(jax.config.values[name] for name in switches)


def _directly(key: Array, task: Task, trials: range, most: int) -> PyTree:
    """In the caller's own thread. Under jit, the batches become part of the caller's program."""
    run = on_trials if task.has_user_code else jitted_on_trials
    batches = _numbered(trials, 1 if _is_debugging() else _even_batch(len(trials), 1, most))
    with devices.precision_for(task):
        return _without_padding([run(None, task, key, batch) for batch in batches], trials)


def _even_batch(trials: int, workers: int, most: int) -> int:
    """A batch of at most `most`, such that equal batches leave the least padding."""
    rounds = -(-trials // (workers * max(most, 1)))
    return -(-trials // (workers * rounds))


def _numbered(trials: range, size: int) -> Iterator[np.ndarray]:
    """The trial numbers in batches of one size. The last is padded with the numbers that follow."""
    return (np.arange(first, first + size, dtype=np.uint32) for first in trials[::size])


def _without_padding(batches: Sequence[PyTree], trials: range) -> PyTree:
    return jax.tree.map(lambda cells: cells[: len(trials)], concatenate(batches, 0))


def _ran_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


def concatenate(parts: Sequence[PyTree], axis: int) -> PyTree:
    """On the host, which compiles nothing, unless the arrays are traced."""

    def layout(part: PyTree) -> PyTree:
        return jax.tree.map(lambda array: array.shape[axis + 1 :], part)

    if other := [part for part in parts if layout(part) != layout(parts[0])]:
        raise ValueError(
            "a metric must return the same names and shapes at every k, "
            f"got {layout(parts[0])} and {layout(other[0])}"
        )
    library = jnp if checks.is_traced(parts) else np
    return jax.tree.map(lambda *arrays: library.concatenate(arrays, axis=axis), *parts)
