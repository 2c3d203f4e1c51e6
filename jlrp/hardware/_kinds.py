"""One record for each kind of device."""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
from jaxtyping import PyTree


class Hardware(NamedTuple):
    name: str
    is_host: bool  # its memory is NumPy's, so SciPy and threads can work on its arrays
    vectorises: bool  # takes a batch of trials at once, not in turn
    chunk: int  # numbers in a block of elementwise work: a cache's worth on a CPU
    product: int  # numbers in the result of a block of matrix products
    tile: int  # points on a side of a tile of pairs
    trials: int  # how many times more trials than a CPU it takes between two saves
    batch_bytes: int | None  # for a batch of trials; None is a quarter of the device's memory


CPU = Hardware("cpu", True, False, 2**17, 2**22, 200, 1, 2**29)
GPU = Hardware("gpu", False, True, 2**26, 2**27, 2048, 8, None)
TPU = GPU._replace(name="tpu")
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


def chunk_size(cost: int) -> int:
    """How many items of `cost` numbers each to handle at once."""
    return max(1, current().chunk // max(cost, 1))


def each(f: Callable[[PyTree], PyTree], xs: PyTree) -> PyTree:
    """Map f over a leading axis: in turn on a CPU, where one item fits the cache, else at once."""
    return jax.vmap(f)(xs) if current().vectorises else jax.lax.map(f, xs)
