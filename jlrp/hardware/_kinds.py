"""One record for each kind of device."""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
from jaxtyping import PyTree


class Hardware(NamedTuple):
    name: str
    is_host: bool  # its memory is NumPy's, and it has LAPACK, threads and fast float64
    vectorises: bool  # takes a batch of trials at once, not in turn
    chunk: int  # numbers in a block of elementwise work: a cache's worth on a CPU
    product: int  # numbers in the result of a block of matrix products
    radix: int  # the largest factor of a Hadamard transform: what a matrix unit multiplies at once
    tile: int  # points on a side of a tile of pairs
    trials: int  # how many times more trials than a CPU it takes between two saves
    batch_bytes: int  # for a batch of trials, unless that is over a quarter of its memory


CPU = Hardware("cpu", True, False, 2**17, 2**22, 16, 200, 1, 2**29)
GPU = Hardware("gpu", False, True, 2**26, 2**27, 64, 2048, 8, 2**62)
TPU = GPU._replace(name="tpu", radix=128)
_assumed: list[Hardware] = []


def current() -> Hardware:
    return _assumed[-1] if _assumed else {"cpu": CPU, "tpu": TPU}.get(jax.default_backend(), GPU)


@contextlib.contextmanager
def assuming(kind: Hardware) -> Iterator[None]:
    """Build the programs of another kind of device. JAX's caches cannot tell, so clear them."""
    jax.clear_caches()
    _assumed.append(kind)
    try:
        yield
    finally:
        _assumed.pop()
        jax.clear_caches()


def default_device() -> jax.Device | str | None:
    return jax.config.values["jax_default_device"]


def local_devices() -> list[jax.Device]:
    chosen = default_device()
    return jax.local_devices(backend=getattr(chosen, "platform", chosen))


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """For float64 that the user did not ask for. An accelerator hands that work to its host."""
    with contextlib.ExitStack() as stack:
        if not current().is_host and not jax.config.read("jax_enable_x64"):
            with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out
                stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
                _assumed.append(CPU)
                stack.callback(_assumed.pop)
        stack.enter_context(jax.enable_x64(True))
        yield


def keeps_float64() -> bool:
    """Whether data that happens to be in float64 is worked on in float64."""
    return current().is_host or bool(jax.config.read("jax_enable_x64"))


def chunk_size(cost: int) -> int:
    """How many items of `cost` numbers each to handle at once."""
    if jax.export.is_symbolic_dim(cost):
        return 1
    return max(1, current().chunk // max(cost, 1))


def each(f: Callable[[PyTree], PyTree], xs: PyTree) -> PyTree:
    """Map f over a leading axis: in turn on a CPU, where one item fits the cache, else at once."""
    return jax.vmap(f)(xs) if current().vectorises else jax.lax.map(f, xs)


def apart(x: jax.Array) -> jax.Array:
    """x, kept out of an accelerator's fusions. A TPU is slow to compile a hash in a product."""
    return x if current().is_host else jax.lax.optimization_barrier(x)
