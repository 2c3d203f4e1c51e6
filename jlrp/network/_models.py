"""The networks."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array
from jax.typing import ArrayLike

from jlrp import _checks
from jlrp.network._activations import Activation, resolve
from jlrp.network._layer import Frozen, RandomProjection
from jlrp.projections import Projection
from jlrp.projections._blocks import chunk_size
from jlrp.projections._rows import check_width, dtypes, is_sparse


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
    """v0 + Σ vᵢ·unitᵢ(x), where a unit sees only wᵢ·x or ‖x − wᵢ‖². Sweeps rely on that."""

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

    def _origin(self) -> Array | None:
        """A point to subtract from inputs and weights alike, if that saves digits."""
        return None

    def _products(self, x: Array, w: Array, x2: Array, w2: Array) -> Array:
        """The bilinear form that each unit sees at each point, when (x2, w2) is (x, w)."""
        return jnp.matmul(x, w2.T, precision="highest")

    def _units(self, products: Array) -> Array:
        raise NotImplementedError

    def _outputs(self, products: Array) -> Array:
        outputs = jnp.matmul(self._units(products), self.v[...], precision="highest")
        return outputs + self.v0[...]

    def __call__(self, X: ArrayLike) -> Array:
        X = jnp.asarray(X)
        check_width("X", X.shape, self.d)
        result = jnp.result_type(dtypes("X", X.dtype)[0], self.w[...], self.v[...])
        x, w = (operand.astype(dtypes("X", result)[1]) for operand in (X, self.w[...]))
        return self._outputs(self._products(x, w, x, w)).astype(result)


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

    def _units(self, products: Array) -> Array:
        return self.activation(products if self.b is None else products + self.b[...])


@jax.jit
def _differences(x: Array, w: Array, x2: Array, w2: Array) -> Array:
    """(x − wᵢ)·(x2 − w2ᵢ) for each i. Expanding it would cancel near a narrow unit's centre."""

    @jax.checkpoint
    def unit(centres: tuple[Array, Array]) -> Array:
        a, b = (jnp.broadcast_to(centre, x.shape) for centre in centres)
        return jnp.sum((x - a) * (x2 - b), axis=-1)

    return jnp.moveaxis(jax.lax.map(unit, (w, w2), batch_size=chunk_size(x.size or 1)), 0, -1)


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

    def _origin(self) -> Array | None:
        w = self.w[...].astype(dtypes("w", self.w.dtype)[1])
        mean = jnp.mean(w, axis=0)
        spread = jnp.sum(jnp.var(w, axis=0)) + 1 / jnp.max(self.gamma[...])
        far = jnp.sum(mean * mean) > 16**2 * spread
        return mean * far if _checks.is_traced(far) or far else None

    def _products(self, x: Array, w: Array, x2: Array, w2: Array) -> Array:
        return _differences(x, w, x2, w2)

    def _units(self, products: Array) -> Array:
        return jnp.exp(-self.gamma[...] * jnp.maximum(products, 0))


class ProjectedNet(nnx.Module):
    """A network of k inputs behind a frozen projection. It takes the original d inputs.

    With an `origin`, the network is given S(x − origin).
    """

    def __init__(self, S: Projection, net: OneLayerNet, *, origin: ArrayLike | None = None) -> None:
        self.layer, self.net = RandomProjection(S), net
        if net.d != S.k:
            raise ValueError(f"the network must have k = {S.k} inputs, got {net.d}")
        if origin is not None:
            self.centre = Frozen(_weights("origin", origin, (S.d,)))

    @property
    def S(self) -> Projection:
        return self.layer.S

    @property
    def origin(self) -> Array | None:
        return self.centre[...] if hasattr(self, "centre") else None

    def _images(self, X: Any) -> Array:
        """In at least float32: rounding Sx to half precision would void every bound."""
        X = X if hasattr(X, "dtype") else jnp.asarray(X)
        X = X.astype(jnp.float32) if X.dtype.itemsize < 4 else X
        if self.origin is not None:
            X = jnp.asarray(X.todense() if is_sparse(X) else X)
            X -= jnp.broadcast_to(self.origin, X.shape)
        return self.layer(X)

    def __call__(self, X: Any) -> Array:
        return self.net(self._images(X))


def check_unprojected(net: Any) -> None:
    if not isinstance(net, OneLayerNet):
        raise ValueError(
            f"net must be a SigmoidNet or RadialNet that has not been projected, "
            f"got {type(net).__name__}"
        )
