"""Random numbers addressed by position.

Entry (i, j) is a hash of (seed, i, j). So any part of a matrix can be made without the rest, a
smaller k gives the leading rows of a larger one, and no JAX flag changes the bits behind a key.
Saved projections depend on these functions: their output must never change.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jlrp._backend.devices import fusion_barrier
from jlrp._core.pytrees import pytree

Words = tuple[Array, Array]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
DOMAIN = np.uint32(0x6A6C7270)  # keeps our counters apart from those of `split` and `fold_in`


@pytree
class LongIndex:
    """Column numbers beyond 32 bits, which JAX's integers do not hold by default."""

    high: Array
    low: Array

    @classmethod
    def of(cls, numbers: np.ndarray) -> "LongIndex":
        high, low = np.divmod(np.asarray(numbers, np.int64), 2**32)
        return cls(jnp.asarray(high.astype(np.uint32)), jnp.asarray(low.astype(np.uint32)))

    def __add__(self, other: "LongIndex | ArrayLike") -> "LongIndex":
        step = other if isinstance(other, LongIndex) else LongIndex(np.uint32(0), other)  # type: ignore[arg-type]
        low = self.low + jnp.asarray(step.low).astype(jnp.uint32)
        carry = (low < jnp.broadcast_to(self.low, low.shape)).astype(jnp.uint32)
        return LongIndex(self.high + step.high + carry, low)

    def __getitem__(self, where: Any) -> "LongIndex":
        return LongIndex(self.high[where], self.low[where])


def threefry(first_key: Any, second_key: Any, a: Any, b: Any) -> tuple[Any, Any]:
    """The twenty rounds, for uint32 arrays of JAX or of NumPy."""
    keys = (first_key, second_key, first_key ^ second_key ^ _PARITY)
    a = a + keys[0]
    b = b + keys[1]
    for group in range(1, 6):
        for shift in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = ((b << shift) | (b >> (32 - shift))) ^ a
        a = a + keys[group % 3]
        b = b + keys[(group + 1) % 3] + np.uint32(group)
    return a, b


@jax.jit  # so that its hundred steps are traced once for each shape
def words(seed: Array, i: ArrayLike, j: ArrayLike | LongIndex) -> Words:
    """Threefry-2x32 at counter (i, j). JAX's own is a loop on CPUs, which XLA cannot fuse."""
    second = seed[1]
    if isinstance(j, LongIndex):  # its high word changes the key, so that one of 0 changes nothing
        second = second ^ j.high
        j = j.low
    a, b = (jnp.asarray(counter).astype(jnp.uint32) for counter in (i, j))
    return threefry(seed[0], second, a, b)


def seeds(w: Words) -> Array:
    """Words as seeds, on a last axis. A hash that is fused into the next is slow to compile."""
    return jax.lax.optimization_barrier(jnp.stack(w, axis=-1))


def stream(seed: Array, label: ArrayLike) -> Array:
    """A seed independent of `seed` and of every other label."""
    return seeds(words(seed, DOMAIN, label))


def seed_of(key: Array) -> Array:
    """Two words from a PRNG key of any implementation."""
    data = jax.random.key_data(key)
    seed = stream(data[:2], 0)
    for word in data[2:]:
        seed = stream(seed, word)
    return seed


def _unit(word: Array) -> Array:
    """Uniform on (0, 1], with 31 bits near zero."""
    return ((word >> 1).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31


def _centred(word: Array) -> Array:
    """Uniform on (−1, 1), exactly symmetric."""
    return (2 * (word >> 8).astype(jnp.int32) + (1 - 2**24)).astype(jnp.float32) * 2.0**-24


def _sine(x: Array) -> Array:
    """sin on [−π/2, π/2] to float32 rounding. XLA's CPU sine would triple the cost of a draw."""
    total = jnp.zeros_like(x)
    for m in range(6, -1, -1):
        total = total * (x * x) + (-1) ** m / math.factorial(2 * m + 1)
    return total * x


def gaussian(w: Words) -> Array:
    """N(0, 1) by Box and Muller's method, reaching 6.6 standard deviations."""
    return jnp.sqrt(-2 * jnp.log(_unit(w[0]))) * _sine(_centred(w[1]) * (math.pi / 2))


def rademacher(w: Words) -> Array:
    return 1 - 2 * (w[1] >> 31).astype(jnp.float32)


def achlioptas(w: Words) -> Array:
    return jnp.where(w[0] < np.uint32(2**32 // 3), math.sqrt(3) * rademacher(w), 0)


def uniform(w: Words) -> Array:
    return math.sqrt(3) * _centred(w[0])


def normals(key: Array, rows: int, columns: int) -> Array:
    """A matrix of standard normals, faster than `jax.random.normal` on a CPU."""
    i = jnp.arange(rows)[:, None]
    j = jnp.arange(columns)[None, :]
    return fusion_barrier(gaussian(words(seed_of(key), i, j)))


def random_order(seed: Array, size: int, count: int) -> Array:
    """The first `count` of the numbers below `size`, in a random order."""
    # Thirty random bits, read as a normal positive float, for which top_k is fast.
    priority = (words(seed, 0, jnp.arange(size))[0] >> 2) + 2**23
    return jax.lax.top_k(jax.lax.bitcast_convert_type(priority, jnp.float32), count)[1]


def is_threefry(key: Array) -> bool:
    return str(jax.random.key_impl(key)) == "threefry2x32"


def as_threefry(key: Array) -> Array:
    """A key whose draws are the same under `vmap`, which those of an rbg key are not."""
    return key if is_threefry(key) else jax.random.wrap_key_data(seed_of(key), impl="threefry2x32")
