"""Settings of the whole process, which a command may change and the library may not."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import platformdirs

from jlrp import data
from jlrp._core.terminal import say

_CACHE_BYTES = 2**28


def _prune(folder: Path) -> None:
    """Keep the newest programs. JAX's own limit would list the folder again for each one."""
    with contextlib.suppress(OSError):  # another command may be doing the same
        entries = [(path.stat(), path) for path in folder.glob("*-cache")]
        total = 0
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            total += status.st_size
            if total > _CACHE_BYTES:
                path.unlink()


def cache_compilations() -> None:
    """Keep compiled programs between starts. JAX's own environment variables take precedence."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = platformdirs.user_cache_path("jlrp")
        if not os.access(next(p for p in (folder, *folder.parents) if p.exists()), os.W_OK):
            return
        _prune(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _interrupt_again(lost: Any) -> None:
    """Python drops a Ctrl-C that lands in a garbage collector's callback, such as JAX's."""
    if lost.exc_type is KeyboardInterrupt:
        threading.Timer(0.01, signal.raise_signal, [signal.SIGINT]).start()
    else:
        sys.__unraisablehook__(lost)


def stop_cleanly() -> None:
    """Treat a scheduler's SIGTERM like Ctrl-C, also in a background job that ignores Ctrl-C."""
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.default_int_handler)
        sys.unraisablehook = _interrupt_again


def describe(name: str, n: int | None, d: int, notes: Sequence[str]) -> None:
    say("; ".join([f"{name}: {'' if n is None else f'{n:,} '}rows of {d:,} numbers", *notes]))


def read(source: str, options: data.ReadOptions) -> data.Dataset:
    """Load data, and say how it was read."""
    dataset = data.load(source, options)
    describe(dataset.name, dataset.n, dataset.d, dataset.notes)
    return dataset
