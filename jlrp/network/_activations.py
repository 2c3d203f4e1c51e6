"""Activation functions, with the constants that the bounds need."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlrp._core import checks
from jlrp._core.pytrees import picklable


class Shape(NamedTuple):
    """What is known about a function, beyond the constants that a user can claim."""

    third: float | None = None  # a bound on |f‴|
    first_slope: float = 0.0  # of a piecewise linear function, before its kinks
    kinks: tuple[tuple[float, float], ...] = ()  # the place of each, and the jump in the slope


@dataclasses.dataclass(frozen=True)
class Activation:
    """An elementwise activation function of your own, with the constants that the bounds need.

    The constants are your claim. One that a grid on [−30, 30] contradicts is refused when the
    activation is put in a network. The bounds use the values of f alone, never its gradient.

    Args:
        name: Its name in messages and saved files.
        function: The JAX function f.
        lipschitz: A bound on |f′|.
        curvature: A bound on |f″|, if f′ is Lipschitz. It allows far sharper bounds.
        span: sup f − inf f, if f is bounded.

    Examples:
        >>> softsign = Activation("softsign", jax.nn.soft_sign, lipschitz=1, curvature=2, span=2)
    """

    name: str
    function: Callable[[Array], Array]
    lipschitz: float
    curvature: float | None = None
    span: float | None = None

    def __call__(self, z: Array) -> Array:
        return self.function(z)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"function": picklable(self.function)}

    @property
    def _shape(self) -> Shape:
        """It goes by the function, since a user may give any name to any function."""
        if isinstance(self.function, Leaky):
            return _leaky_shape(self.function.slope)
        return next((shape for f, shape in _TABLE if f.function is self.function), Shape())

    def _values(self, z: np.ndarray) -> np.ndarray:
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            return np.asarray(self.function(jnp.asarray(z, float)), float)

    @staticmethod
    def _slope_step(z: np.ndarray) -> np.ndarray:
        return 2.0**-17 * np.maximum(1, np.abs(z) * 2.0**-20)

    def _slopes(self, z: np.ndarray) -> np.ndarray:
        """f′ from the values, since a straight-through gradient makes autodiff say otherwise."""
        step = self._slope_step(z)
        return (self._values(z + step) - self._values(z - step)) / ((z + step) - (z - step))

    def _noise(self, z: np.ndarray) -> np.ndarray:
        """The most that float32 was seen to move f, at inputs up to twice as large as these."""
        sizes = np.geomspace(2.0**-24, 2.0**40, 2**13).astype(np.float32)
        grid = np.stack([sizes, -sizes])
        with jax.ensure_compile_time_eval():
            rounded = np.asarray(self.function(jnp.asarray(grid)), float)
        with np.errstate(invalid="ignore"):  # f may overflow far from where it is used
            errors = np.nan_to_num(np.abs(rounded - self._values(grid)), nan=1e30, posinf=1e30)
        worst = np.maximum.accumulate(errors.max(axis=0))
        return np.interp(2 * np.abs(z), sizes, worst)

    def _verify(self) -> None:
        slack = 1e-6 * checks.number("lipschitz", self.lipschitz, 0)
        step = 2.0**-9
        z = np.arange(-30, 30, step)
        seen = {
            "lipschitz": np.abs(np.diff(self._values(z))).max() / step,
            "curvature": np.abs(np.diff(self._slopes(z))).max() / step,
            "span": np.ptp(self._values(z)),
        }
        for name, value in seen.items():
            claim = getattr(self, name)
            if claim is not None and not value <= claim * (1 + 1e-6) + slack:
                raise ValueError(f"{self.name} needs {name} ≥ {value:.6g}, got {claim:g}")


def _bipolar_logistic(z: Array) -> Array:
    """(1 − e⁻ᶻ)/(1 + e⁻ᶻ)."""
    return jnp.tanh(z / 2)


def _leaky_shape(slope: float) -> Shape:
    return Shape(first_slope=slope, kinks=((0, 1 - slope),))


# Irrational constants are rounded up.
_TABLE = (
    (Activation("tanh", jnp.tanh, 1.0, 4 / (3 * math.sqrt(3)), 2.0), Shape(third=2.0)),
    (Activation("bipolar_logistic", _bipolar_logistic, 0.5, 3**-1.5, 2.0), Shape(third=0.25)),
    (Activation("logistic", jax.nn.sigmoid, 0.25, 3**-1.5 / 2, 1.0), Shape(third=0.125)),
    (Activation("relu", jax.nn.relu, 1.0), Shape(kinks=((0, 1),))),
    (Activation("relu6", jax.nn.relu6, 1.0, None, 6.0), Shape(kinks=((0, 1), (6, -1)))),
    (Activation("leaky_relu", jax.nn.leaky_relu, 1.0), _leaky_shape(0.01)),
    (Activation("hard_tanh", jax.nn.hard_tanh, 1.0, None, 2.0), Shape(kinks=((-1, 1), (1, -1)))),
    (Activation("elu", jax.nn.elu, 1.0, 1.0), Shape()),
    (Activation("softplus", jax.nn.softplus, 1.0, 0.25), Shape(third=0.0963)),
    (Activation("soft_sign", jax.nn.soft_sign, 1.0, 2.0, 2.0), Shape()),
    (Activation("silu", jax.nn.silu, 1.0999, 0.5), Shape(third=0.3082)),
    (Activation("gelu", jax.nn.gelu, 1.1290, 0.7979), Shape(third=0.7767)),
    (Activation("sin", jnp.sin, 1.0, 1.0, 2.0), Shape(third=1.0)),
)
BUILT_IN = {f.name: f for f, _ in _TABLE}
_ALIASES: dict[object, str] = {jax.lax.tanh: "tanh", jax.lax.logistic: "logistic"}


@dataclasses.dataclass(frozen=True)
class Leaky:
    """Leaky ReLU with this slope below 0."""

    slope: float

    def __call__(self, z: Array) -> Array:
        return jax.nn.leaky_relu(z, self.slope)


def leaky(slope: float) -> Activation:
    return Activation(f"leaky_relu({slope:g})", Leaky(slope), max(1.0, abs(slope)))


def _bound_slope(function: object) -> float | None:
    """The slope that a partial gives to leaky ReLU, if it is that."""
    if not isinstance(function, functools.partial) or function.func is not jax.nn.leaky_relu:
        return None
    slope = function.keywords.get("negative_slope")
    is_plain = isinstance(slope, float | int) and math.isfinite(slope) and not function.args
    return slope if is_plain else None


def recognise(function: object) -> Activation | None:
    """The activation that a function is, if its constants are known."""
    if isinstance(function, Activation):
        return function
    if (slope := _bound_slope(function)) is not None:
        return leaky(float(slope))
    known = _ALIASES | {f.function: name for name, f in BUILT_IN.items()}
    return next((BUILT_IN[name] for f, name in known.items() if f is function), None)


def resolve(activation: str | Activation) -> Activation:
    if not isinstance(activation, Activation):
        checks.choice("activation", activation, BUILT_IN)
        return BUILT_IN[activation]
    if activation not in BUILT_IN.values():
        activation._verify()
    return activation
