"""Networks of one hidden layer: the paper's, and radial-basis ones."""

import math
from typing import Self

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array
from jax.typing import ArrayLike

from jlrp._backend.devices import chunk_size
from jlrp._backend.linalg import blocked_matmul, blocked_sum
from jlrp._core import checks
from jlrp._core.rows import Rows, SparseRows, dtypes, map_dense
from jlrp._core.types import Points
from jlrp.network._activations import BUILT_IN, Activation, resolve
from jlrp.network._base import Network, Step, affine, as_rows, as_weights
from jlrp.network._checkpoints import Frozen
from jlrp.network._surgery import with_value


class OneLayerNet(Network):
    """v0 + Σ vᵢ·unitᵢ(x)."""

    def _set_weights(self, w: ArrayLike, v: ArrayLike, v0: ArrayLike) -> None:
        w = as_weights("w", w)
        v = as_weights("v", v)
        if w.ndim != 2 or v.ndim not in (1, 2) or len(v) != len(w) or 0 in w.shape + v.shape:
            raise ValueError(
                "w must have shape (hidden, d), and v (hidden,) or (hidden, outputs); "
                f"got {w.shape} and {v.shape}"
            )
        self.w = nnx.Param(w)
        self.v = nnx.Param(v)
        self.v0 = nnx.Param(as_weights("v0", v0, v.shape[1:]).astype(v.dtype))

    @property
    def _first(self) -> Array:
        return self.w[...]

    def _with(self, w: Array) -> Self:
        net = nnx.clone(self)
        net.w = with_value(self.w, w)
        return net

    def _units(self, products: Array) -> Array:
        raise NotImplementedError

    def _outputs(self, products: Array) -> Array:
        outputs = blocked_matmul(self._units(products), self.v[...])
        return outputs + jnp.broadcast_to(self.v0[...], outputs.shape)

    def __call__(self, X: Points | ArrayLike | SparseRows) -> Array:
        rows = as_rows(X, self.d)
        result = jnp.result_type(dtypes("X", rows.dtype)[0], self.w[...], self.v[...])
        return super().__call__(rows).astype(result)


class SigmoidNet(OneLayerNet):
    """A network of one hidden layer, y = v0 + Σ vᵢ·f(wᵢ·x + bᵢ), with random initial weights.

    Without biases it is the paper's equation (1). Call it on an array of shape (..., d).

    Args:
        d: The number of inputs.
        hidden: The number of hidden units.
        outputs: The number of outputs. By default there is one, with no axis of its own.
        activation: An `Activation`, or a name such as "tanh", "bipolar_logistic", "logistic" or
            "relu". Defaults to "tanh".
        bias: Whether the hidden units have biases. Defaults to False.
        rngs: The Flax random streams, for the initial weights.

    Raises:
        ValueError: If a size is not a positive integer, or the activation is unknown.

    Examples:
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
        d = checks.size("d", d)
        hidden = checks.size("hidden", hidden)
        shape = (hidden,) if outputs is None else (hidden, checks.size("outputs", outputs))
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
        """The network with these weights.

        Args:
            w: The first layer, of shape (hidden, d).
            v: The output weights, of shape (hidden,) or (hidden, outputs).
            v0: The output bias: a number, or one for each output. Defaults to 0.0.
            b: The hidden biases, of shape (hidden,). By default there are none.
            activation: An `Activation`, or a name such as "tanh", "bipolar_logistic", "logistic" or
                "relu". Defaults to "tanh".

        Returns:
            The `SigmoidNet`.

        Raises:
            ValueError: If the shapes do not agree, or a weight is not finite.

        Examples:
            >>> net = SigmoidNet.from_weights([[1.0, -1.0]], [2.0], activation="relu")
            >>> float(net(jnp.array([3.0, 1.0])))
            4.0
        """
        net = nnx.eval_shape(lambda: cls(1, 1, activation=activation, rngs=nnx.Rngs(0)))
        net._set_weights(w, v, v0)
        if b is not None:
            net.b = nnx.Param(as_weights("b", b, (net.hidden,)))
        return net

    def _units(self, products: Array) -> Array:
        shift = 0 if self.b is None else jnp.broadcast_to(self.b[...], products.shape)
        return self.activation(products + shift)

    @property
    def _has_user_code(self) -> bool:
        return self.activation not in BUILT_IN.values()

    def _steps(self) -> list[Step]:
        return [affine(None, self.b), self.activation, affine(self.v, self.v0)]

    def _fresh(self, d: int, rngs: nnx.Rngs) -> Network:
        outputs = self.v.shape[1] if self.v.ndim > 1 else None
        bias = self.b is not None
        f = self.activation
        return SigmoidNet(d, self.hidden, outputs=outputs, activation=f, bias=bias, rngs=rngs)

    def _narrowed(self, k: Array) -> Self:
        unit, column = jnp.indices(self.w.shape, k.dtype)
        w = self.w[...].ravel()[unit * k + column] * jnp.sqrt(self.d / k.astype(self.w.dtype))
        return self._with(jnp.where(column < k, w, 0))


@jax.jit
def centred_products(x: Array, w: Array, x2: Array, w2: Array) -> Array:
    """(x − wᵢ)·(x2 − w2ᵢ) for each i. Expanding it would cancel near a narrow unit's centre."""

    @jax.checkpoint
    def unit(centres: tuple[Array, Array]) -> Array:
        a, b = (jnp.broadcast_to(centre, x.shape) for centre in centres)
        return blocked_sum((x - a) * (x2 - b))

    return jnp.moveaxis(jax.lax.map(unit, (w, w2), batch_size=chunk_size(x.size or 1)), 0, -1)


class RadialNet(OneLayerNet):
    """A Gaussian radial-basis network, y = v0 + Σ vᵢ·exp(−γᵢ‖x − wᵢ‖²).

    Args:
        w: The centres, of shape (hidden, d).
        v: The output weights, of shape (hidden,) or (hidden, outputs).
        v0: The output bias: a number, or one for each output. Defaults to 0.0.
        gamma: The sharpness γ: a positive number, or one for each unit. Training leaves it as it
            is.

    Raises:
        ValueError: If the shapes do not agree, or a weight is not finite.

    Examples:
        >>> float(RadialNet([[0.0, 0.0]], [3.0], gamma=1.0)(jnp.zeros(2)))
        3.0
    """

    def __init__(
        self, w: ArrayLike, v: ArrayLike, v0: ArrayLike = 0.0, *, gamma: ArrayLike
    ) -> None:
        self._set_weights(w, v, v0)
        checks.within("gamma", gamma, 0)
        self.gamma = Frozen(as_weights("gamma", gamma, (self.hidden,)))

    def _origin(self) -> Array | None:
        w = self.w[...].astype(dtypes("w", self.w.dtype)[1])
        mean = jnp.mean(w, axis=0)
        spread = jnp.sum(jnp.var(w, axis=0)) + 1 / jnp.max(self.gamma[...])
        far = jnp.sum(mean * mean) > 16**2 * spread
        return mean * far if checks.is_traced(far) or far else None

    def _products(self, x: Rows, w: Array) -> Array:
        return map_dense(lambda rows: centred_products(rows, w, rows, w), x)

    def _units(self, products: Array) -> Array:
        return jnp.exp(
            -jnp.broadcast_to(self.gamma[...], products.shape) * jnp.maximum(products, 0)
        )
