"""The pairs of dense points."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jlrp.base import inner, pytree
from jlrp.hardware import chunk_size
from jlrp.measure._pairs import Pairs
from jlrp.measure._points import centred, tile_mask, unit_of
from jlrp.projections import Projection, project


def _chunks(close: Int[Array, "pairs 2"], d: int) -> Int[Array, "chunks size 2"] | None:
    size = min(len(close), 1024, max(64, chunk_size(d)))
    return jnp.pad(close, ((0, -len(close) % size), (0, 0))).reshape(-1, size, 2) if size else None


@pytree
class DensePairs(Pairs):
    tiles: Float[Array, "tiles size d"]
    pieces: Float[Array, "pieces m d"] | None  # the points of close pairs, as exact sums of pieces

    @classmethod
    def tiled(cls, X: np.ndarray, dtype: np.dtype) -> Self:
        (n, d), real = X.shape, tile_mask(len(X))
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
        (n, d), real = X.shape, jnp.zeros((0, 8), bool)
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

    def images(self, S: Projection) -> Array:
        return project(S, self.tiles)

    def _products(self, i: Array, j: Array) -> tuple[Array, Array, Array]:
        a, b = self.tiles[i], self.tiles[j]
        return jnp.sum(a * a, axis=1), jnp.sum(b * b, axis=1), inner(a, b)

    def _directions(self, chunk: Array) -> tuple[Array, Array]:
        assert self.pieces is not None
        ends = self.pieces[:, chunk].astype(self.dtype)
        difference = sum(piece[:, 0] - piece[:, 1] for piece in ends)
        peak = jnp.max(jnp.abs(difference), axis=1, keepdims=True)
        unit = jnp.where(peak > 0, difference / jnp.where(peak > 0, peak, 1), 1)
        return unit / jnp.linalg.norm(unit, axis=1, keepdims=True), peak[:, 0] > 0
