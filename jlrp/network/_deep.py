"""Any model whose first step is linear."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array
from jax.typing import ArrayLike

from jlrp._core import checks
from jlrp._core.pytrees import Static
from jlrp._core.types import Matrix
from jlrp.network._activations import BUILT_IN, Activation, recognise, resolve
from jlrp.network._base import Network, Step, affine, as_weights, in_eval_mode
from jlrp.network._models import SigmoidNet
from jlrp.network._own_models import Layer, Rest, as_chain, check_same_function, cut
from jlrp.network._recognition import as_affine, flaw_of, linear, linear_like


class _Function(nnx.Module):
    """A layer without state. Arrays that it closes over are constants."""

    def __init__(self, function: Layer) -> None:
        self.function = Static(function)

    def __call__(self, z: Array) -> Array:
        return self.function.value(z)


def _flattened(layers: Iterable[Layer | ArrayLike]) -> Iterator[Layer | ArrayLike]:
    for layer in layers:
        yield from _flattened(layer.layers) if type(layer) is nnx.Sequential else [layer]


def _name(layer: object) -> str:
    if isinstance(layer, functools.partial):
        return f"a partial of {_name(layer.func)}"
    return getattr(layer, "__name__", type(layer).__name__)


def _objection(layer: Layer) -> str | None:
    """Why nothing can be proved about a layer, as the end of a sentence that starts with it."""
    if isinstance(layer, Rest):
        return "a model that is no plain chain of those, or on which eval() has not been called"
    if type(layer) is nnx.Dropout:
        at_rest = layer.deterministic or layer.rate == 0
        return None if at_rest else "a Dropout in training mode; call eval() on the model"
    if type(layer) is nnx.BatchNorm and not layer.use_running_average:
        return "a BatchNorm in training mode; call eval() on the model"
    if type(layer) is nnx.Linear or type(layer) is nnx.BatchNorm:
        flaw = flaw_of(layer)
        return flaw and f"a {_name(layer)} that {flaw}"
    if recognise(layer) is None:
        return f"{_name(layer)}; if that is elementwise, give it as an Activation"
    return None


def is_known(layer: Layer) -> bool:
    return _objection(layer) is None


def _check_first(layer: nnx.Linear) -> None:
    """jlrp multiplies by the first layer's weights itself, and never calls the layer."""
    if flaw := flaw_of(layer):
        raise ValueError(
            f"the first layer {flaw}, so a projection of its weights would stand for another "
            "model; give a plain nnx.Linear in float32"
        )


