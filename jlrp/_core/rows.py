"""Rows of numbers, dense or sparse, in the forms that the rest of jlrp works with.

On the device they are `Rows`: a JAX array or `SparseRows`. On the host they are a NumPy array or a
CSR array. No place of a sparse row has two entries. conversion.py makes both from a user's input.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec
from jax.typing import DTypeLike
from jaxtyping import Float, Int, PyTree

from jlrp._backend.blocks import fold_entries
from jlrp._backend.devices import chunk_size, profile
from jlrp._backend.linalg import blocked_matmul
from jlrp._backend.meshes import with_auto_axes
from jlrp._core import checks
from jlrp._core.checks import is_sparse
from jlrp._core.pytrees import pytree, static
from jlrp._core.types import HostMatrix, Matrix


@pytree
class SparseRows:
    """Compressed sparse rows, as a pytree. Any leading axes of `shape` are merged into rows.

    The entries may end in padding, which is zeros in column 0.
    """

    shape: tuple[int, ...] = static()
    starts: Int[Array, " n+1"]
    columns: Int[Array, " entries"]
    values: Float[Array, " entries"]

    @property
    def n(self) -> int:
        return math.prod(self.shape[:-1])

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def astype(self, dtype: DTypeLike) -> Self:
        return dataclasses.replace(self, values=self.values.astype(dtype))

    def row_numbers(self) -> Int[Array, " entries"]:
        passed = jnp.zeros_like(self.columns).at[self.starts[1:-1]].add(1, mode="drop")
        return jnp.cumsum(passed, dtype=jnp.int32)


Rows: TypeAlias = Array | SparseRows


# Dtypes and widths


def dtypes(name: str, dtype: DTypeLike) -> tuple[np.dtype, np.dtype]:
    """The dtype of the result, and the one to compute in: at least float32."""
    checks.real(name, dtype)
    floating = np.dtype(dtype if jnp.issubdtype(dtype, jnp.floating) else float)
    if floating.itemsize > 8 or not floating.isnative:  # JAX knows neither
        floating = np.dtype(f"f{min(floating.itemsize, 8)}")
    result = jax.dtypes.canonicalize_dtype(floating)
    return result, np.dtype(np.float64 if result == np.float64 else np.float32)


def dtypes_for(name: str, given: DTypeLike, wanted: DTypeLike | None) -> tuple[np.dtype, np.dtype]:
    """`dtypes`, when the caller may ask for another dtype of result."""
    result, working = dtypes(name, given)
    if wanted is None:
        return result, working
    if not jnp.issubdtype(wanted, jnp.floating):
        raise ValueError(f"dtype must be a floating-point type, got {np.dtype(wanted)}")
    result, wide = dtypes("dtype", wanted)
    return result, np.promote_types(working, wide)


def check_width(name: str, shape: tuple[int, ...], width: int) -> None:
    if shape[-1:] != (width,):
        raise ValueError(f"{name} must have shape (..., {width}), got {shape}")


# On the device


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


@functools.partial(jax.jit, static_argnames="transposed")
def sparse_matmul(X: SparseRows, B: Array, transposed: bool = False) -> Array:
    """XB, or XᵀB, with the leading axes of X merged."""

    def add(Y: Array, targets: Array, sources: Array, values: Array) -> Array:
        return Y.at[targets].add(values[:, None] * take(B, sources), wrap_negative_indices=False)

    rows = X.row_numbers()
    places = (X.columns, rows) if transposed else (rows, X.columns)
    zeros = jnp.zeros((X.shape[-1] if transposed else X.n, B.shape[1]), B.dtype)
    # A derivative adds a copy of B for each chunk, so no chunk is much smaller than B.
    size = max(chunk_size(B.shape[1]), min(len(B), 2**18))
    return fold_entries(add, zeros, (*places, X.values.astype(B.dtype)), size)


def rows_matmul(X: Rows, B: Array) -> Array:
    if isinstance(X, SparseRows):
        return sparse_matmul(X, B).reshape(*X.shape[:-1], B.shape[1])
    return blocked_matmul(X, B)


def map_dense(f: Callable[[Array], Array], X: Rows) -> Array:
    """f of the rows of X. Sparse ones are made dense a block at a time."""
    if not isinstance(X, SparseRows):
        return f(X)
    rows = X.row_numbers()
    d = X.shape[-1]
    size = max(1, min(X.n, profile().product // d))

    def block(first: Array) -> Array:
        at = jnp.where(rows >= first, rows - first, size)
        return f(jnp.zeros((size, d), X.dtype).at[at, X.columns].add(X.values, mode="drop"))

    blocks = lax.map(jax.checkpoint(block), jnp.arange(0, X.n, size))
    results = blocks.reshape(-1, *blocks.shape[2:])[: X.n]
    return results.reshape(*X.shape[:-1], *results.shape[1:])


def take_rows(X: Rows, picks: Array, most_entries: int | None) -> Rows:
    """X[picks], also for a dict of arrays. Sparse rows must have at most so many entries in all."""
    if not isinstance(X, SparseRows):
        return jax.tree.map(lambda array: array[picks], X)
    if most_entries is None:
        raise ValueError("sparse training data must be known outside jit; close over it instead")
    lengths = X.starts[picks + 1] - X.starts[picks]
    starts = jnp.minimum(jnp.cumsum(jnp.append(0, lengths), dtype=jnp.int32), most_entries)
    shifts = jnp.repeat(X.starts[picks] - starts[:-1], lengths, total_repeat_length=most_entries)
    slots = jnp.arange(most_entries)
    places = jnp.where(slots < starts[-1], slots + shifts, len(X.values))
    columns = X.columns.at[places].get(mode="fill", fill_value=0)
    values = X.values.at[places].get(mode="fill", fill_value=0)
    return SparseRows((len(picks), X.shape[-1]), starts, columns, values)


# On the host


def on_host(X: Matrix) -> Any:
    """Checked rows as NumPy or SciPy has them."""
    return X if is_sparse(X) else np.asarray(X)


def unmasked(values: Any) -> Any:
    """NaN for each entry that NumPy has masked, since a conversion would show what lies beneath."""
    if isinstance(values, list):
        return [unmasked(item) for item in values]
    return values.astype(float).filled(np.nan) if np.ma.is_masked(values) else values


def dense(X: HostMatrix) -> np.ndarray:
    return X.toarray() if is_sparse(X) else np.asarray(X)


def row_norms(X: Matrix) -> np.ndarray:
    """The length of each row on the host."""
    return np.sqrt((X * X).sum(axis=1))
