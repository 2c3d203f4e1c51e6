"""The local bound, which uses how near each unit is to its bends. docs/proofs.md derives it.

The change in any unit's input is the error of one inner product, plus what is carried to it by
earlier units that left their tangents. At the level τ, each such error is held within
reach·(τ√(1 + r²) + τ²) on each side, which fails with probability at most exp(−kτ²/2).
What is carried then depends on τ alone, so it is tabulated once for every k and eps.
Each step's rounding is carried in the same intervals, since it too can push a unit past a bend.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jlrp._core.rows import row_norms
from jlrp._core.types import HostMatrix
from jlrp.network._activations import Activation
from jlrp.network._base import Step
from jlrp.network._bounds.curvature import Bends, bends, of_points
from jlrp.network._bounds.rounding import PRODUCT, Allowances

_PER_OCTAVE = 6  # levels
_BAND = 18  # levels that are tabulated together
_EXPONENTS = (1.5, 100)  # the values of kτ²/2 that are worth trying
_CHUNK = 2**18  # numbers in the working arrays of a chunk of points


class _Layer(NamedTuple):
    """The units of one activation, or the outputs. Arrays have a row for each point."""

    matrix: np.ndarray | None  # (units, units before), or None for the identity
    products: np.ndarray  # ∇z·x
    rounding: np.ndarray  # what floating point may add to z
    growth: np.ndarray | None  # times the moves of the units before, it adds to that
    bends: Bends | None = None
    noise: np.ndarray | None = None  # what floating point may add to f(z)

    @property
    def width(self) -> int:
        return self.products.shape[1]

    @property
    def dense(self) -> np.ndarray:
        return np.eye(self.width) if self.matrix is None else self.matrix

    def through(self, kernel: np.ndarray, share: float) -> "_Layer":
        """The same after one more matrix, whose terms lose this share of their moves."""
        sizes = np.abs(kernel.T)
        if self.matrix is None or self.growth is None:
            matrix, growth = kernel.T, share * sizes
        else:
            matrix = kernel.T @ self.matrix
            growth = sizes @ (self.growth + share * np.abs(self.matrix))
        return _Layer(matrix, self.products @ kernel, self.rounding @ sizes.T, growth)


class Errors(NamedTuple):
    """The inner products ∇z·x of a layer's units."""

    reach: np.ndarray  # ‖∇z‖‖x‖
    cosine: np.ndarray


class Carried(NamedTuple):
    """What holds at each level. Arrays have the shape (points, outputs or 1, levels)."""

    down: np.ndarray  # the most that bends and rounding can lower an output
    up: np.ndarray
    near: np.ndarray  # the sides of units that are held at τ; the others have room for √2·τ


def _layers(steps: list[Step], values: list[np.ndarray], allowed: Allowances) -> Iterator[_Layer]:
    layer = _Layer(None, values[0], allowed.first, None)
    for step, z, size, share in zip(steps, values, allowed.sizes, allowed.shares, strict=False):
        if isinstance(step, Activation):
            curvature = bends(step, z)
            yield layer._replace(bends=curvature, noise=size)
            layer = _Layer(None, layer.products * curvature.slopes, np.zeros_like(z), None)
        else:
            layer = layer if step.kernel is None else layer.through(step.kernel, share)
            layer = layer._replace(rounding=layer.rounding + size)
    yield layer


