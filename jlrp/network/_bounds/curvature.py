"""How far an activation can leave its tangent, near a given input."""

from typing import NamedTuple

import numpy as np

from jlrp.network._activations import Activation

_STEP = 2.0**-10  # of a second difference


class Kinked(NamedTuple):
    """A piecewise linear function at some inputs z."""

    z: np.ndarray
    first_slope: float
    kinks: tuple[tuple[float, float], ...]  # the place of each, and the jump in the slope there

    @property
    def slopes(self) -> np.ndarray:
        return self.first_slope + np.sum([jump * (self.z > at) for at, jump in self.kinks], axis=0)

    def room(self, direction: int) -> np.ndarray:
        """How far z can move up (+1) or down (−1) before it meets a kink."""
        distance = np.full(self.z.shape, np.inf)
        for at, _ in self.kinks:
            is_ahead = (self.z > at) == (direction < 0)
            distance = np.minimum(distance, np.where(is_ahead, np.abs(self.z - at), np.inf))
        return distance

    def gaps(self, down: np.ndarray, up: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The most that f is below and above its tangent, between z − down and z + up."""
        below = np.zeros_like(up)
        above = np.zeros_like(up)
        for at, jump in self.kinks:
            beyond = np.maximum(np.where(self.z > at, down, up) - np.abs(self.z - at), 0)
            side = above if jump > 0 else below
            side += abs(jump) * beyond
        return below, above


class Smooth(NamedTuple):
    """A function with |f″| ≤ curvature at some inputs, with the methods of `Kinked`."""

    slopes: np.ndarray
    slope_error: np.ndarray  # since the slopes are differences of values
    lipschitz: float
    curvature: float
    second: np.ndarray  # f″, if |f‴| ≤ third is known
    third: float | None

    def room(self, direction: int) -> np.ndarray:
        return np.zeros_like(self.slopes)

    def gaps(self, down: np.ndarray, up: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        move = np.maximum(down, up)
        # Taylor's remainder is move²/2 times a mean of f″, whose centre is within move/3 of z.
        drift = np.inf if self.third is None else self.third * (move / 3 + _STEP)
        below, above = (
            move * (np.clip(drift + bend, 0, self.curvature) * (move / 2) + self.slope_error)
            for bend in (-self.second, self.second)
        )
        most = (self.lipschitz + np.abs(self.slopes)) * move  # or each layer would square a move
        return np.minimum(below, most), np.minimum(above, most)


class Sloped(NamedTuple):
    """A function with only a Lipschitz constant. A level line stands in for its tangent."""

    slopes: np.ndarray  # zeros
    lipschitz: float

    def room(self, direction: int) -> np.ndarray:
        return np.zeros_like(self.slopes)

    def gaps(self, down: np.ndarray, up: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gap = self.lipschitz * np.maximum(down, up)
        return gap, gap


Bends = Kinked | Smooth | Sloped


def has_bends(f: Activation) -> bool:
    return bool(f._shape.kinks) or f.curvature is not None


def bends(f: Activation, z: np.ndarray) -> Bends:
    shape = f._shape
    if shape.kinks:
        return Kinked(z, shape.first_slope, shape.kinks)
    if f.curvature is None:
        return Sloped(np.zeros_like(z), f.lipschitz)
    second = (f._values(z + _STEP) - 2 * f._values(z) + f._values(z - _STEP)) / _STEP**2
    error = f.curvature * f._slope_step(z)
    return Smooth(f._slopes(z), error, f.lipschitz, f.curvature, second, shape.third)


def of_points(whole: Bends, points: slice) -> Bends:
    """Those of some points, with a last axis along which moves of several sizes may lie."""
    parts = (part[points, :, None] if isinstance(part, np.ndarray) else part for part in whole)
    return type(whole)(*parts)  # type: ignore[arg-type]
