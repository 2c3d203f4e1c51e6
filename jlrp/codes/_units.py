"""Rows of any size as their lengths and directions, in float32."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlrp._backend.linalg import blocked_sum
from jlrp._backend.meshes import off_explicit_mesh
from jlrp._core import checks
from jlrp._core.checks import is_sparse
from jlrp._core.conversion import as_array, as_points, to_rows
from jlrp._core.rows import Rows, SparseRows, check_width

LEAST = 2.0**-100  # of a row's largest entry; below it, float32 drops entries that matter


def as_float32(X: Any, d: int, name: str) -> Rows:
    """Real rows of shape (..., d). A cast must not turn one into zeros in silence."""
    given: Any = X if isinstance(X, SparseRows) else off_explicit_mesh(as_array(X, name))
    check_width(name, given.shape, d)
    if given.dtype == np.float64 and not checks.is_traced(given) and 0 not in given.shape:
        rows = given.reshape((-1, d)) if len(given.shape) != 2 else given
        peaks = abs(as_points(rows, name=name)).max(axis=1)
        peaks = np.asarray(peaks.toarray() if is_sparse(peaks) else peaks)
        check_in_range(name, np.where((peaks > 0) & (peaks < LEAST) | (peaks > 3e38), np.nan, 0))
    return to_rows(given, name).astype(jnp.float32)


def check_in_range(name: str, lengths: Any) -> None:
    if not checks.is_traced(lengths) and len(bad := np.flatnonzero(np.isnan(lengths))):
        raise ValueError(
            f"row {bad[0]} of {name} (counting from 0) is not finite, or its length is outside "
            "10⁻³⁰ to 10³⁸; scale the rows"
        )


def _magnitudes(values: Array) -> Array:
    """As integers in the same order, since a CPU may take a subnormal float for 0."""
    return lax.bitcast_convert_type(values, jnp.int32) & 0x7FFFFFFF


def _shrinking(peaks: Array) -> Array:
    """A power of two that brings each largest entry near 1, and so rounds nothing."""
    return lax.bitcast_convert_type(jnp.clip(254 - (peaks >> 23), 1, 227) << 23, jnp.float32)


def safe_divide(numerator: Array | float, denominator: Array) -> Array:
    """0 where the denominator is 0."""
    return jnp.where(denominator == 0, 0, numerator / jnp.where(denominator == 0, 1, denominator))


def units(X: Rows) -> tuple[Rows, Array]:
    """Each row over its length, and the lengths. One that is out of range is NaN."""
    if isinstance(X, SparseRows):
        rows = X.row_numbers()
        peaks = jax.ops.segment_max(_magnitudes(X.values), rows, X.n).clip(0)
        factors = _shrinking(peaks)
        scaled = X.values * factors[rows]
        sizes = jnp.sqrt(jax.ops.segment_sum(scaled * scaled, rows, X.n))
        unit: Rows = dataclasses.replace(X, values=scaled * safe_divide(1, sizes)[rows])
    else:
        peaks = _magnitudes(X).max(axis=-1)
        factors = _shrinking(peaks)
        scaled = X * factors[..., None]
        sizes = jnp.sqrt(blocked_sum(scaled * scaled))
        unit = scaled * safe_divide(1, sizes)[..., None]
    lengths = sizes / factors
    is_held = jnp.isfinite(lengths) & ((peaks == 0) | (peaks >= _magnitudes(jnp.float32(LEAST))))
    return unit, jnp.where(is_held, lengths, jnp.nan).reshape(X.shape[:-1])
