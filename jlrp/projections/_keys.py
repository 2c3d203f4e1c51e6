"""JAX's own random numbers, bit for bit, from programs that compile several times sooner.

On a CPU JAX writes each use of its hash as a loop, which takes longer to compile than most sweeps
take to run. These keys use `_bits.words`, which is the same hash with no loop.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jlrp._backend.devices import hashes_in_a_loop
from jlrp.projections._bits import is_threefry, seeds, words


def _fold_in(seed: Array, number: ArrayLike) -> Array:
    return seeds(words(seed, 0, number))


def _counters(shape: tuple[int, ...]) -> Array:
    return jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)


def _split(seed: Array, shape: tuple[int, ...]) -> Array:
    return _fold_in(seed, _counters(shape))


def _random_bits(seed: Array, width: int, shape: tuple[int, ...]) -> Array:
    first, second = words(seed, 0, _counters(shape))
    if width == 64:
        return first.astype(jnp.uint64) << jnp.uint64(32) | second.astype(jnp.uint64)
    return (first ^ second).astype(f"uint{width}")


@functools.cache
def _unrolled() -> Any:
    """Our generator, or JAX's own if it cannot be defined: `jax.extend` may change at any time."""
    try:
        from jax.extend.random import define_prng_impl, threefry_prng_impl

        return define_prng_impl(
            key_shape=(2,),
            seed=threefry_prng_impl.seed,
            split=_split,
            random_bits=_random_bits,
            fold_in=_fold_in,
            name="jlrp_threefry",
            tag="jlrp",
        )
    except (ImportError, AttributeError, TypeError):
        return "threefry2x32"


def quick_to_compile(key: Array) -> Array:
    """A key with the same draws, for use inside one of our programs."""
    if hashes_in_a_loop() and draws_by_position(key):
        return jax.random.wrap_key_data(jax.random.key_data(key), impl=_unrolled())
    return key


def draws_by_position(key: Array) -> bool:
    """Whether a short draw from this key is the start of a longer one."""
    return is_threefry(key) and bool(jax.config.values["jax_threefry_partitionable"])


def is_batchable(key: Array) -> bool:
    """Whether its draws are the same under `vmap`, which those of an rbg key are not."""
    return "threefry" in str(jax.random.key_impl(key))


def trial_keys(key: Array, trials: Array) -> Array:
    """`jax.random.fold_in(key, t)` for each t."""
    if not is_threefry(key):
        return jax.lax.map(lambda t: jax.random.fold_in(key, t), trials)
    return jax.random.wrap_key_data(_fold_in(jax.random.key_data(key), trials), impl="threefry2x32")


def host_generator(key: Array) -> np.random.Generator:
    """NumPy's random numbers from a key, for work on the host that should compile nothing."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)).tolist())
