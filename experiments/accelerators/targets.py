"""The chips, as their compilers know them, and a stand-in that compiles in place of running."""

import contextlib
import dataclasses
import functools
import os
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
import psutil
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jlrp._backend import devices, memory, meshes
from jlrp._backend.devices import GPU, TPU, Profile, assuming, profile
from jlrp._engine import programs, trials

_A100 = {
    "cuda_compute_capability": "{ major: 8 }",
    "device_memory_size": 42_298_834_944,
    "memory_bandwidth": 1_555_200_000_000,
    "l2_cache_size": 41_943_040,
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 49_152,
    "shared_memory_per_block_optin": 166_912,
    "shared_memory_per_core": 167_936,
    "registers_per_core_limit": 65_536,
    "registers_per_block_limit": 65_536,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65_535,
    "block_dim_limit_z": 65_535,
}


class Program(NamedTuple):
    seconds: float
    working: int  # bytes of scratch and results on one device
    arguments: int
    traffic: float  # bytes that the compiler expects to move
    batch: int | None = None  # trials on one device


@dataclasses.dataclass
class Target:
    kind: Profile
    devices: list[Any]
    memory: int
    programs: list[Program] = dataclasses.field(default_factory=list)

    def shaped(self, tree: Any, *spec: str | None, mesh: Mesh | None = None) -> Any:
        """Shapes in place of arrays, on this target. The mesh axis is "x"."""
        sharding = NamedSharding(mesh or Mesh(np.array(self.devices), ("x",)), PartitionSpec(*spec))
        return jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding),
            jax.eval_shape(lambda x: x, tree),
        )

    def measured(self, lowered: Any, batch: int | None = None) -> tuple[Any, Program]:
        if "f64" in lowered.as_text():
            raise ValueError("float64 reaches the device")
        start = time.perf_counter()
        compiled = lowered.compile()
        seconds = time.perf_counter() - start
        room = compiled.memory_analysis()
        working = room.temp_size_in_bytes + room.output_size_in_bytes
        traffic = (compiled.cost_analysis() or {}).get("bytes accessed", 0)
        return compiled, Program(seconds, working, room.argument_size_in_bytes, traffic, batch)

    def compile(self, f: Callable[..., Any], *shapes: Any) -> str:
        """Record f as one program, and return its final text."""
        compiled, program = self.measured(jax.jit(f).lower(*shapes))
        self.programs.append(program)
        return compiled.as_text()

    @contextlib.contextmanager
    def standing_in(self) -> Iterator[None]:
        """Sweeps size their batches for this target, and get zeros for their results."""
        real = devices.local_devices

        def compile_program(mesh: Any, task: Any, key: Any, count: int) -> Any:
            where = mesh or Mesh(np.array(self.devices[:1]), ("trial",))
            numbers = self.shaped(np.zeros(count, np.uint32), "trial", mesh=where)
            shapes = self.shaped((task, key), mesh=where)
            lowered = programs.jitted_on_trials.lower(mesh, *shapes, numbers)
            return _StandIn(self, lowered, count // where.size)

        def local_devices() -> list[Any]:
            return real() if profile().is_host else self.devices

        with (
            assuming(self.kind),
            mock.patch.object(trials, "compile_program", compile_program),
            mock.patch.object(devices, "local_devices", local_devices),
            mock.patch.object(meshes, "replicated", lambda tree, mesh: tree),
            mock.patch.object(memory, "device_memory", lambda: self.memory),
        ):
            yield


@dataclasses.dataclass
class _StandIn:
    """In place of the engine's `Program`. Like that, it fails to compile only when it is used."""

    target: Target
    lowered: Any
    batch: int

    @functools.cached_property
    def program(self) -> Program:
        return self.target.measured(self.lowered, self.batch)[1]

    @property
    def bytes(self) -> int:
        return 1 + self.program.working

    def run(self, _: np.ndarray) -> Any:
        if self.program not in self.target.programs:
            self.target.programs.append(self.program)
        return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), self.lowered.out_info)


def target(name: str) -> Target:
    """One of v5e, v5e-4 and a100."""
    if os.environ.get("TPU_SKIP_MDS_QUERY") != "1" or any(
        link.isup for link in psutil.net_if_stats().values()
    ):
        raise SystemExit("start this through `make accelerators`, which cuts off the network")
    jax.devices()  # registers the plugins
    if name.startswith("v5e"):
        chips = topologies.get_topology_desc("v5e:2x2", "tpu").devices
        return Target(TPU, chips[: 4 if name == "v5e-4" else 1], int(15.75 * 2**30))
    device = " ".join(f"{field}: {value}" for field, value in _A100.items())
    text = (
        f'gpu_device_info {{ {device} }} platform_name: "CUDA" device_description_str: "A100" '
        "dnn_version_info { major: 9 minor: 10 }"
    )
    chips = topologies.get_topology_desc(
        platform="cuda", target_config=text, topology="1x1x4"
    ).devices
    # JAX takes three quarters of a GPU's memory.
    return Target(GPU, chips[:1], _A100["device_memory_size"] * 3 // 4)
