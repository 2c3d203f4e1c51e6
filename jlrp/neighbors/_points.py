"""The points of an index: our own copy of them, or the user's mapped file."""

import contextlib
import os
import weakref
import zlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.distance import pdist, squareform

from jlrp._backend.memory import aligned_empty
from jlrp._core import checks
from jlrp._core.checks import is_sparse
from jlrp._core.conversion import as_array, as_points, check_mapped, to_dense_rows
from jlrp._core.rows import dense, dtypes, on_host, row_norms
from jlrp._core.types import HostMatrix, Points

Stamp = tuple[int, ...]  # it changes when a file is written to
_SAMPLE = 255  # rows from which the centre is taken, and on which rounding is checked
_BLOCK = 2**20  # numbers that are read at a time
_SIZES = 1e-12, 1e12  # of rows about the centre, so that float32 holds their squares with room
_DESCRIPTORS: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()  # by mapping


def sampled(X: Any) -> slice:
    return slice(0, X.shape[0], -(-X.shape[0] // _SAMPLE))


def _blurs(sample: HostMatrix, dtype: Any) -> bool:
    """Whether rounding moves these rows by much, beside their spread or their nearest others."""
    rows = dense(sample[:, np.unique(sample.tocsr().indices)] if is_sparse(sample) else sample)
    rows = np.asarray(rows, float)
    errors = rows - rows.astype(dtype)
    if not errors.any():
        return False
    if abs(errors).max() > 1e-3 * np.ptp(rows, axis=0).max() > 0:
        return True
    gaps = squareform(pdist(rows[: max(16, 2**22 // rows.shape[1])]))  # fewer, if they are wide
    nearest = np.where(gaps > 0, gaps, np.inf).min(axis=1)
    return bool(np.median(row_norms(errors)[: len(gaps)] / nearest) > 0.01)


def rounded(name: str, X: Any, dtype: np.dtype) -> Any:
    """Checked points in another dtype, unless that would blur them."""
    with np.errstate(over="ignore"):
        result = X.astype(dtype)
    checks.finite(f"{name}, in {dtype},", result)
    if name == "X" and _blurs(X[sampled(X)], dtype):
        raise ValueError(
            f"{dtype} cannot tell these points apart; centre and scale them first, or set "
            "jax_enable_x64"
        )
    return result


def as_floats(name: str, X: Any) -> Any:
    """Checked points in JAX's precision. Never a view of X."""
    dtype = dtypes(name, X.dtype)[0]
    if not checks.is_traced(X) and X.dtype.itemsize >= 4 and X.dtype != dtype:
        X = rounded(name, X, dtype)
    if isinstance(X, np.ndarray):  # JAX may share its memory, which its owner can still change
        copy = aligned_empty(X.shape, dtype)
        copy[...] = X
        return jax.device_put(copy)
    return X.astype(dtype) if is_sparse(X) else jnp.asarray(X, dtype)


def normalize_rows(name: str, X: Any, first_row: int = 0) -> Any:
    """Each row over its length, whatever its size."""
    if checks.is_traced(X):
        scaled = X / jnp.abs(X).max(axis=1, keepdims=True)
        return scaled / jnp.linalg.norm(scaled, axis=1, keepdims=True)
    rows = on_host(X).astype(float)
    peaks = abs(rows).max(axis=1)
    peaks = (peaks.toarray() if is_sparse(peaks) else peaks).reshape(-1, 1)
    if not peaks.all():
        row = first_row + np.argmin(peaks)
        raise ValueError(f"row {row} of {name} (counting from 0) is zero, so it has no cosines")
    rows = rows / peaks
    rows = rows / np.sqrt((rows * rows).sum(axis=1)).reshape(-1, 1)
    return rows.tocsr() if is_sparse(rows) else rows


def needs_float64(points: Any) -> bool:
    is_wide = points.dtype == np.float64 and not checks.is_traced(points)
    return is_wide and _blurs(points[sampled(points)], np.float32)


def _check_angles(sample: HostMatrix, dtype: Any) -> None:
    if _blurs(sample, dtype):
        raise ValueError(
            f"these rows are so nearly parallel that {dtype} cannot rank their cosines"
        )


def own_points(X: Points, metric: str) -> Any:
    """A copy in JAX's precision, which for the cosine is normalised."""
    rows = as_points(X)
    if metric == "cosine":
        dtype, rows = dtypes("X", rows.dtype)[1], normalize_rows("X", rows)
        if not checks.is_traced(rows):
            _check_angles(rows[sampled(rows)], dtype)
        rows = rows.astype(dtype)
    return as_floats("X", rows)


def is_on_disk(X: object) -> bool:
    return isinstance(X, np.memmap) and X.filename is not None


def _blocks(points: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    size = max(1, _BLOCK // points.shape[1])
    return ((at, as_array(points[at : at + size])) for at in range(0, len(points), size))


def checked_file(X: Any, metric: str) -> np.memmap:
    """Mapped rows, after the checks that `own_points` makes of a copy."""
    as_points(X[:1])
    for first, rows in _blocks(X):
        checks.finite("X", rows, first)
        if metric == "cosine" and not rows.any(axis=1).all():
            normalize_rows("X", rows, first)  # which names the row
    if metric == "cosine":
        _check_angles(measured_rows(X, sampled(X), True), np.dtype(np.float32))
    return X


def _descriptor(points: Any) -> int:
    """The file stays open while it is mapped, so that it is still watched after a renaming."""
    pages = points._mmap
    if pages not in _DESCRIPTORS:
        _DESCRIPTORS[pages] = os.open(points.filename, os.O_RDONLY)
        weakref.finalize(pages, os.close, _DESCRIPTORS[pages])
    return _DESCRIPTORS[pages]


def file_stamp(points: Any) -> Stamp:
    """It is empty for points in memory, and for a file that lost its name before we saw it."""
    if is_on_disk(points):
        check_mapped(points, "the index's points")
        with contextlib.suppress(OSError):
            status = os.fstat(_descriptor(points))
            return status.st_ino, status.st_size, status.st_mtime_ns
    return ()


def settled_stamp(points: Any) -> Stamp:
    """One that the next write will change. A write to a page that waits for the disk would not."""
    if is_on_disk(points):
        points.flush()
    return file_stamp(points)


def points_checksum(points: Any, centre: Any) -> int:
    """Of all their numbers, in any layout or byte order."""
    if is_sparse(points):
        parts = iter([points.indptr.astype("<i8"), points.indices.astype("<i8"), points.data])
    else:
        parts = (rows for _, rows in _blocks(points if is_on_disk(points) else np.asarray(points)))
    total = zlib.crc32(np.ascontiguousarray(centre, "<f8").data)
    for part in parts:
        is_narrow = part.dtype.itemsize < 4 or part.dtype == np.float32
        total = zlib.crc32(np.ascontiguousarray(part, "<f4" if is_narrow else "<f8").data, total)
    return total


def measured_rows(points: HostMatrix, picks: Any, normalises: bool) -> HostMatrix:
    """Rows of an index's points, in the form in which distances are measured."""
    rows = as_array(points[picks]) if isinstance(points, np.memmap) else points[picks]
    return normalize_rows("X", rows) if normalises else rows


def centre_of(points: Any, normalises: bool = False) -> Any:
    """A median, which one far point cannot move. Sparse rows would not stay sparse."""
    if is_sparse(points):
        return jnp.zeros(points.shape[1], dtypes("X", points.dtype)[1])
    sample = to_dense_rows(measured_rows(points, sampled(points), normalises))
    return jnp.sort(sample.astype(dtypes("X", sample.dtype)[1]), axis=0)[len(sample) // 2]


def centered(centre: np.ndarray, rows: HostMatrix) -> HostMatrix:
    """In float32, which rounds only the difference."""
    if is_sparse(rows):
        return rows.astype(np.float32, copy=False)
    return np.subtract(rows, centre, dtype=np.promote_types(rows.dtype, centre.dtype)).astype(
        np.float32, copy=False
    )


def check_sizes(name: str, norms: np.ndarray) -> None:
    largest = np.max(norms, initial=0)
    if not largest < _SIZES[1] or 0 < largest < _SIZES[0]:
        raise ValueError(f"{name} lie up to {largest:.2g} from the centre; scale them towards 1")
