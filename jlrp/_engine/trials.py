"""Running a kernel over trials: batched under a memory budget and sharded over local devices."""

import contextlib
import contextvars
import functools
import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec
from jax.stages import Compiled
from jax.tree_util import Partial
from jaxtyping import PyTree

from jlrp._backend import devices, meshes
from jlrp._backend.memory import batch_budget, require_memory
from jlrp._backend.meshes import is_tracing
from jlrp._backend.programs import compile_afresh, in_background
from jlrp._backend.threads import thread_count, thread_map
from jlrp._core import checks
from jlrp._engine.plan import Plan
from jlrp.projections._keys import trial_keys

_MOST_KEPT = 32  # programs of a series; a metric that is made anew in each call never matches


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


def _current_series() -> _Series:
    return _series.get() or _Series()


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


def on_trials(mesh: Mesh | None, kernel: Partial, key: Array, trials: Any) -> PyTree:
    def on_device(kernel: Partial, key: Array, trials: Array) -> PyTree:
        return kernel(trial_keys(key, trials))

    if mesh is None:
        return on_device(kernel, key, trials)
    whole = PartitionSpec()
    split = PartitionSpec("trial")
    shared = jax.shard_map(
        on_device, mesh=mesh, in_specs=(whole, whole, split), out_specs=split, check_vma=False
    )
    return shared(kernel, key, trials)


_jitted = jax.jit(on_trials, static_argnums=0)


class Program(NamedTuple):
    compiled: Future[Compiled]
    arguments: Sequence[Any]

    def run(self, trials: np.ndarray) -> PyTree:
        return self.compiled.result()(*self.arguments, trials)

    @property
    def bytes(self) -> int:
        """Its scratch and results on one device, as the compiler counts them."""
        found = self.compiled.result().memory_analysis()
        return 1 + (found.temp_size_in_bytes + found.output_size_in_bytes if found else 0)


def compile_program(
    mesh: Mesh | None, kernel: Partial, key: Array, count: int, retrace: bool
) -> Program:
    """The kernel for `count` trials. With `retrace`, it calls a user's code as that is now."""
    example = np.arange(count, dtype=np.uint32)
    if not retrace:
        lowered = _jitted.lower(mesh, kernel, key, example)
        return Program(in_background(lowered.compile), (kernel, key))
    arrays, layout = jax.tree.flatten((kernel, key))

    def flat(*given: Array) -> PyTree:
        own_kernel, own_key = jax.tree.unflatten(layout, given[:-1])
        return on_trials(mesh, own_kernel, own_key, given[-1])

    _, programs, calls = _current_series()
    identity = next(calls), mesh, layout, count, tuple(map(jax.typeof, arrays))
    if programs is not None and identity in programs:
        return Program(programs[identity], arrays)
    compiled = compile_afresh(flat, *arrays, example)
    if programs is not None and len(programs) < _MOST_KEPT:
        programs[identity] = compiled
    return Program(compiled, arrays)


def _even_batch(trials: int, workers: int, most: int) -> int:
    """A batch of at most `most`, such that equal batches leave the least padding."""
    rounds = -(-trials // (workers * max(most, 1)))
    return -(-trials // (workers * rounds))


def _ran_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


def _traced_batches(
    key: Array, kernel: Partial, trials: range, most: int, retrace: bool
) -> list[PyTree]:
    size = _even_batch(len(trials), 1, most)
    run = on_trials if retrace else _jitted
    return [
        run(None, kernel, key, np.arange(first, first + size, dtype=np.uint32))
        for first in trials[::size]
    ]


class _Batches:
    """Trials on the local devices. Its program starts to compile as soon as it is made."""

    def __init__(
        self, key: Array, kernel: Partial, trials: range, most: int, retrace: bool
    ) -> None:
        self.trials = trials
        self.usual = max(len(trials), _current_series().trials)
        used = devices.local_devices()[: self.usual]
        self.devices = len(used)
        mesh = Mesh(np.array(used), ("trial",)) if len(used) > 1 else None
        if mesh is not None:
            key, kernel = meshes.replicated((key, kernel), mesh)
        self.compile = functools.partial(compile_program, mesh, kernel, key, retrace=retrace)
        self.threads = max(1, min(thread_count(), self.usual, most))
        self.resize(most // self.threads)

    def resize(self, most: int) -> None:
        self.size = _even_batch(self.usual, self.devices * self.threads, most)
        self.program = self.compile(self.size * self.devices)

    def _remaining(self, memory: int) -> Iterator[PyTree]:
        while (needed := self.program.bytes) > memory and self.size > 1:
            self.resize(min(self.size * memory // needed, self.size // 2))
        require_memory(needed, "one trial", device=True)
        count = self.size * self.devices
        numbers = (
            np.arange(first, first + count, dtype=np.uint32) for first in self.trials[::count]
        )
        for batch in thread_map(
            self.program.run, numbers, max(1, min(self.threads, memory // needed))
        ):
            yield jax.device_get(batch)
            self.trials = self.trials[count:]

    def run(self, memory: int) -> Iterator[PyTree]:
        while self.trials:
            try:
                yield from self._remaining(memory)
            except (jax.errors.JaxRuntimeError, ValueError) as error:  # the latter when it is warm
                if not _ran_out_of_memory(error):
                    raise
                if self.size == self.threads == 1:
                    raise MemoryError(f"one trial does not fit on the device: {error}") from None
                self.threads = 1
                self.resize(self.size // 2)


def start_trials(
    key: Array, kernel: Partial, plan: Plan, trial_bytes: int, retrace: bool
) -> Callable[[], PyTree]:
    """Start to compile a kernel, and give the function that runs it.

    That gives kernel(keys), where the keys are `fold_in(key, t)` for each of the plan's trials t.
    `trial_bytes` is only a first guess. The batch shrinks until the compiler says that it fits the
    budget, and is halved if a device runs out all the same.
    """
    memory = plan.memory or batch_budget()
    most = memory // max(trial_bytes, 1)
    batches: Iterable[PyTree]
    with devices.precision_for(kernel):
        if checks.is_traced(key, kernel) or is_tracing():
            batches = _traced_batches(key, kernel, plan.trials, most, retrace)
        else:
            batches = _Batches(key, kernel, plan.trials, most, retrace).run(memory)

    def finish() -> PyTree:
        with devices.precision_for(kernel):
            whole = concatenate(list(batches), 0)
            return jax.tree.map(lambda cells: cells[: len(plan.trials)], whole)

    return finish
