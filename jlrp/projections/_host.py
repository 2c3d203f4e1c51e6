"""Keys and hashed maps in NumPy, bit for bit, for work that is quicker done than compiled."""

import math
from collections.abc import Iterator, Sequence

import jax
import numpy as np
import scipy.sparse
from jax import Array

from jlrp.projections._bits import DOMAIN, is_threefry, threefry


def _words(seed: np.ndarray, i: object, j: object) -> tuple[np.ndarray, np.ndarray]:
    a, b = (np.atleast_1d(np.asarray(counter, np.uint32)) for counter in (i, j))
    return threefry(seed[0], seed[1], a, b)


def seeded_key(seed: int) -> Array:
    """`jax.random.key(seed)`, for a seed below 2³²."""
    flags = jax.config.values
    if flags["jax_default_prng_impl"] != "threefry2x32" or flags["jax_random_seed_offset"]:
        return jax.random.key(np.uint32(seed))
    return jax.random.wrap_key_data(jax.device_put(np.array([0, seed], np.uint32)))


def folded_in(key: Array, numbers: Sequence[int]) -> list[Array]:
    """`jax.random.fold_in(key, number)` for each number."""
    if not is_threefry(key):
        return [jax.random.fold_in(key, number) for number in numbers]
    seeds = np.stack(_words(np.asarray(jax.random.key_data(key)), 0, numbers), axis=1)
    return [jax.random.wrap_key_data(seed, impl="threefry2x32") for seed in seeds]


def hashed_matrices(
    key: Array, d: int, ks: Sequence[int], nonzeros: int
) -> Iterator[scipy.sparse.csc_array]:
    """The map of countsketch or sparse_jl to each k, for a Threefry key."""
    seed = np.concatenate(_words(np.asarray(jax.random.key_data(key)), DOMAIN, 0))
    places, signs = _words(seed, np.arange(nonzeros)[None, :], np.arange(d)[:, None])
    values = (1 - 2 * (signs >> 31).astype(np.float32)).ravel() / np.float32(math.sqrt(nonzeros))
    starts = nonzeros * np.arange(d + 1, dtype=np.int32)
    for k in ks:
        edges = (np.arange(nonzeros + 1) * k // nonzeros).astype(np.uint32)
        rows = (places % np.diff(edges) + edges[:-1]).astype(np.int32)
        yield scipy.sparse.csc_array((values, rows.ravel(), starts), shape=(k, d))
