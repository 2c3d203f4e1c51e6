"""Sparse rows, from SciPy or JAX, as lists of entries."""

import functools
import math
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from jax.typing import DTypeLike
from scipy.sparse import sparray

from jlrp import hardware
from jlrp.base._arrays import blocked_times, dtypes, take
from jlrp.base._trees import pytree, static
from jlrp.base._types import HostMatrix, Matrix
from jlrp.base.checks import check_indices, is_sparse, present_entries

Entries = tuple[Array, Array, Array]


@pytree
class Pattern:
    """Where n sparse rows have their entries."""

    n: int = static()
    compressed: bool = static()  # whether `lines` has where each row starts, or each entry's row
    lines: Array
    columns: Array

    def rows(self) -> Array:
        if not self.compressed:
            return self.lines
        passed = jnp.zeros_like(self.columns).at[self.lines[1:-1]].add(1, mode="drop")
        return jnp.cumsum(passed, dtype=jnp.int32)


def _padded(part: np.ndarray, length: int, dtype: DTypeLike) -> Array:
    copy = hardware.aligned_empty((length,), dtype)
    copy[: len(part)], copy[len(part) :] = part, 0
    return jax.device_put(copy)


def pattern_of(x: sparray) -> tuple[Pattern, Array]:
    """The places and values of the stored entries, with all leading axes merged into rows."""
    if (n := math.prod(x.shape[:-1])) >= 2**31 or getattr(x, "nnz", 0) >= 2**31 - 2**28:
        raise ValueError(f"sparse input of shape {x.shape} is too large to index; split its rows")
    if scipy.sparse.issparse(x):
        check_indices("x", x)
        csr = x.reshape((n, x.shape[-1])).tocsr()
        # Rounding the count up, by an eighth at most, lets similar batches share a compilation.
        length = csr.nnz + -csr.nnz % (1 << max(csr.nnz.bit_length() - 4, 0))
        lines, columns = (
            _padded(csr.indptr, n + 1, np.int32),
            _padded(csr.indices[: csr.nnz], length, np.int32),
        )
        return Pattern(n, True, lines, columns), _padded(
            csr.data[: csr.nnz], length, dtypes("x", x.dtype)[0]
        )
    indices, values = present_entries(x)
    *leading, j = indices.T
    i = jnp.ravel_multi_index(leading, x.shape[:-1], mode="clip") if leading else 0 * j
    return Pattern(n, False, i.astype(jnp.int32), j), values


def coordinates(x: sparray) -> Entries:
    """Row, column and value of each stored entry."""
    pattern, values = pattern_of(x)
    return jax.jit(Pattern.rows)(pattern), pattern.columns, values


def fold_entries(f: Callable[..., Array], y: Array, entries: tuple[Array, ...], size: int) -> Array:
    """y ← f(y, *chunk) over chunks of sparse entries. The padding is zeros at position zero."""
    count = len(entries[0])
    size = max(1, min(size, count))
    chunks = [jnp.pad(part, (0, -count % size)).reshape(-1, size) for part in entries]
    step = jax.checkpoint(f, prevent_cse=False)
    return hardware.scan(lambda y, chunk: (step(y, *chunk), None), y, chunks)[0]


def from_entries(entries: Entries, shape: tuple[int, ...]) -> Array:
    """A BCOO, which stands in for an array wherever jlrp takes rows."""
    from jax.experimental.sparse import BCOO

    i, j, values = entries
    return cast(Array, BCOO((values, jnp.stack([i, j], axis=1)), shape=shape))


def on_device(X: Matrix) -> Array:
    """Checked rows as floats that `jit` can take: a JAX array, or a BCOO if they are sparse."""
    dtype = dtypes("X", X.dtype)[0]
    if not scipy.sparse.issparse(X):
        return cast(Array, X if is_sparse(X) else hardware.to_device(X)).astype(dtype)
    return from_entries(coordinates(X), X.shape)


def on_host(X: Matrix) -> Any:
    """Checked rows as NumPy or SciPy has them."""
    return X if is_sparse(X) else np.asarray(X)


def dense(X: HostMatrix) -> np.ndarray:
    return X.toarray() if is_sparse(X) else np.asarray(X)


def row_norms(X: Matrix) -> np.ndarray:
    """The length of each row on the host."""
    return np.sqrt((X * X).sum(axis=1))


@functools.partial(jax.jit, static_argnums=1)
def entries_times(entries: Entries, rows: int, B: Array) -> Array:
    """AB, for the matrix A of so many rows that has these entries."""

    def add(Y: Array, i: Array, j: Array, values: Array) -> Array:
        return Y.at[i].add(values[:, None] * take(B, j), wrap_negative_indices=False)

    i, j, values = entries
    zero = jnp.zeros((rows, B.shape[1]), B.dtype)
    # A derivative adds a copy of B for each chunk, so no chunk is much smaller than B.
    size = max(hardware.chunk_size(B.shape[1]), min(len(B), 2**18))
    return fold_entries(add, zero, (i, j, values.astype(B.dtype)), size)


def rows_times(X: Matrix, B: Array) -> Array:
    """XB, for dense or sparse rows."""
    if not is_sparse(X):
        return blocked_times(X, B)
    product = entries_times(coordinates(X), math.prod(X.shape[:-1]), B)
    return product.reshape(*X.shape[:-1], B.shape[1])


def on_dense_rows(f: Callable[[Array], Array], X: Matrix) -> Array:
    """f of the rows of X. Sparse ones are made dense a block at a time."""
    if not is_sparse(X):
        return f(jnp.asarray(X))
    (i, j, values), (n, d) = coordinates(X), X.shape
    size = min(n, max(1, hardware.current().product // d))

    def block(first: Array) -> Array:
        at = jnp.where(i >= first, i - first, size)
        return f(jnp.zeros((size, d), values.dtype).at[at, j].add(values, mode="drop"))

    found = lax.map(jax.checkpoint(block), jnp.arange(0, n, size))
    return found.reshape(-1, *found.shape[2:])[:n]