class DeepNet(Network):
    """Any network whose first step is linear. A projection goes in front of that step.

    Give it layer by layer, or use `from_model` for a whole NNX module. Any DeepNet can be
    compressed, shrunk, trained, swept and predicted. The proved bounds and `jlrp.save` need every
    layer to be an `nnx.Linear`, an `Activation` or one of JAX's own activations, or else a Dropout
    or BatchNorm in evaluation mode.

    Args:
        first: An `nnx.Linear`, or an array of weights of shape (hidden, d). An `nnx.Sequential`
            counts as its layers.
        *rest: The later layers, as NNX modules or functions of a batch of rows. For Linen or
            Equinox, give one function that applies the rest of the model. Modules are shared with
            the caller, not copied.

    Raises:
        ValueError: If the first layer is not a plain linear one in full precision.

    Examples:
        >>> rngs = nnx.Rngs(0)
        >>> net = DeepNet(nnx.Linear(9, 5, rngs=rngs), jax.nn.relu, nnx.Linear(5, 2, rngs=rngs))
        >>> net(jnp.ones((4, 9))).shape
        (4, 2)
    """

    def __init__(self, first: nnx.Linear | nnx.Sequential | ArrayLike, *rest: Layer) -> None:
        start, *others = _flattened([first, *rest])
        if type(start) is not nnx.Linear:
            if callable(start) or jnp.ndim(w := as_weights("first", start)) != 2 or not w.size:
                given = _name(start) if callable(start) else f"shape {w.shape}"
                raise ValueError(f"first must be an nnx.Linear or a (hidden, d) array, got {given}")
            start = linear(w.T, None)
        _check_first(start)
        self.first = start
        self.rest = nnx.List[nnx.Module]()
        for at, layer in enumerate(others, 1):
            if not callable(layer):
                raise ValueError(
                    f"layer {at} must be a module or a function, got {type(layer).__name__}"
                )
            layer = resolve(layer) if isinstance(layer, Activation) else layer
            self.rest.append(layer if isinstance(layer, nnx.Module) else _Function(layer))

    @classmethod
    def from_model(cls, model: nnx.Module, first: str) -> Self:
        """A copy of an ordinary NNX model, as a network that a projection can go in front of.

        The proved bounds and `jlrp.save` cover it if its code is a plain chain of the layers that
        they know. jlrp finds that out by tracing it. Sweeps and predictions work for any code.
        To shrink a model, you need no DeepNet: give `shrink` the model itself, with `layer`.

        Args:
            model: A module that maps a batch of shape (n, d) to an array with n rows.
            first: The name of the `nnx.Linear` that takes its input, such as "fc1" or
                "encoder.layers.0".

        Returns:
            A DeepNet that computes what the model does. It shares no weights with the model.

        Raises:
            ValueError: If there is no such layer, if the input is changed before it, or if the
                input also reaches the output by another way.

        Examples:
            >>> class Model(nnx.Module):
            ...     def __init__(self, rngs):
            ...         self.fc1 = nnx.Linear(9, 5, rngs=rngs)
            ...         self.fc2 = nnx.Linear(5, 2, rngs=rngs)
            ...
            ...     def __call__(self, x):
            ...         return self.fc2(nnx.relu(self.fc1(x)))
            >>> DeepNet.from_model(Model(nnx.Rngs(0)), first="fc1").hidden
            5
        """
        return cls(*cut(model, first))

    @property
    def _chain(self) -> list[Layer]:
        """The layers, with a user's model taken apart where that can be done."""
        chains = (as_chain(layer) if isinstance(layer, Rest) else None for layer in self._layers)
        return [
            part
            for layer, chain in zip(self._layers, chains, strict=True)
            for part in ([layer] if chain is None else chain)
        ]

    @property
    def _layers(self) -> list[Layer]:
        return [f.function.value if isinstance(f, _Function) else f for f in self.rest]

    @property
    def _first(self) -> Array:
        return self.first.kernel[...].swapaxes(-1, -2)

    def _with(self, w: Array) -> Self:
        net = nnx.clone(self)
        net.first = linear_like(self.first, w.T)
        return net

    def _outputs(self, products: Array) -> Array:
        z = products
        bias = self.first.bias
        if bias is not None:
            z += jnp.broadcast_to(bias[...].astype(z.dtype), z.shape)
        with jax.default_matmul_precision("highest"):
            for layer in self._layers:
                z = layer(z)
        if not isinstance(z, Array) or z.shape[: products.ndim - 1] != products.shape[:-1]:
            given = getattr(z, "shape", type(z).__name__)
            raise ValueError(
                f"the last layer must give an array with a row for each input, got {given}"
            )
        return z

    @property
    def _has_user_code(self) -> bool:
        def is_ours(layer: Layer) -> bool:
            if type(layer) is nnx.Linear:
                is_plain = layer.promote_dtype is nnx.nn.dtypes.promote_dtype
                return is_plain and layer.dot_general is jax.lax.dot_general
            return recognise(layer) in BUILT_IN.values()

        return not all(map(is_ours, self._layers))

    def _known(self, purpose: str) -> list[nnx.Linear | nnx.BatchNorm | Activation]:
        """The layers after the first that do anything, if all are known."""
        _check_first(self.first)
        layers = self._chain
        for at, layer in enumerate(layers, 1):
            if objection := _objection(layer):
                raise ValueError(
                    f"{purpose} needs every layer to be an nnx.Linear or an activation with known "
                    f"constants, but layer {at} is {objection}"
                )
        active = (layer for layer in layers if type(layer) is not nnx.Dropout)
        return [recognise(layer) or cast(nnx.Linear, layer) for layer in active]

    def _steps(self) -> list[Step]:
        layers = self._known("a proved bound")
        rest = (f if isinstance(f, Activation) else as_affine(f) for f in layers)
        return [affine(None, self.first.bias), *rest]

    def _check_stands_for_model(self, rows: Matrix) -> None:
        if len(self.rest) == 1 and isinstance(rest := self.rest[0], Rest):
            check_same_function(in_eval_mode(self), self.first, rest, rows)

    def _fresh(self, d: int, rngs: nnx.Rngs) -> Network:
        """Every `nnx.Linear` is drawn again. Other weights start from where they are."""
        net = self._with(jnp.zeros((self.hidden, d), jnp.float32))
        inner = (module for layer in net.rest for _, module in nnx.iter_modules(layer))
        for layer in (net.first, *(module for module in inner if type(module) is nnx.Linear)):
            new = nnx.Linear(*layer.kernel.shape, use_bias=layer.bias is not None, rngs=rngs)
            nnx.update(layer, nnx.state(new))
        return net

    def _narrowed(self, k: Array) -> Self:
        w = self._first * jnp.sqrt(self.d / k.astype(self._first.dtype))
        return self._with(jnp.where(jnp.arange(self.d, dtype=k.dtype)[None, :] < k, w, 0))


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
