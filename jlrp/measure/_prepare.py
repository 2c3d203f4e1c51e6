"""Sorting the pairs of a point set into tiled and close ones."""

import jax
import jax.numpy as jnp
import numpy as np

from jlrp import hardware
from jlrp.base import Matrix, checks, dtypes, is_sparse, on_dense_rows, on_host
from jlrp.measure._dense import DensePairs
from jlrp.measure._pairs import Pairs
from jlrp.measure._points import distinct_rows
from jlrp.measure._sparse import SparsePairs


def prepare(X: Matrix, *, wide: bool = False) -> Pairs:
    """The pairs of checked points. `wide` asks for float64."""
    (n, d), dtype = X.shape, np.dtype(np.float64) if wide else dtypes("X", X.dtype)[1]
    if checks.is_traced(X):
        return DensePairs.traced(on_dense_rows(jnp.asarray, X), dtype)
    points, sparse, wide = on_host(X), is_sparse(X), dtype == np.float64
    numbers = 3 * points.nnz if sparse else n * d
    hardware.require_memory(24 * numbers, f"measuring {n:,} points in {d:,} dimensions")
    points = points if points.dtype in (np.float32, np.float64) else points.astype(np.float64)
    first = distinct_rows(points)[0]  # a duplicate adds no pair, and its own is undistorted
    points = points if len(first) == n else points[first]
    # Beyond the first limit float64 is cheaper than differences; beyond the second, memory ends.
    most = 1024 + n + n * n / (2 * d)
    most = hardware.host_memory() / (64 + sparse * 32 * numbers / n) if wide else most
    precision = hardware.in_float64() if wide else jax.enable_x64(False)
    with jax.ensure_compile_time_eval(), precision:
        pairs = (SparsePairs if sparse else DensePairs).tiled(points, dtype)
        if (close := pairs.find_close(most)) is not None:
            return pairs.with_close(points, close)
    if wide:
        raise MemoryError(f"over {most:,.0f} pairs are too close for float64, and too many to list")
    return prepare(X, wide=True)
