"""All pairs of a point set, in bounded memory and without cancellation.

Most pairs are handled in tiles, through ‖a‖² + ‖b‖² − 2a·b about the centroid. That cancels when a
pair is close compared with its distance from the centroid, so such pairs are listed and measured
from their difference. When they are too many, the tiles switch to float64.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree
from scipy.sparse import sparray

from jlrp._backend.devices import chunk_size, in_float64
from jlrp._backend.linalg import inner_products
from jlrp._backend.memory import host_memory, require_memory
from jlrp._backend.meshes import scan
from jlrp._core import checks
from jlrp._core.checks import is_sparse
from jlrp._core.conversion import to_dense_rows
from jlrp._core.pytrees import pytree, static
from jlrp._core.rows import (
    Rows,
    SparseRows,
    dtypes,
    on_host,
    row_norms,
    sparse_matmul,
    take,
)
from jlrp._core.types import Matrix
from jlrp.measure._points import centred, distinct_rows, tile_mask, unit_differences, unit_of
from jlrp.projections._apply import project
from jlrp.projections._base import Projection

# A pair is close when ‖a − b‖² ≤ ratio·(‖a‖² + ‖b‖²) + floor. Others keep four digits or more.
_CLOSE = {"float32": (1 / 64, 1e-24), "float64": (1e-10, 1e-200)}
_OVERLAP = 1.05  # borderline pairs are measured both ways, so that rounding can lose none


def squared_distances(a: Array, b: Array, ab: Array) -> Array:
    """From the squared norms a and b and the inner products ab."""
    return a[:, None] + b[None, :] - 2 * ab


@pytree
class Pairs:
    """Distinct points, centred and scaled, in equal tiles; and their close pairs, in chunks."""

    d: int = static()
    dtype: np.dtype = static()
    real: Bool[Array, "tiles size"]  # false for padding
    close: PyTree  # arrays with a row for each chunk, or None

    def sketches(self, S: Projection) -> Float[Array, "tiles size k"]:
        raise NotImplementedError

    def _products(self, i: Array, j: Array) -> tuple[Array, Array, Array]:
        """The squared norms in two tiles, and the inner products between them."""
        raise NotImplementedError

    def _directions(self, chunk: PyTree) -> tuple[Rows, Array]:
        """The unit differences of a chunk of close pairs, and which of them are real."""
        raise NotImplementedError

    def with_close(self, points: np.ndarray, close: np.ndarray) -> Self:
        raise NotImplementedError

    def beside(self, S: Projection) -> Projection:
        """S, free to follow these arrays to the host, where an accelerator's float64 is done."""
        return jax.device_get(S) if self.dtype == np.float64 and not checks.is_traced(S) else S

    def _tile(self, i: Array, j: Array, margin: float) -> tuple[Array, Array, Array]:
        """The squared distances between two tiles, which are new pairs, and which are far."""
        a, b, ab = self._products(i, j)
        D = squared_distances(a, b, ab)
        ratio, floor = _CLOSE[self.dtype.name]
        at = jnp.arange(len(a))
        pair = (
            self.real[i][:, None] & self.real[j][None, :] & ((i < j) | (at[:, None] < at[None, :]))
        )
        return D, pair, margin * (ratio * (a[:, None] + b[None, :]) + floor) < D

    @jax.jit
    def _close_mask(self, i: Array, j: Array) -> Array:
        _, pair, far = self._tile(i, j, _OVERLAP)
        return pair & ~far

    def find_close(self, most: float) -> np.ndarray | None:
        """The close pairs, or None if there are more than `most`."""
        size = self.real.shape[1]
        parts = []
        count = 0
        for i, j in zip(*np.triu_indices(len(self.real)), strict=True):
            at = np.flatnonzero(self._close_mask(i, j))
            parts.append(
                np.stack([i * size + at // size, j * size + at % size], 1).astype(np.int32)
            )
            if (count := count + len(at)) > most:
                return None
        return np.concatenate(parts)

    def _weights(self, tiles: tuple[Array, Array]) -> Array:
        D, pair, far = self._tile(*tiles, 1.0)
        return jnp.where(pair & far, 1 / jnp.where(far, D, 1), 0)

    def _tile_pairs(self) -> tuple[Array, Array]:
        i, j = np.triu_indices(len(self.real))
        return jnp.asarray(i, jnp.int32), jnp.asarray(j, jnp.int32)

    @jax.jit
    def all_weights(self) -> Float[Array, "pairs size size"]:
        """For a caller of `fold` that visits the pairs often, and has room for n²/2 numbers."""
        return lax.map(self._weights, self._tile_pairs())

    def fold(
        self,
        on_tile: Callable[[PyTree, Array, Array, Array], PyTree],
        on_close: Callable[[PyTree, Any, Array], PyTree],
        state: PyTree,
        weights: Array | None = None,
    ) -> PyTree:
        """Carry a state through all pairs.

        on_tile(state, i, j, weights) gets two tile numbers and the reciprocal squared distances, 0
        for entries to ignore. on_close(state, directions, real) gets unit differences, and which
        of them to count.
        """

        def tile_step(state: PyTree, item: PyTree) -> tuple[PyTree, None]:
            (i, j), known = item
            return on_tile(state, i, j, self._weights((i, j)) if known is None else known), None

        def close_step(state: PyTree, chunk: PyTree) -> tuple[PyTree, None]:
            return on_close(state, *self._directions(chunk)), None

        if len(self.real):
            state = scan(tile_step, state, (self._tile_pairs(), weights))[0]
        return state if self.close is None else scan(close_step, state, self.close)[0]

    def largest(
        self,
        on_tile: Callable[[Array, Array, Array], Array],
        on_close: Callable[[Any, Array], Array],
        start: Array,
        weights: Array | None = None,
    ) -> Array:
        """The elementwise maximum of `start` and of `fold`'s two functions, which take no state."""
        return self.fold(
            lambda best, *tile: jnp.maximum(best, on_tile(*tile)),
            lambda best, *chunk: jnp.maximum(best, on_close(*chunk)),
            start,
            weights,
        )


def _chunks(close: Int[Array, "pairs 2"], d: int) -> Int[Array, "chunks size 2"] | None:
    size = min(len(close), 1024, max(64, chunk_size(d)))
    return jnp.pad(close, ((0, -len(close) % size), (0, 0))).reshape(-1, size, 2) if size else None


@pytree
class DensePairs(Pairs):
    tiles: Float[Array, "tiles size d"]
    pieces: Float[Array, "pieces m d"] | None  # the points of close pairs, as exact sums of pieces

    @classmethod
    def tiled(cls, X: np.ndarray, dtype: np.dtype) -> Self:
        n, d = X.shape
        real = tile_mask(len(X))
        tiles = np.zeros((real.size, d), dtype)
        tiles[:n] = centred(X)[0]
        return cls(
            d,
            dtype,
            jax.device_put(real),
            None,
            jax.device_put(tiles.reshape(*real.shape, d)),
            None,
        )

    @classmethod
    def traced(cls, X: Array, dtype: np.dtype) -> Self:
        """Nothing is known about the values, so any pair may be close."""
        n, d = X.shape
        real = jnp.zeros((0, 8), bool)
        every = _chunks(jnp.stack(jnp.triu_indices(n, 1), axis=1), d)
        return cls(d, dtype, real, every, jnp.zeros((0, 8, d), dtype), X[None])

    def with_close(self, points: np.ndarray, close: np.ndarray) -> Self:
        used, close = np.unique(close, return_inverse=True)
        rest = points[used].astype(np.float64) / unit_of(points)
        pieces = [rest.astype(self.dtype)]
        while len(pieces) < 3 and (rest := rest - pieces[-1]).any():
            pieces.append(rest.astype(self.dtype))
        chunks = _chunks(jnp.asarray(close, jnp.int32), self.d)
        return dataclasses.replace(self, close=chunks, pieces=jax.device_put(np.stack(pieces)))

    def sketches(self, S: Projection) -> Array:
        return project(S, self.tiles)

    def _products(self, i: Array, j: Array) -> tuple[Array, Array, Array]:
        a = self.tiles[i]
        b = self.tiles[j]
        return jnp.sum(a * a, axis=1), jnp.sum(b * b, axis=1), inner_products(a, b)

    def _directions(self, chunk: Array) -> tuple[Array, Array]:
        assert self.pieces is not None
        ends = self.pieces[:, chunk].astype(self.dtype)
        difference = sum(piece[:, 0] - piece[:, 1] for piece in ends)
        peak = jnp.max(jnp.abs(difference), axis=1, keepdims=True)
        unit = jnp.where(peak > 0, difference / jnp.where(peak > 0, peak, 1), 1)
        return unit / jnp.linalg.norm(unit, axis=1, keepdims=True), peak[:, 0] > 0


def _stacked(X: sparray, size: int, dtype: np.dtype) -> SparseRows:
    """Equal blocks of rows, along a leading axis of each array. Empty rows pad the last."""
    count = -(-X.shape[0] // size)
    edges = X.indptr[np.minimum(np.arange(count)[:, None] * size + np.arange(size + 1), X.shape[0])]
    starts = edges - edges[:, :1]
    is_entry = np.arange(max(starts.max(), 1)) < starts[:, -1:]
    columns = np.zeros(is_entry.shape, np.int32)
    values = np.zeros(is_entry.shape, dtype)
    columns[is_entry] = X.indices[: X.nnz]
    values[is_entry] = X.data[: X.nnz]
    return SparseRows(
        (size, X.shape[1]), *jax.device_put((starts.astype(np.int32), columns, values))
    )


@pytree
class SparsePairs(Pairs):
    width: int = static()  # the most columns that a tile uses
    tiles: SparseRows  # stacked
    norms: Float[Array, "tiles size"]  # squared
    local: Int[Array, "tiles entries"]  # each entry's place among the columns that its tile uses

    @classmethod
    def tiled(cls, X: sparray, dtype: np.dtype) -> Self:
        real = tile_mask(X.shape[0])
        rows = centred(X)[0].astype(dtype)
        rows.resize(real.size, X.shape[1])
        tiles = _stacked(rows, real.shape[1], dtype)
        norms = (row_norms(rows.astype(float)) ** 2).astype(dtype).reshape(real.shape)
        local = np.array(
            [np.unique(j, return_inverse=True)[1] for j in np.asarray(tiles.columns)], np.int32
        )
        arrays = jax.device_put((norms, local))
        return cls(
            X.shape[1], dtype, jax.device_put(real), None, int(local.max()) + 1, tiles, *arrays
        )

    def with_close(self, points: sparray, close: np.ndarray) -> Self:
        if not len(close):
            return self
        directions = unit_differences(points, close[:, 0], close[:, 1])[0]
        size = min(len(close), 256)
        real = np.arange(len(close) + -len(close) % size).reshape(-1, size) < len(close)
        return dataclasses.replace(
            self, close=(_stacked(directions, size, self.dtype), jax.device_put(real))
        )

    def sketches(self, S: Projection) -> Array:
        return lax.map(lambda tile: project(S, tile), self.tiles)

    def _products(self, i: Array, j: Array) -> tuple[Array, Array, Array]:
        """Tile j is made dense in the columns that it uses. A last row of zeros is the others."""
        first, second = (jax.tree.map(lambda array, at=at: array[at], self.tiles) for at in (i, j))
        zeros = jnp.zeros((self.width + 1, second.n), self.dtype)
        transposed = zeros.at[self.local[j], second.row_numbers()].add(second.values)
        places = jnp.full(self.d, self.width, jnp.int32).at[second.columns].set(self.local[j])
        renumbered = dataclasses.replace(first, columns=take(places, first.columns))
        return self.norms[i], self.norms[j], sparse_matmul(renumbered, transposed)

    def _directions(self, chunk: tuple[SparseRows, Array]) -> tuple[Rows, Array]:
        return chunk


def prepare_pairs(X: Matrix, *, wide: bool = False) -> Pairs:
    """The pairs of checked points. `wide` asks for float64."""
    n, d = X.shape
    dtype = np.dtype(np.float64) if wide else dtypes("X", X.dtype)[1]
    if checks.is_traced(X):
        return DensePairs.traced(to_dense_rows(X), dtype)
    points = on_host(X)
    sparse = is_sparse(X)
    wide = dtype == np.float64
    numbers = 3 * points.nnz if sparse else n * d
    require_memory(24 * numbers, f"measuring {n:,} points in {d:,} dimensions")
    points = points if points.dtype in (np.float32, np.float64) else points.astype(np.float64)
    first = distinct_rows(points)[0]  # a duplicate adds no pair, and its own is undistorted
    points = points if len(first) == n else points[first]
    # Beyond the first limit float64 is cheaper than differences; beyond the second, memory ends.
    most = 1024 + n + n * n / (2 * d)
    most = host_memory() / (64 + sparse * 32 * numbers / n) if wide else most
    precision = in_float64() if wide else jax.enable_x64(False)
    with jax.ensure_compile_time_eval(), precision:
        pairs = (SparsePairs if sparse else DensePairs).tiled(points, dtype)
        if (close := pairs.find_close(most)) is not None:
            return pairs.with_close(points, close)
    if wide:
        raise MemoryError(f"over {most:,.0f} pairs are too close for float64, and too many to list")
    return prepare_pairs(X, wide=True)
