"""The place in a model where a map goes: a layer that the user names, or our network's first."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array
from jax.typing import ArrayLike

from jlrp._backend.memory import require_memory
from jlrp._core import checks
from jlrp._core.pytrees import Static
from jlrp._core.rows import on_host
from jlrp._core.types import HostMatrix
from jlrp.network._base import Network, in_eval_mode
from jlrp.network._compression import ProjectedNet, check_refittable
from jlrp.network._layer import ProjectedLinear
from jlrp.network._recognition import linear
from jlrp.network._shrink.examples import Examples
from jlrp.network._surgery import check_true_copy, find_linear, listed_layers, own_copy, replaced
from jlrp.projections._base import Projection

Call = Callable[[Any, Any], Any]
_BATCH = 2**24  # numbers in the largest array of a batch that we know of
_MOST_EXAMPLES = 1024  # in a batch
_SPREAD = 16  # an image or a sequence grows by about this much in a model's first layers
_MOST_FITTED = 2**28  # numbers of a layer's inputs


def _as_it_is(model: Any, X: Any) -> Any:
    return model(X)


def _at_least_float32(X: Any) -> Any:
    return X.astype(np.promote_types(X.dtype, np.float32) if X.dtype.kind == "f" else np.float32)


class Site:
    """A linear layer of d inputs in `model`, which is our own copy."""

    model: Any
    weights: Array  # (outputs, d)

    def __init__(self, call: Call | None) -> None:
        self.call = call or _as_it_is
        checks.call(self.call, "call", "model", "X")

    @property
    def is_called_plainly(self) -> bool:
        return self.call is _as_it_is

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

    def check_original(self, examples: Examples) -> None:
        """Refuse if `model` is not the function that the user has, on these examples."""

    def outputs(self, model: Any, batch: Examples) -> np.ndarray:
        found = self.call(model, batch.load())
        shape = getattr(found, "shape", ())
        if shape[:1] != (len(batch),) and (len(batch) > 1 or not hasattr(found, "shape")):
            got = f"shape {shape}" if hasattr(found, "shape") else f"a {type(found).__name__}"
            raise ValueError(
                f"the model must give one array with a row for each of the {len(batch)} examples, "
                f"but gave {got}; pick the outputs with call=lambda model, X: ..."
            )
        checks.real("the model's output", found.dtype)
        # A model that squeezes its outputs loses the first axis of a single example.
        return np.asarray(found) if shape[:1] == (len(batch),) else np.asarray(found)[None]


class FirstLayer(Site):
    def __init__(self, net: Network, call: Call | None) -> None:
        super().__init__(call)
        check_refittable(net)
        self.model = net if checks.is_traced(net) else in_eval_mode(net)
        self.weights = net._first

    def examples(self, X: Any, name: str) -> Examples:
        return Examples.of(checks.points(X, self.d, name=name), name, keeps_sparse=True)

    def batch_size(self, examples: Examples) -> int:
        return max(2, _BATCH // max(self.weights.shape))

    def inputs(self, examples: Examples) -> Iterator[HostMatrix]:
        yield self.fitting_rows(examples)

    def fitting_rows(self, examples: Examples) -> HostMatrix:
        return _at_least_float32(on_host(examples.load()))

    def behind(self, S: Projection, weights: ArrayLike) -> ProjectedNet:
        return ProjectedNet(S, self.model._with(jnp.asarray(weights)))

    def check_original(self, examples: Examples) -> None:
        self.model._check_stands_for_model(examples.load())


class _Recorder(nnx.Module):
    """A layer that also hands its inputs to the host, even from inside `remat`, `scan` or `jit`."""

    def __init__(self, layer: nnx.Linear, keep: Callable[[Any], None]) -> None:
        self.layer = layer
        self.keep = Static(keep)
        self.in_features, self.out_features = layer.kernel.shape

    def __call__(self, x: Array, *more: Any, **named: Any) -> Array:
        if checks.is_traced(x):
            jax.debug.callback(self.keep.value, x, ordered=True)
        else:
            self.keep.value(x)
        return self.layer(x, *more, **named)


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

    def examples(self, X: Any, name: str) -> Examples:
        return Examples.of(X, name)

    def check_original(self, examples: Examples) -> None:
        check_true_copy(self.model, self._given, lambda model: self.outputs(model, examples[:4]))

    def _keep(self, x: Any) -> None:
        self._seen.append(_at_least_float32(np.asarray(x)).reshape(-1, self.d))

    def _recorded(self, batch: Examples) -> tuple[np.ndarray, Any]:
        """The layer's inputs, and what `call` gives."""
        self._seen.clear()
        # It runs on a clone, since a model in training mode would move its statistics.
        spy = nnx.clone(replaced(self.model, self.path, _Recorder(self.layer, self._keep)))
        try:
            outputs = jax.block_until_ready(self.call(spy, batch.load()))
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
        return rows, outputs

    def _sizes(self, examples: Examples) -> tuple[int, int]:
        """The numbers that one example gives the layer, and a guess of the most that it needs."""
        probe = examples[:2]
        rows, outputs = self._recorded(probe)
        seen = math.ceil(rows.size / len(probe))
        given = sum(np.size(leaf) for leaf in jax.tree.leaves(outputs)) // len(probe)
        wide = seen // self.d * len(self.weights)
        return seen, max(seen, wide, given, _SPREAD * examples.numbers)

    def batch_size(self, examples: Examples) -> int:
        return min(max(2, _BATCH // self._sizes(examples)[1]), _MOST_EXAMPLES)

    def inputs(self, examples: Examples) -> Iterator[np.ndarray]:
        return (self._recorded(batch)[0] for batch in examples.batches(self.batch_size(examples)))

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
        bias = None if old.bias is None else old.bias[...].astype(kernel.dtype)
        new = ProjectedLinear(
            S, linear(kernel, bias), dtype=old.dtype, param_dtype=old.kernel.dtype
        )
        return nnx.clone(replaced(self.model, self.path, new))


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
