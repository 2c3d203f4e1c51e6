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
from jlrp._core.types import Matrix, Points


def is_sparse(x: object) -> TypeGuard[scipy.sparse.sparray]:
    # Duck typing spares `import jlrp` the import of jax.experimental.sparse.
    return scipy.sparse.issparse(x) or hasattr(x, "nse")


def is_traced(*trees: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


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


def within(name: str, value: object, low: float, high: float = math.inf, ends: str = "()") -> None:
    """Check every entry against an interval whose `ends` are written as in mathematics."""
    if is_traced(value):
        return
    try:
        values = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a real number, got {value!r}") from None
    above = values >= low if ends[0] == "[" else values > low
    below = values <= high if ends[1] == "]" else values < high
    if not np.all(above & below):
        bad = values[~(above & below)].flat[0]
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


def check_indices(name: str, X: Any) -> None:
    """SciPy builds a compressed matrix from any indices, and its routines then trust them."""
    if X.format not in ("csr", "csc", "bsr"):
        return
    axis = 0 if X.format == "csc" else -1
    size = X.shape[axis] // (X.blocksize[1] if X.format == "bsr" else 1)
    if np.any(X.indptr[1:] < X.indptr[:-1]) or X.indptr[-1] > len(X.indices):
        raise ValueError(f"{name} is not a valid sparse matrix: its indptr is out of order")
    used = X.indices[: X.indptr[-1]]
    outside = used.view(f"u{used.itemsize}").max(initial=0) >= size  # a negative index looks huge
    if outside and len(used):
        bad = used[(used < 0) | (used >= size)][0]
        raise ValueError(f"{name} has the index {bad}, which is out of range for shape {X.shape}")


def present_entries(X: Any) -> tuple[jax.Array, jax.Array]:
    """The indices and values of JAX's sparse array, as its `todense` reads them.

    A negative index counts from the end. One out of range is padding, and becomes a zero at 0.
    """
    coo = (X.to_bcoo() if hasattr(X, "to_bcoo") else X).update_layout(n_batch=0, n_dense=0)
    shape = jnp.array([X.shape], jnp.int32)
    indices = coo.indices.astype(jnp.int32)
    indices = jnp.where(indices < 0, indices + shape, indices)
    present = jnp.all((indices >= 0) & (indices < shape), axis=1)
    values = jnp.where(present, coo.data, jnp.zeros_like(coo.data))
    return jnp.where(present[:, None], indices, 0), values


def _compressed(name: str, X: Matrix) -> Matrix:
    """Sparse rows as CSR without repeated entries. The user's own array is never changed."""
    if not scipy.sparse.issparse(X):
        with jax.ensure_compile_time_eval():
            indices, values = map(np.asarray, present_entries(X))
        values = values.astype(np.promote_types(values.dtype, np.float32))
        return scipy.sparse.csr_array((values, indices.T), shape=X.shape)
    check_indices(name, X)
    rows = scipy.sparse.csr_array(X)
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    return rows


def points(X: Points, d: int | None = None, *, name: str = "X", least: int = 1) -> Any:
    """Finite real rows of shape (n, d), in their own precision.

    They come back as a SciPy CSR array if they are sparse, and else as a NumPy or JAX array.
    """
    if hasattr(X, "matvec"):
        raise ValueError(
            f"{name} must be a matrix of numbers, and not an operator such as {type(X).__name__}; "
            "jlrp.to_matrix forms the matrix of a map"
        )
    rows: Any = X if is_sparse(X) or isinstance(X, jax.Array) or is_traced(X) else np.asarray(X)
    real(name, rows.dtype)
    shape = rows.shape
    if len(shape) != 2 or shape[0] < least or shape[1] < 1 or d not in (None, shape[1]):
        raise ValueError(f"{name} must have shape (n, {d or 'd'}) with n ≥ {least}, got {shape}")
    if is_sparse(rows) and not is_traced(rows):
        rows = _compressed(name, rows)
    if not rows.dtype.isnative or rows.dtype.itemsize > 8:
        rows = rows.astype(f"{rows.dtype.kind}{min(rows.dtype.itemsize, 8)}")
    finite(name, rows)
    return rows
