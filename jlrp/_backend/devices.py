"""A profile for each kind of device, and the small choices that follow from it."""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
from jaxtyping import PyTree


class Profile(NamedTuple):
    name: str
    is_host: bool  # its memory is NumPy's, and it has LAPACK, threads and fast float64
    has_kernels: bool  # it uses the compiled kernels, if they are there
    vectorises: bool  # it takes a batch of trials at once, not in turn
    chunk: int  # numbers in a block of elementwise work: a cache's worth on a CPU
    product: int  # numbers in the result of a block of matrix products
    radix: int  # the largest factor of a Hadamard transform: what a matrix unit multiplies at once
    pruned: int  # the last factor of that transform, if it is applied at sampled outputs alone
    tile: int  # points on a side of a tile of pairs
    trials: int  # how many times more trials than a CPU it takes between two saves
    batch_bytes: int  # for a batch of trials, unless that is over a quarter of its memory


CPU = Profile(
    name="cpu",
    is_host=True,
    has_kernels=True,
    vectorises=False,
    chunk=2**17,
    product=2**22,
    radix=16,
    pruned=16,
    tile=200,
    trials=1,
    batch_bytes=2**29,
)
GPU = Profile(
    name="gpu",
    is_host=False,
    has_kernels=False,
    vectorises=True,
    chunk=2**26,
    product=2**27,
    radix=64,
    pruned=1,
    tile=2048,
    trials=8,
    batch_bytes=2**62,
)
TPU = GPU._replace(name="tpu", radix=128)

# It belongs to one thread, and JAX's caches tell its values apart.
_assumed = jax.make_user_context(default_value=None)


def assumed_profile() -> Profile | None:
    return _assumed.value


def profile() -> Profile:
    return assumed_profile() or {"cpu": CPU, "tpu": TPU}.get(jax.default_backend(), GPU)


def assuming(kind: Profile | None) -> contextlib.AbstractContextManager[None]:
    """A context in which jlrp builds the programs of this kind of device."""
    return _assumed(kind)


def default_device() -> jax.Device | str | None:
    return jax.config.values["jax_default_device"]


def local_devices() -> list[jax.Device]:
    chosen = default_device()
    return jax.local_devices(backend=getattr(chosen, "platform", chosen))


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """For float64 that the user did not ask for. An accelerator hands that work to its host."""
    with contextlib.ExitStack() as stack:
        if not keeps_float64():
            with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out
                stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
                stack.enter_context(assuming(CPU))
        stack.enter_context(jax.enable_x64(True))
        yield


def precision_for(tree: PyTree) -> contextlib.AbstractContextManager[None]:
    """The context in which to compute with these JAX arrays, of which some may be in float64."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    is_wide = any(array.dtype.name == "float64" for array in arrays)
    return in_float64() if is_wide else contextlib.nullcontext()


def keeps_float64() -> bool:
    """Whether data that happens to be in float64 is worked on in float64."""
    return profile().is_host or bool(jax.config.read("jax_enable_x64"))


def chunk_size(cost: int) -> int:
    """How many items of `cost` numbers each to handle at once."""
    if jax.export.is_symbolic_dim(cost):
        return 1
    return max(1, profile().chunk // max(cost, 1))


def map_trials(f: Callable[[PyTree], PyTree], xs: PyTree) -> PyTree:
    """Map f over a leading axis: in turn on a CPU, where one item fits the cache, else at once."""
    return jax.vmap(f)(xs) if profile().vectorises else jax.lax.map(f, xs)


def fusion_barrier(x: jax.Array) -> jax.Array:
    """x, kept out of an accelerator's fusions. A TPU is slow to compile a hash in a product."""
    return x if profile().is_host else jax.lax.optimization_barrier(x)


def hashes_in_a_loop() -> bool:
    """Whether JAX writes its own random bits as a loop, which is slow to compile."""
    return profile().is_host


def is_finite_on_device(x: object) -> bool:
    """Whether an accelerator finds its own array finite, so that only a flag need leave it."""
    return isinstance(x, jax.Array) and not profile().is_host and bool(jax.numpy.isfinite(x).all())
