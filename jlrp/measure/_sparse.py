"""The pairs of sparse points, in memory that follows their non-zeros."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int
from scipy.sparse import sparray

from jlrp.base import entries_times, from_entries, pytree, row_norms, static, take
from jlrp.measure._pairs import Pairs
from jlrp.measure._points import centred, tile_mask, unit_differences
from jlrp.projections import Projection, project


class _Blocks(NamedTuple):
    """The entries of equal blocks of rows, each padded with zeros to the length of the longest."""

    i: Int[Array, "blocks length"]
    j: Int[Array, "blocks length"]
    values: Float[Array, "blocks length"]


def _blocks(X: sparray, size: int, dtype: np.dtype) -> _Blocks:
    coo, starts = X.tocoo(), X.indptr[:-1:size]
    (block, i), j = np.divmod(coo.row, size), coo.col
    place = block, np.arange(coo.nnz) - starts[block]
    shape = len(starts), place[1].max(initial=0) + 1
    found = [np.zeros(shape, kind) for kind in (np.int32, np.int32, dtype)]
    for table, part in zip(found, (i, j, coo.data), strict=True):
        table[place] = part
    return _Blocks(*map(jnp.asarray, found))


@pytree
class SparsePairs(Pairs):
    width: int = static()  # the most columns that a tile uses
    tiles: _Blocks
    norms: Float[Array, "tiles size"]  # squared
    local: Int[Array, "tiles length"]  # each entry's place among the columns that its tile uses

    @classmethod
    def tiled(cls, X: sparray, dtype: np.dtype) -> Self:
        real, rows = tile_mask(X.shape[0]), centred(X)[0].astype(dtype)
        rows.resize(real.size, X.shape[1])
        tiles, norms = _blocks(rows, real.shape[1], dtype), row_norms(rows.astype(float)) ** 2
        local = np.array(
            [np.unique(j, return_inverse=True)[1] for j in np.asarray(tiles.j)], np.int32
        )
        arrays = jax.device_put((tiles, norms.astype(dtype).reshape(real.shape), local))
        return cls(X.shape[1], dtype, jax.device_put(real), None, int(local.max()) + 1, *arrays)

    def with_close(self, points: sparray, close: np.ndarray) -> Self:
        if not len(close):
            return self
        directions = unit_differences(points, close[:, 0], close[:, 1])[0]
        size = min(len(close), 256)
        real = np.arange(len(close) + -len(close) % size).reshape(-1, size) < len(close)
        chunks = _blocks(directions, size, self.dtype), real
        return dataclasses.replace(self, close=jax.device_put(chunks))

    def images(self, S: Projection) -> Array:
        i = self.tiles.i + self.real.shape[1] * jnp.arange(len(self.real), dtype=jnp.int32)[:, None]
        entries = i.ravel(), self.tiles.j.ravel(), self.tiles.values.ravel()
        return project(S, from_entries(entries, (self.real.size, self.d))).reshape(
            *self.real.shape, -1
        )

    def _products(self, i: Array, j: Array) -> tuple[Array, Array, Array]:
        """One tile is made dense in the columns that it uses. A last row of zeros is the others."""
        (rows, columns, values), size = self.tiles, self.real.shape[1]
        dense = (
            jnp.zeros((self.width + 1, size), self.dtype).at[self.local[j], rows[j]].add(values[j])
        )
        places = jnp.full(self.d, self.width, jnp.int32).at[columns[j]].set(self.local[j])
        products = entries_times((rows[i], take(places, columns[i]), values[i]), size, dense)
        return self.norms[i], self.norms[j], products

    def _directions(self, chunk: tuple[_Blocks, Bool[Array, " size"]]) -> tuple[Array, Array]:
        entries, real = chunk
        return from_entries(entries, (len(real), self.d)), real
