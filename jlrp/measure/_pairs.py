"""All pairs of a point set, in bounded memory and without cancellation.

Most pairs are handled in tiles, through ‖a‖² + ‖b‖² − 2a·b about the centroid. That cancels when a
pair is close compared with its distance from the centroid, so such pairs are listed and measured
from their difference. When they are too many, the tiles switch to float64.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jlrp import _checks, _machine
from jlrp.projections._base import pytree
from jlrp.projections._blocks import chunk_size
from jlrp.projections._rows import dtypes

# A pair is close when ‖a − b‖² ≤ ratio·(‖a‖² + ‖b‖²) + floor. Others keep four digits or more.
_CLOSE = {"float32": (1 / 64, 1e-24), "float64": (1e-10, 1e-200)}
_OVERLAP = 1.05  # borderline pairs are measured both ways, so that rounding can lose none


@pytree
class Pairs:
    tiles: Float[Array, "tiles size d"]  # distinct points, centred and scaled, then padding
    real: Bool[Array, "tiles size"]
    pieces: Float[Array, "pieces m d"]  # the points of close pairs, as exact sums of pieces
    close: Int[Array, "pairs 2"]

    def precision(self) -> contextlib.AbstractContextManager[Any]:
        """The context in which to compute with these arrays."""
        wide = self.tiles.dtype == np.float64
        return jax.enable_x64(True) if wide else contextlib.nullcontext()


def squared_distances(a: Array, b: Array, ab: Array) -> Array:
    """From the squared norms a and b and the inner products ab."""
    return a[:, None] + b[None, :] - 2 * ab


def inner(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b.T, precision="highest")


def _tile(tiles: Array, real: Array, i: Array, j: Array, margin: float) -> tuple[Array, ...]:
    """The squared distances between two tiles, which of them are new pairs, and which are far."""
    a, b = jnp.sum(tiles[i] ** 2, axis=1), jnp.sum(tiles[j] ** 2, axis=1)
    D = squared_distances(a, b, inner(tiles[i], tiles[j]))
    ratio, floor = _CLOSE[tiles.dtype.name]
    at = jnp.arange(len(a))
    pair = real[i][:, None] & real[j][None, :] & ((i < j) | (at[:, None] < at[None, :]))
    return D, pair, margin * (ratio * (a[:, None] + b[None, :]) + floor) < D


@jax.jit
def _close_mask(tiles: Array, real: Array, i: Array, j: Array) -> Array:
    _, pair, far = _tile(tiles, real, i, j, _OVERLAP)
    return pair & ~far


def _find_close(tiles: Array, real: Array, most: float) -> np.ndarray | None:
    """The close pairs, or None if there are more than `most`."""
    size, found, count = tiles.shape[1], [], 0
    for i, j in zip(*np.triu_indices(len(tiles)), strict=True):
        at = np.flatnonzero(_close_mask(tiles, real, i, j))
        found.append(np.stack([i * size + at // size, j * size + at % size], 1).astype(np.int32))
        if (count := count + len(at)) > most:
            return None
    return np.concatenate(found)


def _unit(X: np.ndarray) -> float:
    """A power of two near the largest entry. Dividing by it is exact, and no square overflows."""
    return 2.0 ** np.clip(np.frexp(float(max(X.max(), -X.min())))[1], -1000, 1000)


def _distinct(X: np.ndarray) -> np.ndarray:
    """The distinct rows, in floats. A duplicate adds no pair, and its own is undistorted."""
    X = X if X.dtype in (np.float32, np.float64) else X.astype(np.float64)
    first = {(row + 0).tobytes(): at for at, row in enumerate(X)}  # −0 + 0 is 0
    return X if len(first) == len(X) else X[sorted(first.values())]


def _tiled(X: np.ndarray, dtype: Any) -> tuple[Array, Array]:
    count = -(-len(X) // (200 if _machine.on_cpu() else 2048))
    size = 8 * -(-len(X) // (8 * count))
    centred = X - X.mean(axis=0, dtype=np.float64)
    tiles = np.zeros((count * size, X.shape[1]), dtype)
    np.divide(centred, _unit(centred), out=tiles[: len(X)])
    real = np.arange(count * size).reshape(count, size) < len(X)
    return jax.device_put((tiles.reshape(count, size, -1), real))


def _pieces(X: np.ndarray, dtype: Any) -> np.ndarray:
    pieces = [X.astype(dtype)]
    while len(pieces) < 3 and (X := X - pieces[-1]).any():
        pieces.append(X.astype(dtype))
    return np.stack(pieces)


def prepare(X: Any, *, wide: bool = False) -> Pairs:
    """Sort the pairs of checked points into tiled and close ones. `wide` asks for float64."""
    (n, d), dtype = X.shape, np.float64 if wide else dtypes("X", X.dtype)[1]
    if _checks.is_traced(X):  # nothing is known about the values, so any pair may be close
        every = jnp.stack(jnp.triu_indices(n, 1), axis=1)
        return Pairs(jnp.zeros((0, 8, d), dtype), jnp.zeros((0, 8), bool), X[None], every)
    _machine.require_memory(24 * n * d, f"measuring {n:,} points in {d:,} dimensions")
    wide, points = dtype == np.float64, _distinct(X)
    # Beyond the first limit float64 is cheaper than differences; beyond the second, memory ends.
    most = _machine.host_memory() / 64 if wide else 1024 + n + n * n / (2 * d)
    with jax.ensure_compile_time_eval(), jax.enable_x64(wide):
        tiles, real = _tiled(points, dtype)
        close = _find_close(tiles, real, most)
        if close is not None:
            used, close = np.unique(close, return_inverse=True)
            pieces = _pieces(points[used].astype(np.float64) / _unit(points), dtype)
            return Pairs(tiles, real, *jax.device_put((pieces, close.astype(np.int32))))
    if wide:
        raise MemoryError(f"over {most:,.0f} pairs are too close for float64, and too many to list")
    return prepare(X, wide=True)


def largest(
    pairs: Pairs,
    on_tile: Callable[[Array, Array, Array], Array],
    on_close: Callable[[Array, Array], Array],
    start: Array,
) -> Array:
    """The elementwise maximum of `start` and of two functions over all pairs.

    on_tile(i, j, weights) gets two tile numbers and the reciprocal squared distances, 0 for
    entries to ignore. on_close(directions, real) gets unit differences, and which to count.
    """

    def tile_step(best: Array, ij: Array) -> tuple[Array, None]:
        D, pair, far = _tile(pairs.tiles, pairs.real, ij[0], ij[1], 1.0)
        weights = jnp.where(pair & far, 1 / jnp.where(far, D, 1), 0)
        return jnp.maximum(best, on_tile(ij[0], ij[1], weights)), None

    def close_step(best: Array, ij: Array) -> tuple[Array, None]:
        ends = pairs.pieces[:, ij].astype(pairs.tiles.dtype)
        difference = sum(piece[:, 0] - piece[:, 1] for piece in ends)
        peak = jnp.max(jnp.abs(difference), axis=1, keepdims=True)
        unit = jnp.where(peak > 0, difference / jnp.where(peak > 0, peak, 1), 1)
        unit /= jnp.linalg.norm(unit, axis=1, keepdims=True)
        return jnp.maximum(best, on_close(unit, peak[:, 0] > 0)), None

    if len(pairs.tiles):
        start = lax.scan(
            tile_step, start, jnp.asarray(np.stack(np.triu_indices(len(pairs.tiles)), 1))
        )[0]
    if count := len(pairs.close):
        size = min(count, 1024, max(64, chunk_size(pairs.tiles.shape[-1])))
        chunks = jnp.pad(pairs.close, ((0, -count % size), (0, 0))).reshape(-1, size, 2)
        start = lax.scan(close_step, start, chunks)[0]
    return start
