"""Dataclasses as pytrees, and values that pass through `jit` untraced."""

import dataclasses
import pkgutil
from typing import Any, Generic, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(default: Any = dataclasses.MISSING) -> Any:
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """A frozen dataclass whose arrays are leaves and whose `static()` fields are not."""
    frozen = dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
    return jax.tree_util.register_dataclass(frozen)


@dataclasses.dataclass(frozen=True)
class _ByName:
    name: str

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (self.name,)


def picklable(value: object) -> object:
    """What to pickle in its place. JAX's own functions, such as tanh, can go only by name."""
    name = getattr(value, "__name__", "")
    for module in jax.nn, jax.numpy:
        if isinstance(name, str) and name and getattr(module, name, None) is value:
            return _ByName(f"{module.__name__}:{name}")
    return value


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Static(Generic[T]):
    """A value that is part of the program, such as a user's function. It need not be hashable."""

    value: T

    def __reduce__(self) -> tuple[Any, ...]:
        return Static, (picklable(self.value),)

    def _key(self) -> object:
        try:
            hash(self.value)
        except TypeError:
            return id(self.value)
        return self.value

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key() == other._key()
