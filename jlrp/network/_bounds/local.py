"""The local bound, which uses how near each unit is to its bends. docs/proofs.md derives it.

The change in any unit's input is the error of one inner product, plus what is carried to it by
earlier units that left their tangents. At the level τ, each such error is held within
reach·(τ√(1 + r²) + τ²) on each side, which fails with probability at most exp(−kτ²/2).
What is carried then depends on τ alone, so it is tabulated once for every k and eps.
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
from jlrp.network._bounds.bends import Bends, bends, of_points

_PER_OCTAVE = 6  # levels
_BAND = 18  # levels that are tabulated together
_EXPONENTS = (1.5, 100)  # the values of kτ²/2 that are worth trying
_CHUNK = 2**18  # numbers in the working arrays of a chunk of points


class _Layer(NamedTuple):
    """The units of one activation, or the outputs. Arrays have a row for each point."""

    matrix: np.ndarray  # (units, units before): from the layer before, or from the products Wx
    products: np.ndarray  # ∇z·x
    bends: Bends | None


class Errors(NamedTuple):
    """The inner products ∇z·x of a layer's units."""

    reach: np.ndarray  # ‖∇z‖‖x‖
    cosine: np.ndarray


class Carried(NamedTuple):
    """What holds at each level. Arrays have the shape (points, outputs or 1, levels)."""

    down: np.ndarray  # the most that bends can lower an output
    up: np.ndarray
    near: np.ndarray  # the sides of units that are held at τ; the others have room for √2·τ


def _layers(steps: list[Step], products: np.ndarray) -> Iterator[_Layer]:
    z = products
    matrix = None
    for step in [*steps, None]:
        if step is None or isinstance(step, Activation):
            found = None if step is None else bends(step, z)
            yield _Layer(np.eye(z.shape[1]) if matrix is None else matrix, products, found)
            if step is not None and found is not None:
                z = step._values(z)
                products = products * found.slopes
                matrix = None
        elif step.kernel is None:
            z = z + step.bias
        else:
            z = z @ step.kernel + step.bias
            products = products @ step.kernel
            matrix = step.kernel.T if matrix is None else step.kernel.T @ matrix


def _tolerance(errors: Errors, points: slice, levels: np.ndarray, sharp: bool) -> np.ndarray:
    cosine = errors.cosine[points, :, None] if sharp else 1.0
    return errors.reach[points, :, None] * (levels * np.sqrt(1 + cosine**2) + levels**2)


class LocalBound:
    """The tables for one network at some points. Each is made when it is first needed."""

    def __init__(self, steps: list[Step], w: np.ndarray, X: HostMatrix) -> None:
        self._steps = steps
        self._w = w
        self._X = X
        self._bands: dict[tuple[int, bool], Carried] = {}

    @functools.cached_property
    def _layers(self) -> list[_Layer]:
        return list(_layers(self._steps, self._X @ self._w.T))

    @property
    def sides(self) -> int:
        return 2 * sum(len(layer.matrix) for layer in self._layers[:-1])

    def _gradient_norms(self) -> list[np.ndarray]:
        """‖∇z‖ for each unit, a point at a time, since one point's gradients fill a matrix."""
        first, *later = self._layers
        # The triangular factor of w has its inner products, in no more columns than it has rows.
        factor = first.matrix @ np.transpose(np.linalg.qr(self._w.T, mode="r"))
        slopes = [layer.bends.slopes for layer in self._layers if layer.bends is not None]
        norms = [np.empty(layer.products.shape) for layer in later]
        for point in range(len(first.products)):
            gradients = factor
            for layer, own, found in zip(later, slopes, norms, strict=True):
                live = np.flatnonzero(own[point])
                gradients = (layer.matrix[:, live] * own[point, live]) @ gradients[live]
                found[point] = np.sqrt(np.einsum("ij,ij->i", gradients, gradients))
        return [row_norms(factor)[None, :], *norms]

    @functools.cached_property
    def errors(self) -> list[Errors]:
        """Those of each layer. The last are the outputs'."""
        found = []
        for layer, norms in zip(self._layers, self._gradient_norms(), strict=True):
            reach = norms * row_norms(self._X)[:, None]
            cosine = np.divide(layer.products, reach, out=np.zeros_like(reach), where=reach > 0)
            found.append(Errors(reach, cosine.clip(-1, 1)))
        return found

    def _carry(self, points: slice, levels: np.ndarray, sharp: bool) -> Carried:
        """Bound the gaps of each layer in turn, from those of the layers before it."""
        count = len(self.errors[-1].reach[points])
        near = np.zeros((count, 1, len(levels)))
        jacobians: list[np.ndarray] = []  # of this layer's inputs, by each earlier one's values
        gaps: list[tuple[np.ndarray, np.ndarray]] = []  # the middle and the radius of their range
        slopes = None
        for layer, errors in zip(self._layers, self.errors, strict=True):
            if slopes is not None:
                jacobians = [*(layer.matrix @ (slopes * J) for J in jacobians), layer.matrix]
            middle = np.zeros((count, len(layer.matrix), len(levels)))
            radius = np.zeros_like(middle)
            for J, (own_middle, own_radius) in zip(jacobians, gaps, strict=True):
                middle += J @ own_middle
                radius += np.abs(J) @ own_radius
            down = np.maximum(radius - middle, 0)
            up = np.maximum(radius + middle, 0)
            if layer.bends is None:
                break
            units = of_points(layer.bends, points)
            wide = _tolerance(errors, points, math.sqrt(2) * levels, sharp)
            for direction, carried in (-1, down), (1, up):
                near += np.sum(carried + wide > units.room(direction), axis=1, keepdims=True)
            own = _tolerance(errors, points, levels, sharp)
            below, above = units.gaps(down + own, up + own)
            gaps.append(((above - below) / 2, (above + below) / 2))
            slopes = units.slopes
        return Carried(down, up, near)

    def _band(self, number: int, sharp: bool) -> Carried:
        if (number, sharp) not in self._bands:
            levels = 2.0 ** (np.arange(number * _BAND, (number + 1) * _BAND) / _PER_OCTAVE)
            widths = [len(layer.matrix) for layer in self._layers]
            jacobians = max(widths[2:], default=0) * sum(widths[:-2])
            size = max(1, _CHUNK // (max(widths) * _BAND + jacobians))
            chunks = [
                self._carry(slice(first, first + size), levels, sharp)
                for first in range(0, self._X.shape[0], size)
            ]
            self._bands[number, sharp] = Carried(*map(np.concatenate, zip(*chunks, strict=True)))
        return self._bands[number, sharp]

    def levels(self, k: float, sharp: bool) -> Iterator[tuple[float, Carried]]:
        """Each useful kτ²/2, with its level's table. `sharp` tolerances use the cosines."""
        low, high = (_PER_OCTAVE * math.log2(2 * exponent / k) / 2 for exponent in _EXPONENTS)
        for level in range(math.floor(low), math.ceil(high)):
            number, at = divmod(level, _BAND)
            table = Carried(*(part[..., at] for part in self._band(number, sharp)))
            yield k * 4.0 ** (level / _PER_OCTAVE) / 2, table
