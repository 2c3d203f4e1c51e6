"""How far an activation can leave its tangent, near a given input."""

from typing import NamedTuple

import numpy as np

from jlrp.network._activations import BUILT_IN, Activation, Leaky

# Bounds on |f‴|, rounded up, for the built-in functions that have one.
_THIRD = {
    "tanh": 2.0,
    "bipolar_logistic": 0.25,
    "logistic": 0.125,
    "softplus": 0.0963,
    "silu": 0.3082,
    "gelu": 0.7765,
    "sin": 1.0,
}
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
        found = np.full(self.z.shape, np.inf)
        for at, _ in self.kinks:
            is_ahead = (self.z > at) == (direction < 0)
            found = np.minimum(found, np.where(is_ahead, np.abs(self.z - at), np.inf))
        return found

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
        return below, above


Bends = Kinked | Smooth


def _built_in_name(f: Activation) -> str:
    """It goes by the function, since a user may give any name to any function."""
    return next((name for name, own in BUILT_IN.items() if own.function is f.function), "")


def _pieces(f: Activation) -> tuple[float, tuple[tuple[float, float], ...]] | None:
    if isinstance(f.function, Leaky):
        return f.function.slope, ((0, 1 - f.function.slope),)
    return {
        "relu": (0.0, ((0, 1),)),
        "leaky_relu": (0.01, ((0, 0.99),)),
        "relu6": (0.0, ((0, 1), (6, -1))),
        "hard_tanh": (0.0, ((-1, 1), (1, -1))),
    }.get(_built_in_name(f))


def has_bends(f: Activation) -> bool:
    return _pieces(f) is not None or f.curvature is not None


def bends(f: Activation, z: np.ndarray) -> Bends:
    if pieces := _pieces(f):
        return Kinked(z, *pieces)
    assert f.curvature is not None
    second = (f._values(z + _STEP) - 2 * f._values(z) + f._values(z - _STEP)) / _STEP**2
    error = f.curvature * f._slope_step(z)
    return Smooth(f._slopes(z), error, f.curvature, second, _THIRD.get(_built_in_name(f)))


def of_points(found: Bends, points: slice) -> Bends:
    """Those of some points, with a last axis along which moves of several sizes may lie."""
    parts = (part[points, :, None] if isinstance(part, np.ndarray) else part for part in found)
    return type(found)(*parts)  # type: ignore[arg-type]
