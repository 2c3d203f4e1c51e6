"""Running programs side by side, since XLA spreads small CPU operations over cores badly."""

import collections
import dataclasses
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax

from jlrp.hardware._kinds import current, default_device, local_devices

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


def lanes() -> int:
    """How many programs to run side by side."""
    return _cores() if current().is_host and len(local_devices()) == 1 else 1


def ahead(f: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """map(f, items) for work on the host, with an item on each core."""
    pending: collections.deque[Future[Result]] = collections.deque()
    with ThreadPoolExecutor(count := _cores()) as pool:
        for item in items:
            pending.append(pool.submit(f, item))
            if len(pending) > count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def side_by_side(f: Callable[[Item], Result], items: Iterable[Item], count: int) -> list[Result]:
    """[f(item) ...] on `count` threads, each of which waits for its own result."""
    if count == 1:
        return [f(item) for item in items]
    # A thread does not inherit these contexts.
    wide, device = bool(jax.config.read("jax_enable_x64")), default_device()

    def run(item: Item) -> Result:
        with jax.enable_x64(wide), jax.default_device(device):
            return jax.block_until_ready(f(item))

    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(run, items))
