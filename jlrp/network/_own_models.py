"""A user's own module, cut into its first layer and the rest."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array

from jlrp._core import checks
from jlrp.network._activations import BUILT_IN, leaky
from jlrp.network._base import in_eval_mode
from jlrp.network._recognition import Trace, Value, traced

Layer = Callable[[Array], Array]
Path = tuple[Any, ...]  # of names and positions
_ROWS = 3  # in a traced batch
_X = Value.source("x")
_Z = Value.source("z")


class _StandIn(nnx.Module):
    """In place of the first layer, it answers with values that were worked out elsewhere."""

    def __init__(self, z: Array, d: int) -> None:
        self.in_features = d
        self.out_features = z.shape[-1]
        self.answer = nnx.Variable(z)
        self.inputs = nnx.Variable[Any](())

    def __call__(self, x: Array) -> Array:
        self.inputs.set_value((*self.inputs.get_value(), x))
        return self.answer.get_value()


def _replace(model: Any, path: Path, layer: nnx.Module | None) -> None:
    *parents, last = path
    for step in parents:
        model = (
            model[step]
            if isinstance(step, int) or isinstance(model, dict)
            else getattr(model, step)
        )
    if isinstance(last, int) or isinstance(model, dict):
        model[last] = nnx.data(layer) if isinstance(model, nnx.List) else layer
    else:
        setattr(model, last, nnx.data(layer))


def _batch(width: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((_ROWS, width), jnp.float32)


class Rest(nnx.Module):
    """A model without its first layer, as a function of what that layer would give."""

    def __init__(self, model: nnx.Module, path: Path, first: nnx.Linear) -> None:
        self.model = nnx.clone(model)
        self.path = path
        self.d, self.hidden = first.kernel.shape
        _replace(self.model, path, None)

    def _run(self, x: Any, z: Array) -> tuple[Any, tuple[Array, ...]]:
        """The model's output, and the inputs of its first layer."""
        model: Any = nnx.merge(*nnx.split(self.model))  # new modules, with the same variables
        stand_in = _StandIn(z, self.d)
        _replace(model, self.path, stand_in)
        return model(x), stand_in.inputs.get_value()

    def __call__(self, z: Array) -> Array:
        rows = z.reshape(-1, self.hidden)
        # No result depends on the input, so it is zeros that take no memory.
        library = jnp if checks.is_traced(z, self) else np
        found, _ = self._run(library.broadcast_to(np.float32(0), (len(rows), self.d)), rows)
        return found.reshape(*z.shape[:-1], *found.shape[1:])

    def trace(self) -> Trace:
        return traced(
            lambda x, z: nnx.clone(self)._run(x, z), (_X, _batch(self.d)), (_Z, _batch(self.hidden))
        )


def _check_route(rest: Rest, name: str) -> None:
    """The input must go straight into the first layer, and nowhere else that matters."""
    at_rest = in_eval_mode(rest)
    try:
        output, inputs = jax.eval_shape(
            lambda x, z: nnx.clone(at_rest)._run(x, z), _batch(rest.d), _batch(rest.hidden)
        )
    except (AttributeError, TypeError) as error:
        raise ValueError(
            f"the model must take a batch of shape (n, {rest.d}) as its only argument, and use "
            f"{name} only by calling it: {error}"
        ) from error
    if len(inputs) != 1:
        raise ValueError(f"the model must call {name} once, but calls it {len(inputs)} times")
    if not isinstance(output, jax.ShapeDtypeStruct) or output.shape[:1] != (_ROWS,):
        raise ValueError("the model must return one array, with a row for each input")
    result, seen = at_rest.trace().results
    if "x" in result.sources:
        raise ValueError(
            f"the model's input also reaches its output by another way than {name}, such as a "
            "skip connection, so a projection in front of that layer would not stand for it"
        )
    if seen != _X or inputs[0].shape != (_ROWS, rest.d):
        raise ValueError(
            f"the model's input must go unchanged into {name}; do any scaling or other step "
            "before it to the data instead"
        )


def cut(model: nnx.Module, name: str) -> tuple[nnx.Linear, Rest]:
    """Copies of the `nnx.Linear` of this dotted name, and of the rest of the model."""
    if not isinstance(model, nnx.Module):
        raise ValueError(f"model must be an nnx.Module, got {type(model).__name__}")
    linears = {
        ".".join(map(str, path)): (path, module)
        for path, module in nnx.iter_modules(model)
        if type(module) is nnx.Linear and path
    }
    if name not in linears:
        listed = ", ".join(map(repr, linears)) or "none"
        raise ValueError(f"first must name an nnx.Linear of the model ({listed}), got {name!r}")
    path, first = linears[name]
    rest = Rest(model, path, first)
    _check_route(rest, name)
    return nnx.clone(first), rest


def _candidates(rest: Rest, numbers: list[float], width: int) -> Iterator[Layer]:
    yield from BUILT_IN.values()
    yield from map(leaky, sorted(set(filter(np.isfinite, numbers))))
    for _, module in nnx.iter_modules(rest):
        if type(module) is nnx.Linear and module.kernel.shape[0] == width:
            yield module
        if type(module) is nnx.BatchNorm and module.num_features == width:
            yield module


def as_chain(rest: Rest) -> list[Layer] | None:
    """Known layers that do in turn exactly what the rest of the model does, if there are any."""
    whole = rest.trace()
    order = {value: at for at, value in reversed(list(enumerate(whole.values)))}
    chain: list[Layer] = []
    reached = _Z, _batch(rest.hidden)
    while reached[0] != whole.results[0]:
        steps = [
            (layer, traced(lambda z, layer=layer: nnx.clone(layer)(z), reached))
            for layer in _candidates(rest, whole.numbers, reached[1].shape[1])
        ]
        # One layer may begin as another does, so the one that gets furthest is taken.
        layer, step = max(steps, key=lambda pair: order.get(pair[1].results[0], -1))
        if step.results[0] not in order:
            return None
        chain.append(layer)
        reached = step.results[0], step.shapes[0]
    return chain if reached[1] == whole.shapes[0] else None
