"""Running a kernel over trials: batched under a memory budget and sharded over local devices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jlrp import _checks, _machine
from jlrp.projections import Projection, draw
from jlrp.projections._families import TABLE, specify, stored_bytes

# kernel(keys, data, static) gives a pytree of arrays of shape (len(keys), ...).
Kernel = Callable[[Array, Any, Any], Any]


def trial_range(trials: int | range) -> range:
    """Trials 0 to `trials` − 1, or the given consecutive ones."""
    if not isinstance(trials, range):
        return range(_checks.size("trials", trials, high=2**31 - 1))
    if not trials or trials.step != 1 or trials.start < 0 or trials.stop >= 2**31:
        raise ValueError(f"trials must be a count or a range of step 1 below 2³¹, got {trials}")
    return trials


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _launch(kernel: Kernel, static: Any, mesh: Any, key: Array, ids: Array, data: Any) -> Any:
    def local(key: Array, ids: Array, data: Any) -> Any:
        return kernel(jax.vmap(jax.random.fold_in, (None, 0))(key, ids), data, static)

    if mesh is None:
        return local(key, ids, data)
    whole, split = PartitionSpec(), PartitionSpec("trial")
    specs: dict[str, Any] = {"in_specs": (whole, split, whole), "out_specs": split}
    return jax.shard_map(local, mesh=mesh, check_vma=False, **specs)(key, ids, data)


def run_trials(
    kernel: Kernel,
    static: Any,
    key: Array,
    data: Any,
    *,
    trials: range,
    trial_bytes: int,
    memory: int | None = None,
) -> Any:
    """The kernel's results for `fold_in(key, t)`, for each t of `trials`."""
    _checks.key(key)
    _machine.require_memory(trial_bytes, "one trial", device=True)
    if memory is None:
        memory = 2**29 if _machine.on_cpu() else _machine.device_memory() // 4
    traced, fit = _checks.is_traced(key, data), _checks.size("memory", memory) // trial_bytes
    lanes = 1 if traced else max(1, min(_machine.lanes(), len(trials), fit))
    devices = [] if traced else jax.local_devices()[: len(trials)]
    mesh, count = None, max(len(devices), 1)
    if count > 1:
        mesh = Mesh(np.array(devices), ("trial",))
        key, data = jax.device_put((key, data), NamedSharding(mesh, PartitionSpec()))
    # Equal batches, the last one padded, so that the kernel compiles once.
    batches = lanes * -(-len(trials) // (count * lanes * max(1, fit // lanes)))
    size = count * -(-len(trials) // (count * batches))

    def batch(first: int) -> Any:
        ids = np.arange(first, first + size, dtype=np.uint32)
        results = _launch(kernel, static, mesh, key, ids, data)
        # Fetching waits, which keeps the batches from piling up in memory.
        return results if _checks.is_traced(results) else jax.device_get(results)

    parts = _machine.side_by_side(batch, trials[::size], lanes)
    return jax.tree.map(lambda *arrays: join(arrays, 0)[: len(trials)], *parts)


def join(arrays: Any, axis: int) -> Any:
    """Concatenate on the host, which compiles nothing, unless the arrays are traced."""
    return (jnp if _checks.is_traced(arrays) else np).concatenate(arrays, axis=axis)


def redraw(key: Array, spec: Projection) -> Projection:
    return draw(key, spec.family, d=spec.d, k=spec.k, **dict(spec.options))


def run_grid(
    kernel: Kernel,
    key: Array,
    data: Any,
    *,
    family: str,
    d: int,
    ks: tuple[int, ...],
    options: dict[str, Any],
    row_bytes: int,
    **batching: Any,
) -> Any:
    """kernel(keys, (data, spec), ks) over increasing ks: all at once if the family is nested.

    `row_bytes` is the memory that a trial needs for each row of its map.
    """
    _checks.choice("family", family, TABLE)
    parts = []
    for group in [ks] if TABLE[family].nested else [(k,) for k in ks]:
        _machine.require_memory(row_bytes * group[-1], f"{family} at k = {group[-1]:,}")
        spec = specify(family, d, group[-1], options)
        needed = 2 * stored_bytes(*spec._header) + row_bytes * spec.k
        parts.append(run_trials(kernel, group, key, (data, spec), trial_bytes=needed, **batching))
    return jax.tree.map(lambda *arrays: join(arrays, 1), *parts)
