"""Bringing input of any shape, dtype or sharding to plain float rows, and back."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec
from jax.typing import DTypeLike
from jaxtyping import PyTree

from jlrp._backend.meshes import with_auto_axes
from jlrp._core import checks


def dtypes(name: str, dtype: DTypeLike) -> tuple[np.dtype, np.dtype]:
    """The dtype of the result, and the one to compute in: at least float32."""
    checks.real(name, dtype)
    own = np.dtype(dtype if jnp.issubdtype(dtype, jnp.floating) else float)
    if own.itemsize > 8 or not own.isnative:  # JAX knows neither
        own = np.dtype(f"f{min(own.itemsize, 8)}")
    result = jax.dtypes.canonicalize_dtype(own)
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
    return with_auto_axes(apply, x, PartitionSpec(*leading, None))(S, x)


def take(table: Array, index: Array) -> Array:
    """table[index] for indices known to be in range."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
