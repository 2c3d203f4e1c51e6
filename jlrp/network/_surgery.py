"""Copying a user's model, and finding and replacing one of its layers."""

import functools
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from flax import nnx

Model = TypeVar("Model", bound=nnx.Module)
Path = tuple[Any, ...]  # of names and positions
_MOST_LISTED = 12


def _dotted(path: Path) -> str:
    return ".".join(map(str, path))


def listed_layers(model: nnx.Module) -> str:
    """For a message: the names of its linear layers, with the largest if there are many."""
    linears = [(path, m) for path, m in nnx.iter_modules(model) if isinstance(m, nnx.Linear)]
    largest = sorted(linears, key=lambda pair: -pair[1].kernel.size)[:_MOST_LISTED]
    names = sorted(repr(_dotted(path)) for path, _ in largest)
    return ", ".join([*names, *["..."] * (len(linears) > len(largest))]) or "none"


def _child(node: Any, step: str) -> Any:
    if isinstance(node, Mapping):
        return next((value for name, value in node.items() if str(name) == step), None)
    if isinstance(node, Sequence) and step.isdigit():
        return node[int(step)] if int(step) < len(node) else None
    return getattr(node, step, None)


def find_linear(model: nnx.Module, name: str, argument: str) -> tuple[Path, nnx.Linear]:
    """The layer of this dotted name. One that has several names is found by any of them."""
    if not isinstance(model, nnx.Module):
        raise ValueError(f"the model must be an nnx.Module, got {type(model).__name__}")
    steps = name.split(".") if isinstance(name, str) else [""]
    by_name = {_dotted(path): module for path, module in nnx.iter_modules(model)}
    layer = by_name.get(str(name)) or functools.reduce(_child, steps, model)
    paths = [path for path, module in nnx.iter_modules(model) if module is layer]
    if not paths or not isinstance(layer, nnx.Linear):
        found = "" if layer is None else f", which is a {type(layer).__name__}"
        raise ValueError(
            f"{argument} must name an nnx.Linear of the model ({listed_layers(model)}), "
            f"got {name!r}{found}"
        )
    if type(layer).__call__ is not nnx.Linear.__call__:
        raise ValueError(
            f"{name} is a {type(layer).__name__}, which computes more than its kernel and bias "
            "say; put a plain nnx.Linear in its place"
        )
    if layer.kernel.ndim != 2:
        raise ValueError(
            f"{name} is a stack of layers, with a kernel of shape {layer.kernel.shape}, and only "
            "one layer can be replaced; keep the layers in an nnx.List"
        )
    return paths[0], layer


def replaced(model: Model, path: Path, layer: Any) -> Model:
    """New modules with the model's own variables, and this layer under each name of the old one."""
    if not path:
        return layer
    fresh = nnx.merge(*nnx.split(model))
    parent = functools.reduce(_child, map(str, path[:-1]), fresh)
    old = _child(parent, str(path[-1]))
    if old is None:  # in a DeepNet that an earlier release pickled
        if isinstance(parent, nnx.Module):
            setattr(parent, str(path[-1]), nnx.data(layer))
        else:
            parent[path[-1]] = layer
        return fresh

    def is_module(node: object) -> bool:
        return isinstance(node, nnx.Module)

    for _, module in list(nnx.iter_modules(fresh)):
        for name, value in vars(module).items():
            parts, layout = jax.tree.flatten(value, is_leaf=is_module)
            if any(part is old for part in parts):
                swapped = [layer if part is old else part for part in parts]
                vars(module)[name] = jax.tree.unflatten(layout, swapped)
    return fresh


def _parts(value: object) -> Iterator[object]:
    """What an attribute holds that Flax may not see, and so would not copy."""
    if inspect.isfunction(value):
        variables = inspect.getclosurevars(value)
        yield from variables.nonlocals.values()
        yield from (item for item in variables.globals.values() if isinstance(item, nnx.Pytree))
        yield value.__defaults__, value.__kwdefaults__
    elif inspect.ismethod(value):
        yield value.__self__
    elif isinstance(value, functools.partial):
        yield value.func, value.args, value.keywords
    elif isinstance(value, dict | list | tuple):
        yield from value.values() if isinstance(value, dict) else value
    elif not isinstance(value, type | jax.Array | nnx.Variable) and not inspect.ismodule(value):
        yield from getattr(value, "__dict__", {}).values()


def _reaches(start: object, targets: set[int], seen: dict[int, object]) -> bool:
    waiting = [start]
    while waiting:
        value = waiting.pop()
        if id(value) in targets:
            return True
        if id(value) not in seen:
            seen[id(value)] = value  # which keeps its id from being used again
            waiting.extend(_parts(value))
    return False


def _check_unshared(copy: nnx.Module, model: nnx.Module) -> None:
    nodes = (node for _, node in nnx.iter_graph(model))
    originals = {id(node) for node in nodes if isinstance(node, nnx.Module | nnx.Variable)}
    modules = list(nnx.iter_modules(copy))
    seen: dict[int, object] = {id(module): module for _, module in modules}
    for path, module in modules:
        for name, value in vars(module).items():
            if _reaches(value, originals, seen):
                raise ValueError(
                    f"the model cannot be copied, since {_dotted((*path, name))} refers to the "
                    "model or to one of its layers from inside a function or another object. A "
                    "copy would share those weights. Make it a method, or hold the layer itself"
                )


def own_copy(model: Model) -> Model:
    """A copy that nothing done to the model can move, not even donating its arrays to `jit`."""

    def copied(leaf: object) -> object:
        return leaf.copy() if isinstance(leaf, np.ndarray | jax.Array) else leaf

    graph, state = nnx.split(model)
    copy = nnx.merge(graph, jax.tree.map(copied, state), copy=True)
    _check_unshared(copy, model)
    return copy


def check_true_copy(copy: Model, model: Model, run: Callable[[Model], np.ndarray]) -> None:
    """Flax sorts a dict when it copies one, and a model may go through its layers in order."""
    state = nnx.clone(nnx.state(model))
    try:
        expected = run(model)
    finally:
        nnx.update(model, state)  # one in training mode has moved
    if not np.array_equal(run(nnx.clone(copy)), expected, equal_nan=True):
        raise ValueError(
            "a copy of the model gives other outputs than the model does. Flax sorts the keys of a "
            "dict when it copies it, as under nnx.jit, so keep layers in an nnx.List if their "
            "order matters"
        )