class LocalBound:
    """The tables for one network at some points. Each is made when it is first needed."""

    def __init__(
        self,
        steps: list[Step],
        w: np.ndarray,
        X: HostMatrix,
        values: list[np.ndarray],
        allowed: Allowances,
    ) -> None:
        self._w = w
        self._w_norms = row_norms(w)
        self._x_norms = row_norms(X)
        self._layers = list(_layers(steps, values, allowed))
        self._bands: dict[tuple[int, bool, bool], Carried] = {}

    @property
    def sides(self) -> int:
        return 2 * sum(layer.width for layer in self._layers[:-1])

    @property
    def capped_sides(self) -> int:
        """Those of a first layer that feeds a linear one, whose rounding grows with its moves.

        Each of them is taken to move by at most ‖wᵢ‖‖x‖.
        """
        return 0 if self._layers[0].growth is None else 2 * len(self._w)

    def _gradient_norms(self) -> list[np.ndarray]:
        """‖∇z‖ for each unit, a point at a time, since one point's gradients fill a matrix."""
        first, *later = self._layers
        # The triangular factor of w has its inner products, in no more columns than it has rows.
        factor = np.transpose(np.linalg.qr(self._w.T, mode="r"))
        factor = factor if first.matrix is None else first.matrix @ factor
        matrices = [layer.dense for layer in later]
        slopes = [layer.bends.slopes for layer in self._layers if layer.bends is not None]
        norms = [np.empty(layer.products.shape) for layer in later]
        for point in range(len(first.products)):
            gradients = factor
            for matrix, layer_slopes, layer_norms in zip(matrices, slopes, norms, strict=True):
                live = np.flatnonzero(layer_slopes[point])
                gradients = (matrix[:, live] * layer_slopes[point, live]) @ gradients[live]
                layer_norms[point] = np.sqrt(np.einsum("ij,ij->i", gradients, gradients))
        return [row_norms(factor)[None, :], *norms]

    @functools.cached_property
    def errors(self) -> list[Errors]:
        """Those of each layer. The last are the outputs'."""
        parts = []
        for layer, norms in zip(self._layers, self._gradient_norms(), strict=True):
            reach = norms * self._x_norms[:, None]
            cosine = np.divide(layer.products, reach, out=np.zeros_like(reach), where=reach > 0)
            parts.append(Errors(reach, cosine.clip(-1, 1)))
        return parts

    def _carry(self, points: slice, levels: np.ndarray, sharp: bool, rounded: bool) -> Carried:
        """Bound the gaps of each layer in turn, from those of the layers before it."""
        x_norms = self._x_norms[points]
        near = np.zeros((len(x_norms), 1, len(levels)))
        jacobians: list[np.ndarray] = []  # of this layer's inputs, by each earlier one's values
        gaps: list[tuple[np.ndarray, np.ndarray]] = []  # the middle and the radius of their range
        slopes = None
        moves = x_norms[:, None, None] * self._w_norms[:, None]  # of the values before a layer
        for at, layer in enumerate(self._layers):
            if slopes is not None:
                matrix = layer.dense
                jacobians = [*(matrix @ (slopes * J) for J in jacobians), matrix]
            rounding = layer.rounding[points, :, None] * rounded
            if rounded and layer.growth is not None:
                rounding = rounding + layer.growth @ moves
            middle = np.zeros((len(x_norms), layer.width, len(levels)))
            radius = middle + rounding
            for J, (own_middle, own_radius) in zip(jacobians, gaps, strict=True):
                middle += J @ own_middle
                radius += np.abs(J) @ own_radius
            down = np.maximum(radius - middle, 0)
            up = np.maximum(radius + middle, 0)
            if layer.bends is None or layer.noise is None:
                break
            units = of_points(layer.bends, points)
            narrow = self._tolerance(at, points, levels, sharp)
            wide = self._tolerance(at, points, math.sqrt(2) * levels, sharp)
            for direction, carried in (-1, down), (1, up):
                near += np.sum(carried + wide > units.room(direction), axis=1, keepdims=True)
            below, above = units.gaps(down + narrow, up + narrow)
            slopes = units.slopes
            # What a unit passes on of its own rounding counts as a part of its gap.
            moves = np.abs(slopes) * (np.maximum(down, up) + wide) + np.maximum(below, above)
            noise = (layer.noise[points, :, None] + PRODUCT * moves) * rounded
            moves += noise
            gaps.append(
                ((above - below) / 2, (above + below) / 2 + np.abs(slopes) * rounding + noise)
            )
        return Carried(down, up, near)

    def _tolerance(self, at: int, points: slice, levels: np.ndarray, sharp: bool) -> np.ndarray:
        if not levels.any():  # which saves the gradients' norms
            return levels
        reach, cosine = (part[points, :, None] for part in self.errors[at])
        return reach * (levels * np.sqrt(1 + cosine**2 if sharp else 2) + levels**2)

    def _table(self, levels: np.ndarray, sharp: bool, rounded: bool) -> Carried:
        widths = [layer.width for layer in self._layers]
        jacobians = max(widths[2:], default=0) * sum(widths[:-2])
        size = max(1, _CHUNK // (max(widths) * len(levels) + jacobians))
        chunks = [
            self._carry(slice(first, first + size), levels, sharp, rounded)
            for first in range(0, len(self._x_norms), size)
        ]
        return Carried(*map(np.concatenate, zip(*chunks, strict=True)))

    def _band(self, number: int, sharp: bool, rounded: bool) -> Carried:
        if (number, sharp, rounded) not in self._bands:
            levels = 2.0 ** (np.arange(number * _BAND, (number + 1) * _BAND) / _PER_OCTAVE)
            self._bands[number, sharp, rounded] = self._table(levels, sharp, rounded)
        return self._bands[number, sharp, rounded]

    def floor(self) -> np.ndarray:
        """The most that rounding alone can move each output: what is carried at the level 0."""
        down, up, _ = self._table(np.zeros(1), sharp=False, rounded=True)
        return np.maximum(down, up)[..., 0]

    def levels(self, k: float, sharp: bool, rounded: bool) -> Iterator[tuple[float, Carried]]:
        """Each useful kτ²/2, with its level's table. `sharp` tolerances use the cosines."""
        low, high = (_PER_OCTAVE * math.log2(2 * exponent / k) / 2 for exponent in _EXPONENTS)
        for level in range(math.floor(low), math.ceil(high)):
            number, at = divmod(level, _BAND)
            table = Carried(*(part[..., at] for part in self._band(number, sharp, rounded)))
            yield k * 4.0 ** (level / _PER_OCTAVE) / 2, table
