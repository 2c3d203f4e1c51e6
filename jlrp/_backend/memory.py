"""How much memory there is, and moving arrays without needless copies."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePosixPath

import jax
import jax.numpy as jnp
import numpy as np
import psutil
from jax.typing import DTypeLike

from jlrp._backend.devices import local_devices, profile


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """A NumPy array that JAX can take over on a CPU without copying it."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def to_device(x: np.ndarray | jax.Array) -> jax.Array:
    """An array, as JAX's. NumPy makes any large copy: its huge pages fill far faster."""
    if not isinstance(x, np.ndarray) or x.dtype.kind not in "fiu":
        return jnp.asarray(x)
    # Integers become floats here, since JAX would first wrap them to 32 bits.
    dtype = jax.dtypes.canonicalize_dtype(x.dtype if x.dtype.kind == "f" else float)
    if x.size <= 2**20 or not profile().is_host:
        return jnp.asarray(x.astype(dtype, copy=False))
    if x.dtype == dtype and x.flags.c_contiguous and x.ctypes.data % 64 == 0:
        return jax.device_put(x)
    copy = aligned_empty(x.shape, dtype)
    copy[...] = x
    return jax.device_put(copy)


def _group_limits(root: Path) -> Iterator[int]:
    """Those of this process's control groups and their ancestors, as Slurm and containers set."""
    listing = root / "proc/self/cgroup"
    for line in listing.read_text().splitlines() if listing.exists() else ["0::/", "1:memory:/"]:
        _, controllers, cgroup = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for group in (PurePosixPath(cgroup), *PurePosixPath(cgroup).parents):
                with contextlib.suppress(OSError, ValueError):  # it may be hidden, or say "max"
                    yield int(Path(f"{root}/sys/fs/cgroup/{controllers}{group}", name).read_text())


def _job_limits(environment: Mapping[str, str]) -> Iterator[int]:
    """Slurm's, for where it does not use control groups; and that of `ulimit -v`."""
    for names in (["SLURM_MEM_PER_NODE"], ["SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE"]):
        values = [environment.get(name, "") for name in names]
        if all(value.isdecimal() and int(value) for value in values):
            yield 2**20 * math.prod(map(int, values))
    if hasattr(psutil, "RLIMIT_AS") and (limit := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        yield max(limit - psutil.Process().memory_info().vms, limit // 16)


@functools.cache
def host_memory() -> int:
    return min(
        psutil.virtual_memory().total, *_group_limits(Path("/")), *_job_limits(os.environ), 2**62
    )


def device_memory() -> int:
    return (local_devices()[0].memory_stats() or {}).get("bytes_limit", host_memory())


def batch_budget() -> int:
    """The bytes that a batch of trials may take on one device, unless the user says."""
    return min(profile().batch_bytes, device_memory() // 4)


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
