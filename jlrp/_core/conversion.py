"""The one door for a user's rows. No other code may ask what form they came in.

`as_array` knows the forms. `as_points` adds the checks of a matrix of points, and `to_rows` moves
the result to the device. tests/across/test_forms.py sends every form through every public function.
"""

import functools
import math
import mmap
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from jax.typing import DTypeLike

from jlrp._backend.memory import aligned_empty, to_device
from jlrp._core import checks
from jlrp._core.checks import is_sparse
from jlrp._core.rows import Rows, SparseRows, dtypes, map_dense

# Dense forms


def is_pandas(X: object) -> bool:
    pandas = sys.modules.get("pandas")  # importing it would slow every start
    return pandas is not None and isinstance(X, pandas.DataFrame | pandas.Series)


def _from_pandas(table: Any, name: str) -> np.ndarray:
    """NumPy would make objects of nullable columns, and of a mixture with booleans."""
    frame = (table.to_frame() if table.ndim == 1 else table).infer_objects()
    kinds: list[DTypeLike] = []
    for column, dtype in frame.dtypes.drop_duplicates().items():
        kind = dtype.categories.dtype if hasattr(dtype, "categories") else dtype
        kind = getattr(kind, "numpy_dtype", getattr(kind, "subtype", kind))
        if not isinstance(kind, np.dtype) or kind.kind not in "biufV":
            raise ValueError(f"{name} must hold real numbers, but column {column!r} holds {dtype}")
        kinds.append(kind)
    is_nullable = [not isinstance(dtype, np.dtype) for dtype in frame.dtypes]
    nullable = frame.loc[:, is_nullable]
    if len(missing := np.argwhere(nullable.isna().to_numpy())):
        row, column = missing[0]
        raise ValueError(
            f"{name} has a missing value at row {row} (counting from 0), in column "
            f"{nullable.columns[column]!r}"
        )
    return frame.to_numpy(np.result_type(*kinds or [float])).reshape(table.shape)


def with_plain_columns(table: Any) -> Any:
    """A DataFrame or a Series for a user's model, with its nullable numbers as NumPy's."""
    if table.ndim == 1:
        return with_plain_columns(table.to_frame()).iloc[:, 0].rename(table.name)
    plain = table.copy(deep=False)
    for at, dtype in enumerate(table.dtypes):
        if getattr(dtype, "numpy_dtype", np.dtype(object)).kind in "biuf":
            column = table.iloc[:, at]
            if not column.hasnans:  # the model may know what to do with a missing value
                plain.isetitem(at, column.to_numpy(dtype.numpy_dtype))
    return plain


def check_mapped(X: object, name: str) -> None:
    """Reading past the end of a mapped file would kill the process."""
    pages = getattr(X, "_mmap", None)
    if isinstance(X, np.memmap) and pages is not None:
        start = X.offset - X.offset % mmap.ALLOCATIONGRANULARITY
        if pages.closed or pages.size() < start + len(pages):
            raise ValueError(f"the file of {name}, {X.filename}, was cut short after it was mapped")


def _has_masked_entries(X: object) -> bool:
    if isinstance(X, list | tuple):
        return bool(X) and np.iterable(X[0]) and any(map(_has_masked_entries, X))
    return np.ma.is_masked(X)


def as_numpy(X: Any, name: str) -> np.ndarray:
    """Dense values of any kind, such as text or dates too, in the machine's byte order."""
    if is_pandas(X):
        X = _from_pandas(X, name)
    if _has_masked_entries(X):
        raise ValueError(f"{name} has masked entries; fill them in, or drop their rows")
    check_mapped(X, name)
    try:
        array = np.asarray(X)
    except ValueError as error:
        raise ValueError(f"{name} is not an array: {error}") from None
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


# Sparse forms


def _check_indices(name: str, X: Any) -> None:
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


