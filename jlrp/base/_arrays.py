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


def dtypes(name: str, dtype: DTypeLike) -> tuple[np.dtype, np.dtype]:
    """The dtype of the result, and the one to compute in: at least float32."""
    checks.real(name, dtype)
    result = jax.dtypes.canonicalize_dtype(dtype if jnp.issubdtype(dtype, jnp.floating) else float)
    return result, np.dtype(np.float64 if result == np.float64 else np.float32)


def check_width(name: str, shape: tuple[int, ...], width: int) -> None:
    if shape[-1:] != (width,):
        raise ValueError(f"{name} must have shape (..., {width}), got {shape}")


def on_rows(
    f: Callable[[PyTree, Array], Array], S: PyTree, x: Array, width: int, name: str
) -> Array:
    """Apply f(S, an (n, width) float array) along the last axis of x. Rows stay where they lie."""
    check_width(name, x.shape, width)
    result, working = dtypes(name, x.dtype)

    def apply(S: PyTree, x: Array) -> Array:
        rows = x.reshape(-1, width).astype(working)
        y = f(S, rows) if len(rows) else f(S, jnp.zeros((1, width), working))[:0]
        return y.astype(result).reshape(*x.shape[:-1], y.shape[-1])

    leading = tuple(jax.typeof(x).sharding.spec)[: x.ndim - 1]
    return hardware.automatic(apply, x, PartitionSpec(*leading, None))(S, x)


def take(table: Array, index: Array) -> Array:
    """table[index] for indices known to be in range."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def times(a: ArrayLike, b: ArrayLike) -> Array:
    """The matrix product, in full precision on any device."""
    return jnp.matmul(a, b, precision="highest")


def inner(a: Array, b: Array) -> Array:
    """The product of each row of a with each row of b."""
    return times(a, b.T)
