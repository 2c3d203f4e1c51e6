"""All pairs of a point set, in bounded memory and without cancellation.

Most pairs are handled in tiles, through ‖a‖² + ‖b‖² − 2a·b about the centroid. That cancels when a
pair is close compared with its distance from the centroid, so such pairs are listed and measured
from their difference. When they are too many, the tiles switch to float64.
"""

import contextlib
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, PyTree

from jlrp import hardware
from jlrp.base import checks, pytree, static
from jlrp.projections import Projection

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

    def images(self, S: Projection) -> Float[Array, "tiles size k"]:
        raise NotImplementedError

    def _products(self, i: Array, j: Array) -> tuple[Array, Array, Array]:
        """The squared norms in two tiles, and the inner products between them."""
        raise NotImplementedError

    def _directions(self, chunk: PyTree) -> tuple[Array, Array]:
        """The unit differences of a chunk of close pairs, and which of them are real."""
        raise NotImplementedError

    def with_close(self, points: np.ndarray, close: np.ndarray) -> Self:
        raise NotImplementedError

    @property
    def tile_bytes(self) -> int:
        """Room for the work on one tile of pairs."""
        return 3 * self.dtype.itemsize * self.real.shape[1] ** 2

    def precision(self) -> contextlib.AbstractContextManager[object]:
        """The context in which to compute with these arrays."""
        return hardware.in_float64() if self.dtype == np.float64 else contextlib.nullcontext()

    def beside(self, S: Projection) -> Projection:
        """S, free to follow these arrays to the host, where an accelerator's float64 is done."""
        return jax.device_get(S) if self.dtype == np.float64 and not checks.is_traced(S) else S

    def _tile(self, i: Array, j: Array, margin: float) -> tuple[Array, Array, Array]:
        """The squared distances between two tiles, which are new pairs, and which are far."""
        a, b, ab = self._products(i, j)
        D, (ratio, floor), at = (
            squared_distances(a, b, ab),
            _CLOSE[self.dtype.name],
            jnp.arange(len(a)),
        )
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
        size, found, count = self.real.shape[1], [], 0
        for i, j in zip(*np.triu_indices(len(self.real)), strict=True):
            at = np.flatnonzero(self._close_mask(i, j))
            found.append(
                np.stack([i * size + at // size, j * size + at % size], 1).astype(np.int32)
            )
            if (count := count + len(at)) > most:
                return None
        return np.concatenate(found)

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
        on_close: Callable[[PyTree, Array, Array], PyTree],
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
            state = hardware.scan(tile_step, state, (self._tile_pairs(), weights))[0]
        return state if self.close is None else hardware.scan(close_step, state, self.close)[0]

    def largest(
        self,
        on_tile: Callable[[Array, Array, Array], Array],
        on_close: Callable[[Array, Array], Array],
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
