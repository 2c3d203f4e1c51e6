"""Copying a user's model, and finding and replacing one of its layers."""

import contextlib
import functools
import inspect
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from flax import nnx
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jlrp._core import checks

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


def layer_at(model: nnx.Module, path: Path) -> Any:
    return functools.reduce(_child, map(str, path), model)


def find_linear(model: nnx.Module, name: str, argument: str) -> tuple[Path, nnx.Linear]:
    """The layer of this dotted name. One that has several names is found by any of them."""
    if not isinstance(model, nnx.Module):
        raise ValueError(f"the model must be an nnx.Module, got {type(model).__name__}")
    steps = name.split(".") if isinstance(name, str) else [""]
    by_name = {_dotted(path): module for path, module in nnx.iter_modules(model)}
    layer = by_name.get(str(name)) or functools.reduce(_child, steps, model)
    paths = [path for path, module in nnx.iter_modules(model) if module is layer]
    if not paths or not isinstance(layer, nnx.Linear):
        kind = "" if layer is None else f", which is a {type(layer).__name__}"
        raise ValueError(
            f"{argument} must name an nnx.Linear of the model ({listed_layers(model)}), "
            f"got {name!r}{kind}"
        )
    if type(layer).__call__ is not nnx.Linear.__call__:
        raise ValueError(
            f"{name} is a {type(layer).__name__}, which computes more than its kernel and bias "
            "say; put a plain nnx.Linear in its place"
        )
    usual = inspect.signature(nnx.Linear.__init__).parameters
    for part in ("dot_general", "promote_dtype"):
        if getattr(layer, part) is not usual[part].default:
            raise ValueError(
                f"{name} has a {part} of its own, so it may compute more than its kernel and bias "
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
    parent = layer_at(fresh, path[:-1])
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


@contextlib.contextmanager
def left_as_it_was(model: object) -> Iterator[None]:
    """A context for calls of a user's own model, which may move its state or sow new values."""
    if not isinstance(model, nnx.Module):
        yield
        return
    attributes = [(module, dict(vars(module))) for _, module in nnx.iter_modules(model)]
    variables = (node for _, node in nnx.iter_graph(model) if isinstance(node, nnx.Variable))
    values = [(variable, variable.get_raw_value()) for variable in variables]
    try:
        yield
    finally:
        for module, saved in attributes:
            vars(module).clear()
            vars(module).update(saved)
        for variable, value in values:
            if variable.get_raw_value() is not value:
                variable.set_raw_value(value)


def check_true_copy(copy: Model, model: Model, run: Callable[[Model], np.ndarray]) -> None:
    """Flax sorts a dict when it copies one, and a model may go through its layers in order."""
    with left_as_it_was(model):
        expected = run(model)
    if not np.array_equal(run(nnx.clone(copy)), expected, equal_nan=True):
        raise ValueError(
            "a copy of the model gives other outputs than the model does. Flax sorts the keys of a "
            "dict when it copies it, as under nnx.jit, so keep layers in an nnx.List if their "
            "order matters"
        )


def _fitting_spec(sharding: NamedSharding, shape: tuple[int, ...]) -> PartitionSpec:
    """That of the sharding, less any axis whose new length its devices do not divide."""

    def fitting(names: Any, length: int) -> Any:
        listed = names if isinstance(names, tuple) else [names] if names else []
        return None if length % math.prod(sharding.mesh.shape[name] for name in listed) else names

    return PartitionSpec(*map(fitting, sharding.spec, shape))


def placed_like(tree: PyTree, old: object, *, is_split: bool = True) -> PyTree:
    """Arrays on the mesh of an old one, if it has any: split as that is, or else replicated."""
    sharding = None if checks.is_traced(tree, old) else getattr(old, "sharding", None)
    if not isinstance(sharding, NamedSharding):
        return tree

    def placed(array: jax.Array) -> jax.Array:
        spec = _fitting_spec(sharding, array.shape) if is_split else PartitionSpec()
        return jax.device_put(np.asarray(array), sharding.update(spec=spec))

    return jax.tree.map(placed, tree)


def with_value(old: nnx.Variable, value: jax.Array) -> Any:
    """A variable of the same class, metadata and sharding, which holds this value."""
    new = old.copy()
    new.set_raw_value(placed := placed_like(value, old.get_raw_value()))
    spec = tuple(getattr(getattr(placed, "sharding", None), "spec", ()))
    for name in ("out_sharding", "sharding_names"):  # as Flax has called it
        if spec and isinstance(names := new.get_metadata().get(name), tuple):
            kept = (label if axis else None for label, axis in zip(names, spec, strict=False))
            new.set_metadata(name, (*kept, *names[len(spec) :]))
    return new
