"""A user's own module, cut into its first layer and the rest."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array

from jlrp._backend.meshes import is_tracing
from jlrp._core import checks
from jlrp._core.checks import is_sparse
from jlrp._core.rows import dense
from jlrp._core.types import Matrix
from jlrp.network._activations import BUILT_IN, leaky
from jlrp.network._base import in_eval_mode
from jlrp.network._recognition import Trace, Value, traced
from jlrp.network._surgery import Path, check_true_copy, find_linear, own_copy, replaced

Layer = Callable[[Array], Array]
_ROWS = 3  # in a traced batch
_SPARSE_ROWS = 16  # that are made dense for the user's model
_X = Value.source("x")
_Z = Value.source("z")
_ADVICE = "shrink and compress take any model itself, with layer="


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


class _Gap(nnx.Module):
    """Where the first layer was."""


def _batch(width: int, rows: int = _ROWS) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((rows, width), jnp.float32)


class Rest(nnx.Module):
    """A model without its first layer, as a function of what that layer would give."""

    def __init__(self, model: nnx.Module, path: Path, first: nnx.Linear) -> None:
        self.model = replaced(model, path, _Gap())
        self.path = path
        self.d, self.hidden = first.kernel.shape

    def _run(self, x: Any, z: Array) -> tuple[Any, tuple[Array, ...]]:
        """The model's output, and the inputs of its first layer."""
        stand_in = _StandIn(z, self.d)
        model: Any = replaced(self.model, self.path, stand_in)
        return model(x), stand_in.inputs.get_value()

    def __call__(self, z: Array) -> Array:
        rows = z.reshape(-1, self.hidden)
        # No result depends on the input, so it is zeros that take no memory.
        library = jnp if checks.is_traced(z, self) else np
        outputs, _ = self._run(library.broadcast_to(np.float32(0), (len(rows), self.d)), rows)
        return outputs.reshape(*z.shape[:-1], *outputs.shape[1:])

    def trace(self, rows: int = _ROWS) -> Trace:
        inputs = (_X, _batch(self.d, rows)), (_Z, _batch(self.hidden, rows))
        return traced(lambda x, z: nnx.clone(self)._run(x, z), *inputs)

    def whole(self, first: nnx.Linear) -> Any:
        """The user's model again."""
        return nnx.clone(replaced(self.model, self.path, first))


def _check_route(rest: Rest, name: str) -> None:
    """The input must go straight into the first layer, and nowhere else that matters."""
    at_rest = in_eval_mode(rest)
    try:
        output, inputs = jax.eval_shape(
            lambda x, z: nnx.clone(at_rest)._run(x, z), _batch(rest.d), _batch(rest.hidden)
        )
    except (AssertionError, AttributeError, IndexError, TypeError, ValueError) as error:
        raise ValueError(
            f"the model must take a batch of shape (n, {rest.d}) as its only argument, pass it "
            f"straight into {name}, and use that only by calling it; {_ADVICE}. On such a batch "
            f"it failed with: {error}"
        ) from error
    if len(inputs) != 1:
        raise ValueError(
            f"the model must call {name} once, but calls it {len(inputs)} times; {_ADVICE}"
        )
    if not isinstance(output, jax.ShapeDtypeStruct) or output.shape[:1] != (_ROWS,):
        raise ValueError("the model must return one array, with a row for each input")
    result, seen = at_rest.trace().results
    if "x" in result.sources:
        raise ValueError(
            f"the model's input also reaches its output by another way than {name}, such as a "
            "skip connection, so a projection in front of that layer would not stand for it; "
            f"{_ADVICE}"
        )
    if seen != _X or inputs[0].shape != (_ROWS, rest.d):
        raise ValueError(
            f"the model's input must go unchanged into {name}, so that layer must come first; "
            f"{_ADVICE}"
        )


def cut(model: nnx.Module, name: str) -> tuple[nnx.Linear, Rest]:
    """Copies of the `nnx.Linear` of this dotted name, and of the rest of the model."""
    find_linear(model, name, "first")
    copy = own_copy(model)
    path, first = find_linear(copy, name, "first")
    rest = Rest(copy, path, first)
    _check_route(rest, name)
    if not checks.is_traced(model) and not is_tracing():
        x = np.random.default_rng(0).standard_normal((_ROWS, rest.d), np.float32)
        check_true_copy(copy, model, lambda either: np.asarray(either(x)))
    return first, rest


def _candidates(rest: Rest, numbers: list[float], width: int) -> Iterator[Layer]:
    yield from BUILT_IN.values()
    yield from map(leaky, sorted(set(filter(np.isfinite, numbers))))
    for _, module in nnx.iter_modules(rest):
        if type(module) is nnx.Linear and module.kernel.shape[0] == width:
            yield module
        if type(module) is nnx.BatchNorm and module.num_features == width:
            yield module


def as_chain(rest: Rest, rows: int = _ROWS) -> list[Layer] | None:
    """Known layers that do in turn exactly what the rest of the model does, if there are any."""
    whole = rest.trace(rows)
    order = {value: at for at, value in reversed(list(enumerate(whole.values)))}
    chain: list[Layer] = []
    reached = _Z, _batch(rest.hidden, rows)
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


def check_same_function(copy: Layer, first: nnx.Linear, rest: Rest, rows: Matrix) -> None:
    """The model was cut for a few float32 rows. It may take another branch for the user's own."""
    given: Any = dense(rows[:_SPARSE_ROWS]) if is_sparse(rows) else rows
    with jax.default_matmul_precision("highest"):
        expected = np.asarray(in_eval_mode(rest.whole(first))(given), float)
    outputs = np.asarray(copy(given), float)
    allowed = 1e-3 * np.sqrt(expected.var(axis=0).mean()) + 1e-5 * np.abs(expected).max()
    is_close = outputs.shape == expected.shape and not np.any(np.abs(outputs - expected) > allowed)
    if not is_close or as_chain(rest, rows.shape[0]) != as_chain(rest):
        raise ValueError(
            f"on {rows.shape[0]:,} rows of {rows.dtype}, the model does not compute what its "
            "DeepNet does, since it branches on the dtype or on the size of a batch. Take that "
            f"branch out of the model; or {_ADVICE}"
        )
