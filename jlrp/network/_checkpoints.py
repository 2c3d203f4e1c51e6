"""How the state of the frozen projection layer goes through Flax's and Orbax's checkpoints.

The layer's one variable holds a whole `Projection`, whose arrays an `nnx.State` shows by name.
Stored checkpoints have that layout. But a restore with no target turns named arrays into a
dictionary, which `nnx.replace_by_pure_dict` mistakes for several variables. So a pure dictionary
shows the arrays by position, and the variable rebuilds the projection from whatever comes back.
"""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
from flax import nnx, serialization
from jax import Array
from jaxtyping import PyTree

from jlrp.projections._base import Projection
from jlrp.projections._operators import Composed, Transposed


def _has_parts(S: Projection) -> bool:
    return isinstance(S, Composed | Transposed)


def _dotted(path: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _rebuilt(layout: Any, stored: PyTree) -> Any:
    """The projection of this layout, if `stored` lists its arrays by name or by position."""
    if layout is None or not isinstance(stored, Mapping | list | tuple):
        return stored
    numbered = layout.unflatten(range(layout.num_leaves))
    paths = [path for path, _ in jax.tree.leaves_with_path(numbered)]
    arrays = dict(stored) if isinstance(stored, Mapping) else dict(enumerate(stored))
    names = [path[0].name for path in paths]
    if _has_parts(numbered):
        names = list(map(_dotted, paths))
        arrays = {_dotted(path): array for path, array in jax.tree.leaves_with_path(stored)}
    for keys in (names, range(len(names)), [str(at) for at in range(len(names))]):
        if set(keys) == set(arrays):
            return layout.unflatten([arrays[key] for key in keys])
    raise ValueError(f"{numbered} has the arrays {names}, but the checkpoint has {list(arrays)}")


def _fields(S: Projection, static: bool) -> dict[str, Any]:
    return {f.name: getattr(S, f.name) for f in dataclasses.fields(S) if bool(f.metadata) == static}


def with_named_arrays(S: Projection) -> Projection:
    return getattr(S, "_kind", type(S))(**vars(S))


@functools.cache
def _positional(kind: type[Projection]) -> type[Projection]:
    """A subclass whose arrays have numbers for keys."""

    def flatten(S: Projection) -> tuple[Any, Any]:
        if _has_parts(S):  # the arrays of all its parts, in one row; Orbax may put None for each
            return jax.tree.flatten(with_named_arrays(S), is_leaf=lambda leaf: leaf is None)
        arrays = _fields(S, static=False)
        return arrays.values(), (tuple(_fields(S, static=True).items()), tuple(arrays))

    def unflatten(layout: Any, arrays: Iterable[Array]) -> Projection:
        if not isinstance(layout, tuple):
            return twin(**vars(layout.unflatten(arrays)))
        return twin(**dict(layout[0]), **dict(zip(layout[1], arrays, strict=True)))

    def pickled(S: Projection) -> tuple[Any, ...]:
        return kind, tuple(getattr(S, field.name) for field in dataclasses.fields(S))

    twin = type(kind.__name__, (kind,), {"_kind": kind, "__reduce__": pickled})
    jax.tree_util.register_pytree_node(twin, flatten, unflatten)
    for cls in (kind, twin):
        serialization.register_serialization_state(
            cls,
            lambda S: [np.asarray(array) for array in jax.tree.leaves(S)],
            lambda S, stored: _rebuilt(jax.tree.structure(with_named_arrays(S)), stored),
        )
    return twin


class Frozen(nnx.Variable):
    """State that is not a `Param`, so that no optimiser moves it, even by weight decay."""

    def get_value(self, **index: Any) -> Any:  # type: ignore[override]
        value = super().get_value(**index)
        if isinstance(value, Projection):
            return _positional(type(with_named_arrays(value)))(**vars(value))  # type: ignore[arg-type]
        return value

    @classmethod
    def from_metadata(cls, value: PyTree, attributes: dict[str, Any]) -> Any:
        value = _rebuilt(attributes.get("layout"), value)
        return super().from_metadata(
            with_named_arrays(value) if isinstance(value, Projection) else value, attributes
        )

    def replace(self, value: PyTree, **updates: Any) -> Any:  # type: ignore[override]
        return self.from_metadata(value, self.get_metadata() | updates)

    def set_raw_value(self, value: PyTree, **options: bool) -> None:  # type: ignore[override]
        super().set_raw_value(self.replace(value).get_raw_value(), **options)


class Unboxed:
    """Has the Linen bridge keep the projection itself among a model's variables."""

    @staticmethod
    def from_nnx_metadata(metadata: dict[str, Any]) -> Projection:
        return with_named_arrays(metadata["value"])
