"""Bringing input of any shape, dtype or sharding to plain float rows, and back."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import PyTree

from jlrp import hardware
from jlrp.base import checks

SUM_BLOCK = 1024  # terms


def dtypes(name: str, dtype: DTypeLike) -> tuple[np.dtype, np.dtype]:
    """The dtype of the result, and the one to compute in: at least float32."""
    checks.real(name, dtype)
    if np.dtype(dtype).kind == "f":  # JAX knows neither long doubles nor the other byte order
        dtype = (
            np.dtype(f"f{min(np.dtype(dtype).itemsize, 8)}")
            if np.dtype(dtype).itemsize > 1
            else dtype
        )
    result = jax.dtypes.canonicalize_dtype(dtype if jnp.issubdtype(dtype, jnp.floating) else float)
    return result, np.dtype(np.float64 if result == np.float64 else np.float32)


def dtypes_for(name: str, own: DTypeLike, wanted: DTypeLike | None) -> tuple[np.dtype, np.dtype]:
    """`dtypes`, when the caller may ask for another dtype of result."""
    result, working = dtypes(name, own)
    if wanted is None:
        return result, working
    if not jnp.issubdtype(wanted, jnp.floating):
        raise ValueError(f"dtype must be a floating-point type, got {np.dtype(wanted)}")
    result, wide = dtypes("dtype", wanted)
    return result, np.promote_types(working, wide)


def check_width(name: str, shape: tuple[int, ...], width: int) -> None:
    if shape[-1:] != (width,):
        raise ValueError(f"{name} must have shape (..., {width}), got {shape}")


def on_rows(
    f: Callable[[PyTree, Array], Array],
    S: PyTree,
    x: Array,
    width: int,
    name: str,
    dtype: DTypeLike | None = None,
) -> Array:
    """Apply f(S, an (n, width) float array) along the last axis of x. Rows stay where they lie."""
    check_width(name, x.shape, width)
    result, working = dtypes_for(name, x.dtype, dtype)

    def apply(S: PyTree, x: Array) -> Array:
        rows = x.reshape(-1, width).astype(working)
        y = f(S, rows) if rows.shape[0] != 0 else f(S, jnp.zeros((1, width), working))[:0]
        return y.astype(result).reshape(*x.shape[:-1], y.shape[-1])

    leading = tuple(jax.typeof(x).sharding.spec)[: x.ndim - 1]
    return hardware.automatic(apply, x, PartitionSpec(*leading, None))(S, x)


def take(table: Array, index: Array) -> Array:
    """table[index] for indices known to be in range."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def times(a: ArrayLike, b: ArrayLike) -> Array:
    """The matrix product, in full precision on any device."""
    return jnp.matmul(a, b, precision="highest")


def blocked_times(a: ArrayLike, b: ArrayLike) -> Array:
    """`times` for a vector or matrix b, with long sums taken in blocks.

    XLA adds terms one after another, which in float32 loses a part in 1,000 of a few million.
    """
    a, b = jnp.asarray(a), jnp.asarray(b)
    if len(b) <= 2 * SUM_BLOCK:
        return times(a, b)
    count = len(b) // SUM_BLOCK
    whole = count * SUM_BLOCK
    a_blocks = a[..., :whole].reshape(*a.shape[:-1], count, SUM_BLOCK)
    b_blocks = b[:whole].reshape(count, SUM_BLOCK, *b.shape[1:])
    parts = jax.vmap(times, (-2, 0))(a_blocks, b_blocks)
    return jax.lax.optimization_barrier(parts).sum(axis=0) + times(a[..., whole:], b[whole:])


def blocked_sum(terms: Array) -> Array:
    """The sum over the last axis, in blocks for the same reason."""
    if terms.shape[-1] <= 2 * SUM_BLOCK:
        return terms.sum(axis=-1)
    padding = [(0, 0)] * (terms.ndim - 1) + [(0, -terms.shape[-1] % SUM_BLOCK)]
    blocks = jnp.pad(terms, padding).reshape(*terms.shape[:-1], -1, SUM_BLOCK)
    return blocked_sum(jax.lax.optimization_barrier(blocks.sum(axis=-1)))


def inner(a: Array, b: Array) -> Array:
    """The product of each row of a with each row of b."""
    return blocked_times(a, b.T)
