"""The place in a model where a map goes: a layer that the user names, or our network's first."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jlrp._backend.memory import require_memory
from jlrp._core import checks
from jlrp._core.conversion import as_points
from jlrp._core.pytrees import Static
from jlrp._core.rows import dtypes, on_host
from jlrp._core.types import HostMatrix
from jlrp.network._base import Network, in_eval_mode
from jlrp.network._compression import ProjectedNet, check_refittable, narrowed_net
from jlrp.network._layer import ProjectedLinear
from jlrp.network._recognition import linear_like
from jlrp.network._shrink.calls import BATCH, Call, Caller, batch_size
from jlrp.network._shrink.evaluation import Predict
from jlrp.network._shrink.examples import Examples
from jlrp.network._surgery import (
    check_true_copy,
    find_linear,
    layer_at,
    listed_layers,
    own_copy,
    placed_like,
    replaced,
)
from jlrp.projections._base import Projection

_MOST_FITTED = 2**28  # numbers of a layer's inputs
_STAND_IN_ATTRIBUTES = "in_features", "out_features", "dtype", "param_dtype", "use_bias"


def _at_least_float32(X: Any) -> Any:
    return X.astype(np.promote_types(X.dtype, np.float32) if X.dtype.kind == "f" else np.float32)


class Site:
    """A linear layer of d inputs in `model`, which is our own copy."""

    model: Any
    weights: Array  # (outputs, d)

    def __init__(self, call: Call | None) -> None:
        self.caller = Caller(call)

    @property
    def d(self) -> int:
        return self.weights.shape[1]

    def examples(self, X: Any, name: str) -> Examples:
        raise NotImplementedError

    def batch_size(self, examples: Examples) -> int:
        raise NotImplementedError

    def inputs(self, examples: Examples) -> Iterator[HostMatrix]:
        """The rows that the layer sees, in parts."""
        raise NotImplementedError

    def fitting_rows(self, examples: Examples) -> HostMatrix:
        raise NotImplementedError

    def behind(self, S: Projection, weights: ArrayLike) -> Any:
        """The model with S in front of these weights, of shape (outputs, k)."""
        raise NotImplementedError

    def narrowed(self, small: Any, dtype: DTypeLike) -> Any:
        """A model from `behind`, perhaps trained since, with its new weights in this dtype."""
        raise NotImplementedError

    def layer_bytes(self, model: Any) -> int:
        """Of the layer's weights in the model or in one from `behind`, with those of its map."""
        raise NotImplementedError

    def check_original(self, examples: Examples) -> None:
        """Refuse if `model` is not the function that the user has, on these examples."""

    def batches(self, examples: Examples) -> list[Examples]:
        size = self.batch_size(examples)
        return list(examples.batches(size, self.caller.multiple))

    def predictor(self, model: Any) -> Predict:
        """Each call is of a clone, which keeps any state that it moves out of the model."""
        return lambda batch: self.caller.outputs(nnx.clone(model), batch)


def _bytes(*trees: Any) -> int:
    return sum(array.nbytes for array in jax.tree.leaves(trees))


