"""Activation functions, with the constants that the bounds need."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlrp import _checks


@dataclasses.dataclass(frozen=True)
class Activation:
    """An elementwise JAX function f with |f′| ≤ lipschitz.

    If f′ is itself Lipschitz, give |f″| ≤ curvature for the second-order bounds. If f is bounded,
    give span = sup f − inf f. The constants are your claim; one that a grid on [−30, 30]
    contradicts is refused. The bounds use the values of f alone, never its autodiff gradient.

    >>> softsign = Activation("softsign", jax.nn.soft_sign, lipschitz=1, curvature=2, span=2)
    """

    name: str
    function: Callable[[Array], Array]
    lipschitz: float
    curvature: float | None = None
    span: float | None = None

    def __call__(self, z: Array) -> Array:
        return self.function(z)

    def _values(self, z: np.ndarray) -> np.ndarray:
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            return np.asarray(self.function(jnp.asarray(z, float)), float)

    def _slopes(self, z: np.ndarray) -> np.ndarray:
        """f′ from the values, since a straight-through gradient makes autodiff say otherwise."""
        step = 2.0**-17 * np.maximum(1, np.abs(z) * 2.0**-20)
        return (self._values(z + step) - self._values(z - step)) / ((z + step) - (z - step))

    def _verify(self) -> None:
        slack = 1e-6 * _checks.number("lipschitz", self.lipschitz, 0)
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


BUILT_IN = {
    "tanh": Activation("tanh", jnp.tanh, 1.0, 4 / (3 * math.sqrt(3)), 2.0),
    "bipolar_logistic": Activation("bipolar_logistic", _bipolar_logistic, 0.5, 3**-1.5, 2.0),
}


def resolve(activation: str | Activation) -> Activation:
    if not isinstance(activation, Activation):
        _checks.choice("activation", activation, BUILT_IN)
        return BUILT_IN[activation]
    if activation not in BUILT_IN.values():
        activation._verify()
    return activation
