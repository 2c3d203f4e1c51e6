"""Running a kernel over trials: batched under a memory budget and sharded over local devices."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from jlrp import hardware
from jlrp.base import checks
from jlrp.engine._plan import Plan
from jlrp.projections import is_threefry

# kernel(keys, data) gives a pytree of arrays of shape (len(keys), ...).
Kernel = Callable[[Array, PyTree], PyTree]
_WHOLE, _SPLIT = PartitionSpec(), PartitionSpec("trial")


def _on_trials(kernel: Kernel, mesh: Mesh | None, key: Array, ids: Array, data: PyTree) -> PyTree:
    def local(key: Array, ids: Array, data: PyTree) -> PyTree:
        fold = functools.partial(jax.random.fold_in, key)
        return kernel(jax.vmap(fold)(ids) if is_threefry(key) else lax.map(fold, ids), data)

    if mesh is not None:
        local = jax.shard_map(
            local, mesh=mesh, in_specs=(_WHOLE, _SPLIT, _WHOLE), out_specs=_SPLIT, check_vma=False
        )
    return local(key, ids, data)


_launch = jax.jit(_on_trials, static_argnums=(0, 1))


def _compile(kernel: Kernel, mesh: Mesh | None, arguments: PyTree, retrace: bool) -> Any:
    if retrace:
        return hardware.compile_afresh(functools.partial(_on_trials, kernel, mesh), *arguments)
    return _launch.lower(kernel, mesh, *arguments).compile()


def join(parts: Sequence[PyTree], axis: int) -> PyTree:
    """Concatenate on the host, which compiles nothing, unless the arrays are traced."""

    def layout(part: PyTree) -> PyTree:
        return jax.tree.map(lambda array: array.shape[axis + 1 :], part)

    if other := [part for part in parts if layout(part) != layout(parts[0])]:
        raise ValueError(
            "a metric must return the same names and shapes at every k, "
            f"got {layout(parts[0])} and {layout(other[0])}"
        )
    concatenate = (jnp if checks.is_traced(parts) else np).concatenate
    return jax.tree.map(lambda *arrays: concatenate(arrays, axis=axis), *parts)


def _even(trials: int, workers: int, most: int) -> int:
    """A batch of at most `most`, such that equal batches leave the least padding."""
    rounds = -(-trials // (workers * max(most, 1)))
    return -(-trials // (workers * rounds))


def _ran_out(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


def run_trials(kernel: Kernel, key: Array, data: PyTree, plan: Plan, trial_bytes: int) -> PyTree:
    """The kernel's results for `fold_in(key, t)`, for each of the plan's trials t.

    `trial_bytes` is only a first guess. The batch shrinks until the compiler says that it fits the
    budget, and is halved if a device runs out all the same.
    """
    checks.key(key)
    hardware.require_memory(trial_bytes, "one trial", device=True)
    trials, memory = plan.trials, plan.memory or hardware.budget()
    fit = memory // max(trial_bytes, 1)
    if checks.is_traced(key, data) or hardware.is_tracing():
        size = _even(len(trials), 1, fit)
        ids = np.arange(size, dtype=np.uint32)
        launch = _on_trials if plan.retrace else _launch
        parts = [launch(kernel, None, key, ids + first, data) for first in trials[::size]]
        return jax.tree.map(lambda cells: cells[: len(trials)], join(parts, 0))
    devices, mesh = hardware.local_devices()[: len(trials)], None
    if len(devices) > 1:
        mesh = Mesh(np.array(devices), ("trial",))
        key, data = hardware.replicated((key, data), mesh)

    def arguments(first: int) -> tuple[PyTree, ...]:
        return key, np.arange(size * len(devices), dtype=np.uint32) + first, data

    def batch(first: int) -> None:
        # Fetching waits, which keeps the batches from piling up in memory.
        done[first] = jax.device_get(program(*arguments(first)))

    def compiled_bytes() -> int:
        found = program.memory_analysis()
        return 1 + (found.temp_size_in_bytes + found.output_size_in_bytes if found else 0)

    lanes, parts = max(1, min(hardware.lanes(), len(trials), fit)), []
    fit //= lanes
    while trials:
        size = _even(len(trials), len(devices) * lanes, fit)
        firsts = trials[:: size * len(devices)]
        done: dict[int, PyTree] = {}
        try:
            program = _compile(kernel, mesh, arguments(0), plan.retrace)
            if (used := compiled_bytes()) > memory and size > 1:
                fit = min(size * memory // used, size // 2)
                continue
            hardware.require_memory(used, "one trial", device=True)
            hardware.side_by_side(batch, firsts, max(1, min(lanes, memory // used)))
        except (jax.errors.JaxRuntimeError, ValueError) as error:  # a warm program's is the latter
            if not _ran_out(error):
                raise
            if size == lanes == 1:
                raise MemoryError(f"one trial does not fit on the device: {error}") from None
            fit, lanes = size // 2, 1
        for first in firsts:
            if first not in done:
                break
            parts.append(done[first])
            trials = trials[firsts.step :]
    return jax.tree.map(lambda cells: cells[: len(plan.trials)], join(parts, 0))