class FirstLayer(Site):
    def __init__(self, net: Network, call: Call | None) -> None:
        super().__init__(call)
        check_refittable(net)
        self.model = net if checks.is_traced(net) else in_eval_mode(net)
        self.weights = net._first

    def examples(self, X: Any, name: str) -> Examples:
        return Examples.of(as_points(X, self.d, name=name), name, keeps_sparse=True)

    def batch_size(self, examples: Examples) -> int:
        return max(2, BATCH // max(self.weights.shape))

    def inputs(self, examples: Examples) -> Iterator[HostMatrix]:
        yield self.fitting_rows(examples)

    def fitting_rows(self, examples: Examples) -> HostMatrix:
        return _at_least_float32(on_host(examples.load()))

    def behind(self, S: Projection, weights: ArrayLike) -> ProjectedNet:
        S = placed_like(S, self.weights, is_split=False)
        return ProjectedNet(S, self.model._with(jnp.asarray(weights)))

    def narrowed(self, small: ProjectedNet, dtype: DTypeLike) -> ProjectedNet:
        return narrowed_net(small, dtype)

    def layer_bytes(self, model: Any) -> int:
        is_small = isinstance(model, ProjectedNet)
        return _bytes(model.S, model.net._first) if is_small else _bytes(model._first)

    def check_original(self, examples: Examples) -> None:
        self.model._check_stands_for_model(examples.load())


class _Recorder(nnx.Module):
    """A layer that also hands its inputs to the host, even from inside `remat`, `scan` or `jit`."""

    def __init__(self, layer: nnx.Linear, keep: Callable[[Any], None]) -> None:
        self.layer = layer
        self.keep = Static(keep)
        for name in _STAND_IN_ATTRIBUTES:  # those that a ProjectedLinear has too
            setattr(self, name, getattr(layer, name))

    def __call__(self, inputs: Array, *more: Any, **named: Any) -> Array:
        self.keep.value(inputs)
        return self.layer(inputs, *more, **named)


def _on_host(keep: Callable[[Any], None], is_ordered: bool) -> Callable[[Any], None]:
    """`keep`, for traced values too. Under `vmap` it is called once, and not for each row."""

    @jax.custom_batching.custom_vmap
    def send(x: Array) -> tuple[()]:
        jax.debug.callback(keep, x, ordered=is_ordered)
        return ()

    send.def_vmap(lambda size, is_batched, x: (send(x), ()))
    return lambda x: send(jax.lax.stop_gradient(x)) if checks.is_traced(x) else keep(x)


class NamedLayer(Site):
    def __init__(self, model: nnx.Module, name: str, call: Call | None) -> None:
        super().__init__(call)
        find_linear(model, name, "layer")
        self.name = name
        self._given = model
        self.model = own_copy(model)
        self.path, self.layer = find_linear(self.model, name, "layer")
        self.weights = self.layer.kernel[...].T
        self._seen: list[np.ndarray] = []
        arrays = (leaf for leaf in jax.tree.leaves(self.model) if isinstance(leaf, Array))
        known = (array for array in arrays if not checks.is_traced(array))
        self._devices = max((len(array.devices()) for array in known), default=1)

    def examples(self, X: Any, name: str) -> Examples:
        return Examples.of(X, name)

    def check_original(self, examples: Examples) -> None:
        check_true_copy(
            self.model, self._given, lambda model: self.caller.outputs(model, examples[:4])
        )

    def _keep(self, x: Any) -> None:
        self._seen.append(_at_least_float32(np.asarray(x)).reshape(-1, self.d))

    def _forget(self) -> None:
        jax.effects_barrier()
        self._seen.clear()

    def _recorded(self, batch: Examples) -> tuple[np.ndarray, Any, int]:
        """The layer's inputs, what `call` gives, and the examples of those, with any padding."""
        devices = max(batch.devices, jax.sharding.get_abstract_mesh().size, self._devices)
        keep = _on_host(self._keep, is_ordered=devices == 1)  # JAX keeps no order across devices
        # It runs on a clone, since a model in training mode would move its statistics.
        spy = nnx.clone(replaced(self.model, self.path, _Recorder(self.layer, keep)))
        try:
            outputs, size = jax.block_until_ready(self.caller.run(spy, batch, self._forget))
        except AttributeError as error:
            if not isinstance(error.obj, _Recorder):
                raise
            raise ValueError(
                f"the model reads {self.name}.{error.name}, as one with tied weights does; a "
                "layer can be replaced only if the model does nothing but call it"
            ) from None
        jax.effects_barrier()
        if not self._seen:
            raise ValueError(
                f"{self.name} is never called on these inputs. If you gave call=, it must use the "
                "model that it is handed"
            )
        rows = np.concatenate(self._seen)
        self._seen.clear()
        checks.finite(f"the input of {self.name}", rows)
        return rows, outputs, size

    def _sizes(self, examples: Examples) -> tuple[int, int]:
        """The numbers that one example gives the layer, and the most that we know it to need."""
        rows, outputs, size = self._recorded(examples[:2])
        seen = math.ceil(rows.size / size)
        given = sum(np.size(leaf) for leaf in jax.tree.leaves(outputs)) // size
        wide = seen // self.d * len(self.weights)
        return seen, max(seen, wide, given)

    def batch_size(self, examples: Examples) -> int:
        return batch_size(examples, self._sizes(examples)[1])

    def inputs(self, examples: Examples) -> Iterator[np.ndarray]:
        return (self._recorded(batch)[0] for batch in self.batches(examples))

    def all_inputs(self, examples: Examples) -> np.ndarray:
        numbers = self._sizes(examples)[0] * len(examples)
        require_memory(8 * numbers, f"the inputs of {self.name} for {len(examples):,} examples")
        return np.concatenate(list(self.inputs(examples)))

    def fitting_rows(self, examples: Examples) -> HostMatrix:
        """From evenly spaced examples, if all would take over a gigabyte."""
        step = math.ceil(self._sizes(examples)[0] * len(examples) / _MOST_FITTED)
        return self.all_inputs(examples[::step])

    def behind(self, S: Projection, weights: ArrayLike) -> Any:
        old = self.layer
        kernel = jnp.asarray(weights).T
        new = ProjectedLinear(
            placed_like(S, self.weights, is_split=False),
            _with_kernel(old, kernel, kernel.dtype),
            dtype=_result_dtype(old),
            param_dtype=old.kernel.dtype,
        )
        return nnx.clone(replaced(self.model, self.path, new))

    def narrowed(self, small: Any, dtype: DTypeLike) -> Any:
        copy = nnx.clone(small)
        layer = layer_at(copy, self.path)
        old = self.layer.bias
        bias_dtype = None if old is None else jnp.promote_types(old.dtype, dtype)
        kernel = layer.linear.kernel[...].astype(dtype)
        layer.linear = _with_kernel(layer.linear, kernel, bias_dtype)
        return copy

    def layer_bytes(self, model: Any) -> int:
        return _bytes(nnx.state(layer_at(model, self.path)))


def _with_kernel(old: nnx.Linear, kernel: Array, bias_dtype: DTypeLike | None) -> nnx.Linear:
    """A bias that keeps its dtype stays the same variable, which other layers may share."""
    layer = linear_like(old, kernel, bias_dtype)
    if old.bias is not None and old.bias.dtype == bias_dtype:
        layer.bias = old.bias
    return layer


def _result_dtype(layer: nnx.Linear) -> DTypeLike | None:
    """None if it follows the input. The bias is added after a product of the preferred type."""
    preferred = layer.preferred_element_type
    if preferred is None:
        return layer.dtype
    if layer.bias is None:
        return preferred
    return jnp.result_type(preferred, layer.bias.dtype if layer.dtype is None else layer.dtype)


def checked_param_dtype(dtype: DTypeLike | None) -> np.dtype | None:
    if dtype is not None and not (
        jnp.issubdtype(dtype, jnp.floating) and jnp.finfo(dtype).bits > 8
    ):
        raise ValueError(f"param_dtype must be a float of at least 16 bits, got {np.dtype(dtype)}")
    return None if dtype is None else dtypes("param_dtype", dtype)[0]


def site_of(net: Any, layer: str | None, call: Call | None) -> Site:
    if layer is not None:
        return NamedLayer(net, layer, call)
    check_needs_no_name(net)
    return FirstLayer(net, call)


def check_needs_no_name(net: Any) -> None:
    if isinstance(net, nnx.Module) and not isinstance(net, Network | ProjectedNet):
        raise ValueError(
            f"a {type(net).__name__} is no SigmoidNet or DeepNet, so name one of its nnx.Linear "
            f"layers with layer= ({listed_layers(net)})"
        )
