"""What depends on the hardware: how much memory there is, and how work is cut to fit it."""

import functools
import math
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def each(f: Callable[[Any], Any], xs: Any) -> Any:
    """Map f over a leading axis: in turn on a CPU, where one item fits the cache, else at once."""
    return jax.lax.map(f, xs) if on_cpu() else jax.vmap(f)(xs)


def lanes() -> int:
    """How many programs to run side by side. XLA spreads small CPU operations over cores badly."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 4) if on_cpu() and jax.local_device_count() == 1 else 1


def side_by_side(f: Callable[[Any], Any], items: Iterable[Any], count: int) -> list[Any]:
    """[f(item) ...] on `count` threads, each of which waits for its own result."""
    if count == 1:
        return [f(item) for item in items]
    wide = bool(jax.config.read("jax_enable_x64"))  # a thread does not inherit the context

    def run(item: Any) -> Any:
        with jax.enable_x64(wide):
            return jax.block_until_ready(f(item))

    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(run, items))


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """A NumPy array that JAX can take over on a CPU without copying it."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def to_device(x: Any) -> jax.Array:
    """Numbers as a JAX array. NumPy makes any large copy: its huge pages fill far faster."""
    if not isinstance(x, np.ndarray) or x.dtype.kind not in "fiu":
        return jnp.asarray(x)
    # Integers become floats here, since JAX would first wrap them to 32 bits.
    dtype = jax.dtypes.canonicalize_dtype(x.dtype if x.dtype.kind == "f" else float)
    if x.size <= 2**20 or not on_cpu():
        return jnp.asarray(x.astype(dtype, copy=False))
    if x.dtype == dtype and x.flags.c_contiguous and x.ctypes.data % 64 == 0:
        return jax.device_put(x)
    copy = aligned_empty(x.shape, dtype)
    copy[...] = x
    return jax.device_put(copy)


@functools.cache
def host_memory() -> int:
    limits = [Path(path).read_text().strip() for path in _CONTAINER_LIMITS if Path(path).exists()]
    return min([psutil.virtual_memory().total, *(int(text) for text in limits if text.isdigit())])


def device_memory() -> int:
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", host_memory())


def format_bytes(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if count < 1000:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.0f} PB"


def require_memory(needed: float, what: str, *, device: bool = False) -> None:
    """Refuse a job before it starts, rather than let the system kill it halfway."""
    have = device_memory() if device else host_memory()
    if needed > have:
        raise MemoryError(
            f"{what} would need {format_bytes(needed)} of memory, and there is {format_bytes(have)}"
        )
