"""Running programs side by side, since XLA spreads small CPU operations over cores badly."""

import collections
import contextvars
import dataclasses
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax

from jlrp._backend.devices import assumed_profile, assuming, default_device, local_devices, profile

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclasses.dataclass
class _Fork:
    """A fork copies JAX's state but not its threads, so the child would wait for them for ever."""

    was_running: bool = False
    is_stranded: bool = False

    def before(self) -> None:
        bridge = sys.modules.get("jax._src.xla_bridge")  # no public function tells
        self.was_running = bool(getattr(bridge, "_backends", None))

    def in_child(self) -> None:
        self.is_stranded = self.was_running


_fork = _Fork()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_fork.before, after_in_child=_fork.in_child)


def refuse_fork() -> None:
    if _fork.is_stranded:
        raise RuntimeError(
            "this process was forked after JAX had started, so JAX would hang in it; start "
            'workers with multiprocessing.get_context("spawn"), or with joblib'
        )


def _cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 4)


def thread_count() -> int:
    """How many programs to run side by side."""
    return _cores() if profile().is_host and len(local_devices()) == 1 else 1


def prefetch_map(
    f: Callable[[Item], Result], items: Iterable[Item], count: int | None = None
) -> Iterator[Result]:
    """map(f, items), working ahead on `count` threads, or on one for each core."""
    count = count or _cores()
    pending: collections.deque[Future[Result]] = collections.deque()
    with ThreadPoolExecutor(count) as pool:
        for item in items:
            pending.append(pool.submit(f, item))
            if len(pending) > count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def thread_map(f: Callable[[Item], Result], items: Iterable[Item], count: int) -> Iterator[Result]:
    """`prefetch_map` for JAX's work. Each thread has the caller's settings, and blocks."""
    if count == 1:
        return map(f, items)
    is_wide = bool(jax.config.read("jax_enable_x64"))
    device = default_device()
    kind = assumed_profile()
    context = contextvars.copy_context()

    def run(item: Item) -> Result:
        with jax.enable_x64(is_wide), jax.default_device(device), assuming(kind):
            return jax.block_until_ready(context.copy().run(f, item))

    return prefetch_map(run, items, count)
