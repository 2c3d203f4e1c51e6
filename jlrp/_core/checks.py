"""Argument checks. Known values raise with the allowed range; traced values pass through."""

import contextlib
import inspect
import math
import numbers
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import PyTree

from jlrp._backend.devices import is_finite_on_device
from jlrp._backend.threads import refuse_fork


def is_sparse(x: object) -> TypeGuard[scipy.sparse.sparray]:
    # Duck typing spares `import jlrp` the import of jax.experimental.sparse.
    return scipy.sparse.issparse(x) or hasattr(x, "nse")


def is_traced(*trees: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def known(function: str, *values: Any) -> None:
    if is_traced(values):
        raise ValueError(
            f"{function} works on the host, so it cannot take a value that is traced by jit, vmap "
            "or grad; call it outside those, where it broadcasts over arrays"
        )


def size(name: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    """`value` as a Python int in [low, high]. A whole float such as 1e6 counts."""
    number = value.item() if getattr(value, "shape", None) == () and not is_traced(value) else value
    whole = isinstance(number, numbers.Integral) or (
        isinstance(number, float) and number.is_integer()
    )
    if isinstance(number, bool) or not whole or not low <= int(number) <= high:
        allowed = f"at least {low}" if high == math.inf else f"from {low} to {high:,}"
        raise ValueError(f"{name} must be a whole number {allowed}, got {number!r}")
    return int(number)


def grid(ks: Iterable[int]) -> tuple[int, ...]:
    """A non-empty grid of target dimensions, in the order given."""
    sizes = tuple(size("k", k) for k in ks) if np.iterable(ks) else ()
    if not sizes:
        raise ValueError(f"ks must list at least one k, got {ks!r}")
    return sizes


def lies_in(values: Any, low: float, high: float, ends: str) -> Any:
    above = values >= low if ends[0] == "[" else values > low
    below = values <= high if ends[1] == "]" else values < high
    return above & below


def within(name: str, value: object, low: float, high: float = math.inf, ends: str = "()") -> None:
    """Check every entry against an interval whose `ends` are written as in mathematics."""
    if is_traced(value):
        return
    try:
        values = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a real number, got {value!r}") from None
    if not np.all(is_good := lies_in(values, low, high, ends)):
        bad = values[~is_good].flat[0]
        raise ValueError(f"{name} must lie in {ends[0]}{low:g}, {high:g}{ends[1]}, got {bad:g}")


def number(
    name: str, value: ArrayLike, low: float, high: float = math.inf, ends: str = "()"
) -> float:
    """One known number of the interval, as a Python float."""
    if is_traced(value) or np.size(value) != 1:
        raise ValueError(f"{name} must be one number, known outside jit; got {value!r}")
    within(name, value, low, high, ends)
    return np.asarray(value, float).item()


def choice(name: str, value: object, allowed: Collection[str]) -> None:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(allowed)}")


def name(what: str, value: object) -> None:
    if not isinstance(value, str) or not value or not value.isprintable():
        raise ValueError(f"a {what} must be named by printable text, got {value!r}")


def call(f: Callable[..., Any], name: str, *parameters: str) -> None:
    """Check that a user's function takes these arguments."""
    try:
        inspect.signature(f).bind(*parameters)
    except TypeError as error:
        raise ValueError(
            f"{name} must be a function of ({', '.join(parameters)}): {error}"
        ) from None
    except ValueError:
        pass  # a function written in C may have no signature


def arrays(name: str, tree: PyTree) -> PyTree:
    """A pytree of arrays, on the device."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        try:
            jax.typeof(leaf)
        except TypeError:
            raise ValueError(
                f"{name} must be a pytree of arrays, but {name}{jax.tree_util.keystr(path)} "
                f"is of type {type(leaf).__name__}; bind that to the function by functools.partial"
            ) from None
    return jax.device_put(tree)


@contextlib.contextmanager
def tracing(advice: str) -> Iterator[None]:
    """A context for a user's function, which may ask for values that are only traced."""
    try:
        yield
    except (
        jax.errors.ConcretizationTypeError,
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
        jax.errors.NonConcreteBooleanIndexError,
    ) as error:
        raise ValueError(advice) from error


def key(value: jax.Array) -> None:
    refuse_fork()
    dtype = getattr(value, "dtype", float)
    typed = jnp.issubdtype(dtype, jax.dtypes.prng_key)
    if not (value.ndim == 0 if typed else dtype == np.uint32 and value.ndim == 1):
        raise ValueError(
            f"key must be one PRNG key, such as jax.random.key(0), got {value!r}; vmap over many"
        )


def real(name: str, dtype: DTypeLike) -> None:
    if not any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        raise ValueError(f"{name} must hold real numbers, got dtype {dtype}")


def finite(name: str, X: Any, first_row: int = 0) -> None:
    """Name the first NaN or infinity of a dense or SciPy sparse array."""
    if is_traced(X):
        return
    if is_finite_on_device(X):
        return
    sparse = scipy.sparse.issparse(X)
    X = X.tocoo() if sparse else np.asarray(X)
    values = X.data if sparse else X
    good = np.isfinite(values)
    if good.all():
        return
    at = int(np.argmin(good))
    row, *rest = [c[at] for c in X.coords] if sparse else np.unravel_index(at, X.shape or (1,))
    place = f"row {row + first_row}" + (f", column {rest[-1]}" if rest else "")
    kind = "NaN" if np.isnan(values.flat[at]) else "an infinite value"
    raise ValueError(f"{name} holds {kind} at {place} (counting from 0)")
