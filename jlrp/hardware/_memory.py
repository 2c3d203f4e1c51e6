"""How much memory there is, and moving arrays without needless copies."""

import functools
import math
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import psutil
from jax.typing import DTypeLike

from jlrp.hardware._kinds import current

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """A NumPy array that JAX can take over on a CPU without copying it."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def to_device(x: object) -> jax.Array:
    """Numbers as a JAX array. NumPy makes any large copy: its huge pages fill far faster."""
    if not isinstance(x, np.ndarray) or x.dtype.kind not in "fiu":
        return jnp.asarray(x)
    # Integers become floats here, since JAX would first wrap them to 32 bits.
    dtype = jax.dtypes.canonicalize_dtype(x.dtype if x.dtype.kind == "f" else float)
    if x.size <= 2**20 or not current().is_host:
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


def budget() -> int:
    """The bytes that a batch of trials may take on one device, unless the user says."""
    return current().batch_bytes or device_memory() // 4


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