def _from_scipy(X: Any, name: str, is_linear: bool) -> Any:
    """A matrix as CSR, and any other shape as COO. The user's own array is never changed."""
    _check_indices(name, X)
    rows = (scipy.sparse.csr_array if X.ndim == 2 else scipy.sparse.coo_array)(X)
    if not (is_linear and X.dtype.kind == "f") and not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    return rows


def _present_entries(X: Any) -> tuple[Array, Array]:
    """The indices and values of JAX's sparse array, as its `todense` reads them.

    A negative index counts from the end. One out of range is padding, and becomes a zero at 0.
    """
    if not hasattr(X, "to_bcoo") and not hasattr(X, "update_layout"):
        raise ValueError(
            f"of JAX's sparse arrays, jlrp takes BCOO and BCSR, got {type(X).__name__}"
        )
    coo = (X.to_bcoo() if hasattr(X, "to_bcoo") else X).update_layout(n_batch=0, n_dense=0)
    shape = jnp.array([X.shape], jnp.int32)
    indices = coo.indices.astype(jnp.int32)
    indices = jnp.where(indices < 0, indices + shape, indices)
    present = jnp.all((indices >= 0) & (indices < shape), axis=1)
    values = jnp.where(present, coo.data, jnp.zeros_like(coo.data))
    return jnp.where(present[:, None], indices, 0), values


def _jax_to_scipy(X: Any) -> scipy.sparse.csr_array:
    with jax.ensure_compile_time_eval():
        indices, values = map(np.asarray, _present_entries(X))
    if jnp.issubdtype(values.dtype, jnp.floating):  # SciPy has no half precision
        values = values.astype(np.promote_types(values.dtype, np.float32))
    return scipy.sparse.csr_array((values, indices.T), shape=X.shape)


Entries = tuple[Array, Array, Array]  # rows, columns and values


def _by_rows(entries: Entries) -> Entries:
    order = jnp.argsort(entries[0])
    return jax.tree.map(lambda part: part[order], entries)


def _summed(n: int, entries: Entries) -> Entries:
    """In order, and with each place once. The entries that this frees are padding, in row n."""
    order = jnp.lexsort((entries[1], entries[0]))
    rows, columns, values = (part[order] for part in entries)
    is_new = (rows != jnp.roll(rows, 1)) | (columns != jnp.roll(columns, 1))
    places = jnp.cumsum(is_new.at[:1].set(False), dtype=jnp.int32)
    sums = jnp.zeros_like(values).at[places]
    return (
        jnp.full_like(rows, n).at[places].set(rows),
        jnp.zeros_like(columns).at[places].set(columns),
        sums.max(values) if values.dtype == bool else sums.add(values),
    )


@functools.partial(jax.jit, static_argnames=("n", "dtype", "is_linear"))
def _jax_to_rows(X: Any, n: int, dtype: np.dtype, is_linear: bool) -> SparseRows:
    indices, values = _present_entries(X)
    *leading, columns = indices.T
    rows = jnp.ravel_multi_index(leading, X.shape[:-1], mode="clip") if leading else 0 * columns
    steps = jnp.diff(rows)
    if is_linear and values.dtype == dtype:
        is_ready, arrange = jnp.all(steps >= 0), _by_rows
    else:
        is_ready = jnp.all((steps > 0) | ((steps == 0) & (jnp.diff(columns) > 0)))
        arrange = functools.partial(_summed, n)
    rows, columns, values = lax.cond(is_ready, lambda same: same, arrange, (rows, columns, values))
    counts = jnp.zeros(n + 1, jnp.int32).at[rows + 1].add(1, mode="drop")
    return SparseRows(X.shape, jnp.cumsum(counts, dtype=jnp.int32), columns, values.astype(dtype))


def _padded(part: np.ndarray, length: int, dtype: DTypeLike) -> Array:
    copy = aligned_empty((length,), dtype)
    copy[: len(part)] = part
    copy[len(part) :] = 0
    return jax.device_put(copy)


