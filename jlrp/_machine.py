"""What depends on the hardware: how much memory there is, and how work is cut to fit it."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def each(f: Callable[[Any], Any], xs: Any) -> Any:
    """Map f over a leading axis: in turn on a CPU, where one item fits the cache, else at once."""
    return jax.lax.map(f, xs) if on_cpu() else jax.vmap(f)(xs)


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
