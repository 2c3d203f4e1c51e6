"""The networks, and the frozen projection layer."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array
from jax.typing import ArrayLike

from jlrp import _checks
from jlrp.network._activations import Activation, resolve
from jlrp.projections import Projection, project
from jlrp.projections._base import check_projection
from jlrp.projections._rows import check_width, dtypes


class Frozen(nnx.Variable):
    """State that is not a `Param`, so that no optimiser moves it, even by weight decay."""


def _weights(name: str, value: ArrayLike, *shapes: tuple[int, ...]) -> Array:
    """A finite float array of one of the `shapes`; a scalar is broadcast to the first."""
    array = jnp.asarray(value)
    array = array.astype(dtypes(name, array.dtype)[0])
    if shapes and array.ndim == 0:
        array = jnp.broadcast_to(array, shapes[0])
    if shapes and array.shape not in shapes:
        raise ValueError(f"{name} must have shape {shapes[0]}, got {array.shape}")
    _checks.finite(name, array)
    return array


class OneLayerNet(nnx.Module):
    """v0 + Σ vᵢ·unitᵢ(x), where a unit sees only wᵢ·x, ‖x‖² and ‖wᵢ‖². Sweeps rely on that."""

    def _set_weights(self, w: ArrayLike, v: ArrayLike, v0: ArrayLike) -> None:
        w, v = _weights("w", w), _weights("v", v)
        if w.ndim != 2 or v.ndim not in (1, 2) or len(v) != len(w) or 0 in w.shape + v.shape:
            raise ValueError(
                "w must have shape (hidden, d), and v (hidden,) or (hidden, outputs); "
                f"got {w.shape} and {v.shape}"
            )
        self.w, self.v = nnx.Param(w), nnx.Param(v)
        self.v0 = nnx.Param(_weights("v0", v0, v.shape[1:]).astype(v.dtype))

    @property
    def d(self) -> int:
        return self.w.shape[-1]

    @property
    def hidden(self) -> int:
        return self.w.shape[-2]

    def _operands(self, x: Array) -> tuple[Array, Array]:
        return x, self.w[...]

    def _units(self, products: Array, xx: Array, ww: Array) -> Array:
        raise NotImplementedError

    def _outputs(self, products: Array, xx: Array, ww: Array) -> Array:
        units = self._units(products, xx, ww)
        return jnp.matmul(units, self.v[...], precision="highest") + self.v0[...]

    def __call__(self, X: ArrayLike) -> Array:
        X = jnp.asarray(X)
        check_width("X", X.shape, self.d)
        x, w = self._operands(X.astype(dtypes("X", X.dtype)[0]))
        products = jnp.matmul(x, w.T, precision="highest")
        return self._outputs(products, jnp.sum(x * x, axis=-1), jnp.sum(w * w, axis=-1))


class SigmoidNet(OneLayerNet):
    """The paper's equation (1), y = v0 + Σ vᵢ·f(wᵢ·x), with hidden biases b if `bias`.

    `activation` is "tanh", "bipolar_logistic" or an `Activation`.

    >>> SigmoidNet(784, 32, outputs=10, rngs=nnx.Rngs(0))(jnp.ones((5, 784))).shape
    (5, 10)
    """

    def __init__(
        self,
        d: int,
        hidden: int,
        *,
        outputs: int | None = None,
        activation: str | Activation = "tanh",
        bias: bool = False,
        rngs: nnx.Rngs,
    ) -> None:
        d, hidden = _checks.size("d", d), _checks.size("hidden", hidden)
        shape = (hidden,) if outputs is None else (hidden, _checks.size("outputs", outputs))
        w = jax.random.normal(rngs.params(), (hidden, d), jnp.float32) / math.sqrt(d)
        v = jax.random.normal(rngs.params(), shape, jnp.float32) / math.sqrt(hidden)
        self._set_weights(w, v, 0.0)
        self.b = nnx.Param(jnp.zeros(hidden, w.dtype)) if bias else nnx.data(None)
        self.activation = resolve(activation)

    @classmethod
    def from_weights(
        cls,
        w: ArrayLike,
        v: ArrayLike,
        v0: ArrayLike = 0.0,
        *,
        b: ArrayLike | None = None,
        activation: str | Activation = "tanh",
    ) -> Self:
        """w is (hidden, d); v is (hidden,) or (hidden, outputs); b is (hidden,)."""
        net = nnx.eval_shape(lambda: cls(1, 1, activation=activation, rngs=nnx.Rngs(0)))
        net._set_weights(w, v, v0)
        if b is not None:
            net.b = nnx.Param(_weights("b", b, (net.hidden,)))
        return net

    def _units(self, products: Array, xx: Array, ww: Array) -> Array:
        return self.activation(products if self.b is None else products + self.b[...])


class RadialNet(OneLayerNet):
    """A Gaussian radial-basis network, y = v0 + Σ vᵢ·exp(−γᵢ‖x − wᵢ‖²), with centres w.

    `gamma` is one number or one for each unit, and training leaves it as it is.
    """

    def __init__(
        self, w: ArrayLike, v: ArrayLike, v0: ArrayLike = 0.0, *, gamma: ArrayLike
    ) -> None:
        self._set_weights(w, v, v0)
        _checks.within("gamma", gamma, 0)
        self.gamma = Frozen(_weights("gamma", gamma, (self.hidden,)))

    def _operands(self, x: Array) -> tuple[Array, Array]:
        origin = jnp.mean(self.w[...], axis=0)  # only differences matter, and this saves digits
        return x - origin, self.w[...] - origin

    def _units(self, products: Array, xx: Array, ww: Array) -> Array:
        return jnp.exp(-self.gamma[...] * jnp.maximum(xx[..., None] + ww - 2 * products, 0))


class RandomProjection(nnx.Module):
    """A frozen layer x ↦ Sx for any NNX model; in Linen, `nnx.bridge.to_linen` of this class."""

    def __init__(self, S: Projection, *, rngs: nnx.Rngs | None = None) -> None:
        del rngs  # the Linen bridge passes it to every module
        check_projection(S)
        self.projection = Frozen(S)

    @property
    def S(self) -> Projection:
        return self.projection.get_value()

    def __call__(self, x: Any) -> Array:
        return project(self.S, x)


class ProjectedNet(nnx.Module):
    """A network of k inputs behind a frozen projection. It takes the original d inputs."""

    def __init__(self, S: Projection, net: OneLayerNet) -> None:
        self.layer, self.net = RandomProjection(S), net
        if net.d != S.k:
            raise ValueError(f"the network must have k = {S.k} inputs, got {net.d}")

    @property
    def S(self) -> Projection:
        return self.layer.S

    def __call__(self, X: Any) -> Array:
        return self.net(self.layer(X))


def check_unprojected(net: Any) -> None:
    if not isinstance(net, OneLayerNet):
        raise ValueError(
            f"net must be a SigmoidNet or RadialNet that has not been projected, "
            f"got {type(net).__name__}"
        )
