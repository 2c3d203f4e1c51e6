"""Joining the other processes of a run. This changes settings of the whole process."""

import ctypes
import glob
import json
import os
import re
import signal
import socket
import threading
from collections.abc import Mapping
from typing import Any

import jax

from jlrp.runs._hosts import LOST, Hosts, cluster_state

_HEARTBEAT_SECONDS = 20
_ABORTED = "this process aborted, for the reason above; finished blocks are saved"


def _peers_answer() -> bool:
    """Whether a barrier merely times out, as it does while all the others are alive."""
    store, index, _ = cluster_state()
    alive = threading.Event()

    def ask() -> None:
        try:
            store.wait_at_barrier(f"jlrp/alive/{index}", 200)
        except jax.errors.JaxRuntimeError as error:
            if "DEADLINE_EXCEEDED" in str(error):
                alive.set()

    threading.Thread(target=ask, daemon=True).start()
    return alive.wait(2)


@ctypes.CFUNCTYPE(None, ctypes.c_int)
def _on_abort(_: int) -> None:
    os.write(2, f"\njlrp: error: {_ABORTED if _peers_answer() else LOST}\n".encode())
    os._exit(1)


def _is_bound(environment: Mapping[str, str]) -> bool:
    """Whether Slurm gave this task GPUs of its own. It numbers those from 0 in every task."""
    resources = re.search(r"gres/gpu:([^+]*)", environment.get("SLURM_TRES_BIND", ""))
    binding = environment.get("SLURM_GPU_BIND") or (resources[1] if resources else "")
    if binding := re.sub(r"verbose[,:]?", "", binding):
        return binding != "none"
    return "SLURM_GPUS_PER_TASK" in environment or "gpu" in environment.get(
        "SLURM_TRES_PER_TASK", ""
    )


def visible_gpus(environment: Mapping[str, str]) -> tuple[str | None, int]:
    """A name that processes share if they see the same GPUs, and how many those are."""
    listed = environment.get("CUDA_VISIBLE_DEVICES", environment.get("ROCR_VISIBLE_DEVICES"))
    if listed is None:
        count = len(glob.glob("/dev/nvidia[0-9]*"))
    else:
        count = len([name for name in listed.split(",") if name not in ("", "NoDevFiles", "-1")])
    return None if _is_bound(environment) else f"{socket.gethostname()} {listed}", count


def own_gpus(names: list[str | None], index: int, count: int) -> list[int]:
    """Process `index`'s share of the `count` GPUs that it sees."""
    peers = [at for at, name in enumerate(names) if at == index or (name and name == names[index])]
    return list(range(count))[peers.index(index) % max(count, 1) :: len(peers)]


def _share_gpus(hosts: Hosts, chosen: bool) -> None:
    name, count = (None, 0) if chosen else visible_gpus(os.environ)

    def everyone() -> bytes:
        others = [json.loads(hosts.receive() or b"") for _ in range(hosts.count - 1)]
        return json.dumps([name, *(theirs for _, theirs in sorted(others))]).encode()

    if hosts.index:
        hosts.send(json.dumps([hosts.index, name]).encode())
    gpus = own_gpus(json.loads(hosts.from_first(everyone)), hosts.index, count)
    for vendor in ("cuda", "rocm") if gpus and len(gpus) < count else ():
        jax.config.update(f"jax_{vendor}_visible_devices", ",".join(map(str, gpus)))


def connect(**arguments: Any) -> None:
    """`jax.distributed.initialize`, for a process that shares runs with others. Call it first.

    Without arguments, JAX detects Slurm, Open MPI or a TPU pod. Processes that see the same GPUs
    share them out, so all are used whether there is one process for a node or one for a GPU. It
    turns off collectives on a CPU, and gives the abort that follows a lost process a message.

    Args:
        **arguments: Arguments of `jax.distributed.initialize`, such as `coordinator_address`.
    """
    chosen = "local_device_ids" in arguments or "JAX_LOCAL_DEVICE_IDS" in os.environ
    usual: dict[str, Any] = {"heartbeat_timeout_seconds": _HEARTBEAT_SECONDS}
    if not chosen:  # an empty list keeps JAX from taking the one GPU with the task's number
        usual["local_device_ids"] = []
    jax.config.update("jax_cpu_collectives_implementation", None)  # or Gloo would open a port
    jax.distributed.initialize(**usual | arguments)
    with Hosts() as hosts:
        # JAX aborts from C++ when a peer dies, before a handler from `signal` could run.
        if os.name == "posix" and hosts.count > 1:
            ctypes.CDLL(None).signal(int(signal.SIGABRT), _on_abort)
        _share_gpus(hosts, chosen)
