"""Any model whose first step is linear."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array
from jax.typing import ArrayLike

from jlrp.base import Static, checks
from jlrp.network._activations import Activation, recognise, resolve
from jlrp.network._base import Network, Step, affine, as_weights
from jlrp.network._models import SigmoidNet

Layer = Callable[[Array], Array]


class _Function(nnx.Module):
    """A layer without state. Arrays that it closes over are constants."""

    def __init__(self, function: Layer) -> None:
        self.function = Static(function)

    def __call__(self, z: Array) -> Array:
        return self.function.value(z)


def linear(kernel: Array, bias: Array | None) -> nnx.Linear:
    """The layer with these weights."""
    layer = nnx.eval_shape(
        lambda: nnx.Linear(*kernel.shape, use_bias=bias is not None, rngs=nnx.Rngs(0))
    )
    layer.kernel = nnx.Param(kernel)
    if bias is not None:
        layer.bias = nnx.Param(bias)
    return layer


def _flattened(layers: Iterable[Layer | ArrayLike]) -> Iterator[Layer | ArrayLike]:
    for layer in layers:
        yield from _flattened(layer.layers) if type(layer) is nnx.Sequential else [layer]


def _is_linear(layer: object) -> bool:
    """Whether it computes what its weights say, in at least float32."""
    if type(layer) is not nnx.Linear or layer.dot_general is not jax.lax.dot_general:
        return False
    lowered = (layer.dtype, layer.preferred_element_type)
    return all(dtype is None or jnp.dtype(dtype).itemsize >= 4 for dtype in lowered)


def is_known(layer: Layer) -> bool:
    return _is_linear(layer) or recognise(layer) is not None


def _name(layer: Layer) -> str:
    if isinstance(layer, functools.partial):
        return f"a partial of {_name(layer.func)}"
    if type(layer) is nnx.Linear:
        return "a Linear in half precision, or with its own product"
    return getattr(layer, "__name__", type(layer).__name__)


class DeepNet(Network):
    """`first`, then each of `rest` in turn. A projection goes in front of `first`.

    `first` is an `nnx.Linear` or a (hidden, d) array. The rest are NNX modules, or functions of a
    batch of rows: for Linen or Equinox, one function that applies the rest of the model. An
    `nnx.Sequential` counts as its layers. Modules are shared with the caller, not copied.

    Any DeepNet can be compressed, trained, swept and predicted. The proved bounds and `jlrp.save`
    need every layer to be an `nnx.Linear`, an `Activation`, or one of JAX's own activations.

    >>> rngs = nnx.Rngs(0)
    >>> net = DeepNet(nnx.Linear(9, 5, rngs=rngs), jax.nn.relu, nnx.Linear(5, 2, rngs=rngs))
    >>> net(jnp.ones((4, 9))).shape
    (4, 2)
    """

    def __init__(self, first: nnx.Linear | nnx.Sequential | ArrayLike, *rest: Layer) -> None:
        start, *others = _flattened([first, *rest])
        if type(start) is not nnx.Linear:
            if callable(start) or jnp.ndim(w := as_weights("first", start)) != 2 or not w.size:
                found = _name(start) if callable(start) else f"shape {w.shape}"
                raise ValueError(f"first must be an nnx.Linear or a (hidden, d) array, got {found}")
            start = linear(w.T, None)
        self.first, self.rest = start, nnx.List[nnx.Module]()
        for at, layer in enumerate(others, 1):
            if not callable(layer):
                raise ValueError(
                    f"layer {at} must be a module or a function, got {type(layer).__name__}"
                )
            layer = resolve(layer) if isinstance(layer, Activation) else layer
            self.rest.append(layer if isinstance(layer, nnx.Module) else _Function(layer))

    @property
    def _layers(self) -> list[Layer]:
        return [f.function.value if isinstance(f, _Function) else f for f in self.rest]

    @property
    def _first(self) -> Array:
        return self.first.kernel[...].swapaxes(-1, -2)

    def _with(self, w: Array) -> Self:
        net = nnx.clone(self)
        net.first = linear(w.T, None if self.first.bias is None else self.first.bias[...])
        return net

    def _outputs(self, products: Array) -> Array:
        z, bias = products, self.first.bias
        if bias is not None:
            z += jnp.broadcast_to(bias[...].astype(z.dtype), z.shape)
        with jax.default_matmul_precision("highest"):
            for layer in self._layers:
                z = layer(z)
        if not isinstance(z, Array) or z.shape[: products.ndim - 1] != products.shape[:-1]:
            found = getattr(z, "shape", type(z).__name__)
            raise ValueError(
                f"the last layer must give an array with a row for each input, got {found}"
            )
        return z

    def _known(self, purpose: str) -> list[nnx.Linear | Activation]:
        """The layers after the first, if all are known."""
        for at, layer in enumerate(self._layers, 1):
            if not is_known(layer):
                raise ValueError(
                    f"{purpose} needs every layer to be an nnx.Linear or an activation with known "
                    f"constants, but layer {at} is {_name(layer)}; if that is elementwise, give it "
                    "as an Activation"
                )
        return [recognise(layer) or cast(nnx.Linear, layer) for layer in self._layers]

    def _steps(self) -> list[Step]:
        layers = self._known("a proved bound")
        rest = (f if isinstance(f, Activation) else affine(f.kernel, f.bias) for f in layers)
        return [affine(None, self.first.bias), *rest]

    def _fresh(self, d: int, rngs: nnx.Rngs) -> Network:
        """Every `nnx.Linear` is drawn again. Other weights start from where they are."""
        net = self._with(jnp.zeros((self.hidden, d), jnp.float32))
        inner = (module for layer in net.rest for _, module in nnx.iter_modules(layer))
        for layer in (net.first, *(module for module in inner if type(module) is nnx.Linear)):
            new = nnx.Linear(*layer.kernel.shape, use_bias=layer.bias is not None, rngs=rngs)
            nnx.update(layer, nnx.state(new))
        return net


def new_network(
    d: int,
    hidden: int | Sequence[int],
    outputs: int | None,
    activation: str | Activation,
    bias: bool,
    rngs: nnx.Rngs,
) -> Network:
    """A SigmoidNet, or a DeepNet if there are several hidden layers."""
    widths = [checks.size("hidden", width) for width in np.ravel(hidden)] or [0]
    if len(widths) == 1:
        return SigmoidNet(
            d, widths[0], outputs=outputs, activation=activation, bias=bias, rngs=rngs
        )
    layers: list[Layer] = []
    for shape in zip([d, *widths], widths, strict=False):
        layers += [nnx.Linear(*shape, use_bias=bias, rngs=rngs), resolve(activation)]
    return DeepNet(nnx.Sequential(*layers, nnx.Linear(widths[-1], outputs or 1, rngs=rngs)))
