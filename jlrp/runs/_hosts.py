"""The processes of a run. The first one alone touches the folder, and the others write to it.

Trials are independent, so no collective operation is needed, nor a shared file system. Messages
go through the key-value store of `jax.distributed`, which JAX does not expose in public. Each
waits there under its own key, for one request that stays open until it comes.
"""

import contextlib
import itertools
import queue
import threading
import time
from collections.abc import Callable, Iterator
from types import TracebackType
from typing import Any, Self

import jax

LOST = "another process of this run was lost; its finished blocks are saved, so start it again"
# The first byte of a message.
_NEWS = b"n"
_LAST = b"l"
_FAILED = b"f"
_FOREVER = 2**31 - 1  # milliseconds
_runs = itertools.count()  # a script may make several, in the same order on each process


def cluster_state() -> tuple[Any, int, int]:
    """The key-value store, this process's number, and the number of processes."""
    if not jax.distributed.is_initialized():
        return None, 0, 1
    try:
        from jax._src.distributed import global_state

        # On a TPU pod, jax.process_index() comes from the slice, and is not the user's number.
        return global_state.client, global_state.process_id, global_state.num_processes
    except (ImportError, AttributeError) as error:
        raise ConnectionError(
            f"JAX {jax.__version__} lacks an internal that jlrp needs to share a run between hosts "
            f"({error}); run it on one host, or use an earlier JAX"
        ) from None


class Hosts:
    """A context in which an error on any process stops them all."""

    def __init__(self) -> None:
        self._store, self.index, self.count = cluster_state()
        self._prefix = f"jlrp/{next(_runs)}"
        self._sent = {
            peer: itertools.count() for peer in ([0] if self.index else range(1, self.count))
        }
        self._inbox: queue.Queue[bytes] = queue.Queue()
        self._listeners = [
            threading.Thread(target=self._listen, args=[p], daemon=True) for p in self._sent
        ]
        self._awaited: dict[int, str] = {}

    def __enter__(self) -> Self:
        for listener in self._listeners:
            listener.start()
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        """Say goodbye, and wait for the answers: the store lives in the first process."""
        cause = str(error) or "it was interrupted"
        cause = (
            cause
            if isinstance(error, ConnectionError)
            else f"process {self.index} stopped: {cause}"
        )
        with contextlib.suppress(ConnectionError):
            self._send(_LAST if error is None else _FAILED + cause.encode(errors="replace"))
        deadline = time.monotonic() + (_FOREVER / 1000 if error is None else 5)
        for listener in self._listeners:
            listener.join(max(0, deadline - time.monotonic()))
        for key in list(self._awaited.values()):  # a request left open would abort Python's exit
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                self._store.key_value_set_bytes(key, _LAST)

    def _listen(self, peer: int) -> None:
        for number in itertools.count():
            self._awaited[peer] = key = f"{self._prefix}/{peer}/{self.index}/{number}"
            try:
                message = self._store.blocking_key_value_get_bytes(key, _FOREVER)
                self._store.key_value_delete(key)
            except jax.errors.JaxRuntimeError:
                message = _FAILED + LOST.encode()
            if message != _LAST:
                self._inbox.put(message)
            if not message.startswith(_NEWS):
                del self._awaited[peer]
                return

    def _send(self, message: bytes) -> None:
        try:
            for peer, numbers in self._sent.items():
                key = f"{self._prefix}/{self.index}/{peer}/{next(numbers)}"
                self._store.key_value_set_bytes(key, message)
        except jax.errors.JaxRuntimeError:
            raise ConnectionError(LOST) from None

    def send(self, message: bytes) -> None:
        """To the first process, or from the first to all the others."""
        self._send(_NEWS + message)

    def receive(self, wait: bool = True) -> bytes | None:
        """The next message, or None if there is none and we do not wait."""
        try:
            message = self._inbox.get(wait)
        except queue.Empty:
            return None
        if message.startswith(_FAILED):
            raise ConnectionError(message[1:].decode())
        return message[1:]

    def from_first(self, make: Callable[[], bytes]) -> bytes:
        """What `make` returns on the first process."""
        if self.index:
            return self.receive() or b""
        self.send(message := make())
        return message

    def turns(self, total: int) -> Iterator[int]:
        """Numbers below `total`, each to one process: its own first, then to whoever is free."""
        turn = self.index
        while turn < total:
            yield turn
            if self.count == 1:
                turn += 1
                continue
            try:
                turn = self.count - 1 + self._store.key_value_increment(f"{self._prefix}/turn", 1)
            except jax.errors.JaxRuntimeError:
                raise ConnectionError(LOST) from None
