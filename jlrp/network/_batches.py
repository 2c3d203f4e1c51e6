"""Rows from which training can draw a batch under `jit`, dense or sparse."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import sparray
from scipy.special import logsumexp

from jlrp.base import (
    checks,
    dtypes,
    from_entries,
    is_sparse,
    on_device,
    pytree,
    static,
    take,
)


@pytree
class SparseRows:
    d: int = static()
    capacity: int = static()  # entries in a batch
    starts: Array
    columns: Array
    values: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.starts) - 1, self.d

    def __getitem__(self, rows: Array) -> Array:
        lengths = self.starts[rows + 1] - self.starts[rows]
        ends, slots = jnp.cumsum(lengths), jnp.arange(self.capacity)
        i = jnp.repeat(jnp.arange(len(rows)), lengths, total_repeat_length=self.capacity)
        at = jnp.where(slots < ends[-1], slots + take(self.starts[rows] - ends + lengths, i), 0)
        values = jnp.where(slots < ends[-1], take(self.values, at), 0)
        return from_entries(
            (i.astype(jnp.int32), take(self.columns, at), values), (len(rows), self.d)
        )


def _capacity(lengths: np.ndarray, batch: int) -> int:
    """Entries that so many random rows exceed with probability below 10⁻¹⁵, by Chernoff."""
    longest = max(int(lengths.max()), 1)
    tilts = np.geomspace(0.01, 30, 30) / longest
    bounds = [(batch * logsumexp(s * lengths, b=1 / len(lengths)) + 35) / s for s in tilts]
    return min(math.ceil(min(bounds)), batch * longest)


def batchable(X: sparray, batch: int) -> Array | SparseRows:
    """Checked rows, as something that an array of `batch` row numbers can index."""
    if not is_sparse(X):
        return on_device(X)
    if checks.is_traced(X):  # the size of a batch depends on the values
        raise ValueError("sparse training data must be known outside jit; close over it instead")
    columns, values = (np.append(part, 0) for part in (X.indices, X.data))  # never empty
    arrays = (
        X.indptr.astype(np.int32),
        columns.astype(np.int32),
        values.astype(dtypes("X", X.dtype)[0]),
    )
    return SparseRows(X.shape[1], _capacity(np.diff(X.indptr), batch), *map(jnp.asarray, arrays))