def _scipy_to_rows(X: Any, n: int, dtype: np.dtype) -> SparseRows:
    csr = X.reshape((n, X.shape[-1])).tocsr()
    # Rounding the count up, by an eighth at most, lets similar batches share a compilation.
    length = max(1, csr.nnz + -csr.nnz % (1 << max(csr.nnz.bit_length() - 4, 0)))
    return SparseRows(
        X.shape,
        _padded(csr.indptr, n + 1, np.int32),
        _padded(csr.indices[: csr.nnz], length, np.int32),
        _padded(csr.data[: csr.nnz], length, dtype),
    )


# The door


def as_array(X: Any, name: str = "X", *, is_linear: bool = False) -> Any:
    """Real numbers of any shape, in their own precision and where they lie.

    The result is an array of NumPy, SciPy or JAX. Repeated sparse entries are added up: those of
    SciPy here, and those of JAX when `as_points` or `to_rows` unpacks them. That takes a sort, so
    a caller that `is_linear` in X, and so adds them up anyway, may go without it.
    """
    if hasattr(X, "matvec"):
        raise ValueError(
            f"{name} must be a matrix of numbers, and not an operator such as {type(X).__name__}; "
            "jlrp.to_matrix forms the matrix of a map"
        )
    if scipy.sparse.issparse(X):
        array = _from_scipy(X, name, is_linear)
    elif isinstance(X, Array) or is_sparse(X):
        array = X
    elif hasattr(X, "__jax_array__") or checks.is_traced(X):
        array = jnp.asarray(X)
    else:
        array = as_numpy(X, name)
    checks.real(name, array.dtype)
    return array.astype(np.float64) if array.dtype.itemsize > 8 else array


def as_points(X: Any, d: int | None = None, *, name: str = "X", least: int = 1) -> Any:
    """Finite real rows of shape (n, d): a SciPy CSR array if they are sparse and are not traced."""
    rows = as_array(X, name)
    shape = rows.shape
    if len(shape) != 2 or shape[0] < least or shape[1] < 1 or d not in (None, shape[1]):
        raise ValueError(f"{name} must have shape (n, {d or 'd'}) with n ≥ {least}, got {shape}")
    if is_sparse(rows) and not scipy.sparse.issparse(rows) and not checks.is_traced(rows):
        rows = _jax_to_scipy(rows)
    checks.finite(name, rows)
    return rows


def as_samples(X: Any, name: str) -> Any:
    """For a data set. A plain array is not read, since it may be a large file in any byte order."""
    is_plain = hasattr(X, "dtype") and not isinstance(X, np.ma.MaskedArray | np.matrix)
    if is_plain and not (is_sparse(X) or is_pandas(X) or hasattr(X, "matvec")):
        return X
    samples = as_array(X, name)
    return _jax_to_scipy(samples) if hasattr(samples, "nse") else samples


def to_rows(X: Any, name: str = "X", *, is_linear: bool = False) -> Rows:
    """Real numbers of any shape, as floats that `jit` can take."""
    if isinstance(X, SparseRows):
        return X
    given = as_array(X, name, is_linear=is_linear)
    dtype = dtypes(name, given.dtype)[0]
    if not is_sparse(given):
        array = to_device(given)
        return array if array.dtype == dtype else array.astype(dtype)
    n = math.prod(given.shape[:-1])
    if n == 0:
        return jnp.zeros(given.shape, dtype)
    if n >= 2**31 or getattr(given, "nnz", 0) >= 2**31 - 2**28:
        raise ValueError(f"{name} of shape {given.shape} is too large to index; split its rows")
    if scipy.sparse.issparse(given):
        return _scipy_to_rows(given, n, dtype)
    return _jax_to_rows(given, n, dtype, is_linear)


def to_dense_rows(X: Any, name: str = "X") -> Array:
    """`to_rows`, for work that gains nothing from sparsity."""
    return map_dense(jnp.asarray, to_rows(X, name))


def to_labels(y: Any) -> Array:
    """Labels or targets on the device. Integers stay integers, since that says which they are."""
    return jnp.asarray(as_array(y, "y"))
