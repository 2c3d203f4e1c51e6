"""Joining the other processes of a run. This changes settings of the whole process."""

import ctypes
import os
import signal

import jax

from jlrp.runs._hosts import LOST

_HEARTBEAT_SECONDS = 20


@ctypes.CFUNCTYPE(None, ctypes.c_int)
def _on_abort(_: int) -> None:
    os.write(2, f"\njlrp: error: {LOST}\n".encode())
    os._exit(1)


def connect(**addresses: str | int | None) -> None:
    """Join the other processes. Without arguments, JAX detects Slurm, Open MPI or a TPU pod."""
    jax.config.update("jax_cpu_collectives_implementation", None)  # or Gloo would open a port
    jax.distributed.initialize(heartbeat_timeout_seconds=_HEARTBEAT_SECONDS, **addresses)  # type: ignore[arg-type]
    # JAX aborts from C++ when a peer dies, before a handler from `signal` could run.
    if os.name == "posix":
        ctypes.CDLL(None).signal(int(signal.SIGABRT), _on_abort)
