"""The processes of a run. They swap small messages, and only the first one touches the folder.

Trials are independent, so no collective operation is needed, nor a shared file system. Messages
go through the key-value store of `jax.distributed`, which JAX does not expose in public.
"""

import contextlib
import ctypes
import os
import signal
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax

_HEARTBEAT_SECONDS = 20
_LOST = "another process of this run was lost; its finished blocks are saved, so start it again"


@ctypes.CFUNCTYPE(None, ctypes.c_int)
def _on_abort(_: int) -> None:
    os.write(2, f"\njlrp: error: {_LOST}\n".encode())
    os._exit(1)


def connect(**addresses: Any) -> None:
    """Join the other processes. Without arguments, JAX detects Slurm, Open MPI or a TPU pod."""
    jax.config.update("jax_cpu_collectives_implementation", None)  # or Gloo would open a port
    jax.distributed.initialize(heartbeat_timeout_seconds=_HEARTBEAT_SECONDS, **addresses)
    # JAX aborts from C++ when a peer dies, before a handler from `signal` could run.
    if os.name == "posix":
        ctypes.CDLL(None).signal(int(signal.SIGABRT), _on_abort)


class Hosts:
    def __init__(self) -> None:
        self.index, self.count, self._round = jax.process_index(), jax.process_count(), 0
        self._store: Any = None
        if self.count > 1:
            from jax._src.distributed import global_state

            self._store = global_state.client

    def _wait_for(self, key: str) -> bytes:
        while True:  # short waits let Ctrl-C and a peer's error through
            try:
                return self._store.blocking_key_value_get_bytes(key, 500)[1:]
            except jax.errors.JaxRuntimeError as error:
                if "DEADLINE_EXCEEDED" not in str(error):
                    raise ConnectionError(_LOST) from None
            for _, message in self._store.key_value_dir_get("jlrp/failed"):
                raise ConnectionError(message)

    def exchange(self, message: bytes) -> list[bytes]:
        """Every process's message, in order of process."""
        if self.count == 1:
            return [message]
        self._round += 1
        self._store.key_value_set_bytes(f"jlrp/{self._round}/{self.index}", b"." + message)
        messages = [self._wait_for(f"jlrp/{self._round}/{at}") for at in range(self.count)]
        self._store.key_value_delete(f"jlrp/{self._round - 1}/{self.index}")  # all have read it
        return messages

    def from_first(self, make: Callable[[], bytes]) -> bytes:
        """What `make` returns on the first process."""
        return self.exchange(make() if self.index == 0 else b"")[0]

    @contextlib.contextmanager
    def failing_together(self) -> Iterator[None]:
        """Pass an error on to the other processes, which would otherwise wait for this one."""
        try:
            yield
        except BaseException as error:
            if self.count > 1 and not isinstance(error, ConnectionError):
                message = f"process {self.index} stopped: {str(error) or 'it was interrupted'}"
                with contextlib.suppress(jax.errors.JaxRuntimeError):
                    self._store.key_value_set(f"jlrp/failed/{self.index}", message)
                time.sleep(1.5)  # the store lives in the first process: let the others read it
            raise
