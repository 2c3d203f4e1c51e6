"""Bringing input of any shape, dtype, layout or sharding to plain float rows, and back."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.sharding import PartitionSpec

from jlrp import _checks


def dtypes(name: str, dtype: Any) -> tuple[Any, Any]:
    """The dtype of the result, and the one to compute in: at least float32."""
    _checks.real(name, dtype)
    result = jax.dtypes.canonicalize_dtype(dtype if jnp.issubdtype(dtype, jnp.floating) else float)
    return result, jnp.float64 if result == jnp.float64 else jnp.float32


def check_width(name: str, shape: tuple[int, ...], width: int) -> None:
    if shape[-1:] != (width,):
        raise ValueError(f"{name} must have shape (..., {width}), got {shape}")


def on_rows(f: Callable[[Array], Array], x: Array, width: int, name: str) -> Array:
    """Apply a function of an (n, width) float array along the last axis of x."""
    check_width(name, x.shape, width)
    result, working = dtypes(name, x.dtype)

    def apply(x: Array) -> Array:
        rows = x.reshape(-1, width).astype(working)
        y = f(rows) if len(rows) else f(jnp.zeros((1, width), working))[:0]
        return y.astype(result).reshape(*x.shape[:-1], y.shape[-1])

    sharding = jax.typeof(x).sharding
    if not any(sharding.spec):
        return apply(x)
    # On an explicit mesh every scatter and reshape would need its own sharding: let XLA choose.
    out = sharding.update(spec=PartitionSpec(*tuple(sharding.spec)[: x.ndim - 1], None))
    return jax.sharding.auto_axes(apply, out_sharding=out)(x)


def is_sparse(x: Any) -> bool:
    # Duck typing spares `import jlrp` the import of jax.experimental.sparse.
    return scipy.sparse.issparse(x) or hasattr(x, "nse")


def _scipy_coordinates(x: Any) -> tuple[Any, Any, Any]:
    coo = x.reshape(-1, x.shape[-1]).tocoo()
    # Rounding the count up, by an eighth at most, lets similar batches share a compilation.
    padding = -coo.nnz % (1 << max(coo.nnz.bit_length() - 4, 0))
    i, j = (np.pad(index.astype(np.int32, copy=False), (0, padding)) for index in coo.coords)
    return i, j, np.pad(coo.data.astype(dtypes("x", x.dtype)[0], copy=False), (0, padding))


def coordinates(x: Any) -> tuple[Any, Any, Any]:
    """Row, column and value of each stored entry, with all leading axes merged into rows."""
    if math.prod(x.shape[:-1]) >= 2**31:
        raise ValueError(f"sparse input may have at most 2³¹ − 1 rows, got shape {x.shape}")
    if scipy.sparse.issparse(x):
        return _scipy_coordinates(x)
    x = (x.to_bcoo() if hasattr(x, "to_bcoo") else x).update_layout(n_batch=0, n_dense=0)
    present = jnp.all(x.indices < jnp.array([x.shape]), axis=1)  # BCOO pads out of range
    *leading, j = jnp.where(present[:, None], x.indices, 0).astype(jnp.int32).T
    i = jnp.ravel_multi_index(leading, x.shape[:-1], mode="clip") if leading else 0 * j
    return i, j, jnp.where(present, x.data, jnp.zeros_like(x.data))
