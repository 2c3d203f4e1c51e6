"""Making codes, joining them, and reading them back."""

import functools
import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, UInt8

from jlrp._backend.blocks import in_row_blocks
from jlrp._backend.linalg import blocked_sum
from jlrp._core import checks
from jlrp._core.pytrees import pytree, static
from jlrp._core.rows import Rows, SparseRows, take
from jlrp._core.types import Points
from jlrp.bounds._codes import MOST_BITS, quantiser
from jlrp.codes._units import as_float32, check_in_range, safe_divide, units
from jlrp.projections._apply import project
from jlrp.projections._base import Projection, check_projection


@pytree
class Codes:
    """Coded rows, as `encode` gives them. It is an immutable pytree, and `len` counts its rows.

    `C[100:200]` gives the codes of some rows, and so does a list of row numbers or a mask.

    Attributes:
        projection: The map S.
        bits: The bits for each coordinate.
        packed: The codes, in ⌈k·bits/8⌉ bytes for each row. The lowest bit of every coordinate
            comes first, and each byte is filled from its lowest bit.
        norms: The length of each row.
        stretches: ‖Su‖, the norm of the projected direction, where u is the row over its length.
        matches: c·Su, where c holds the levels that the row's code stands for. It is RaBitQ's
            correction factor.
    """

    projection: Projection
    bits: int = static()
    packed: UInt8[Array, "n bytes"]
    norms: Float[Array, " n"]
    stretches: Float[Array, " n"]
    matches: Float[Array, " n"]

    def __len__(self) -> int:
        return self.norms.shape[-1]

    def __getitem__(self, rows: Any) -> "Codes":
        """The codes of some rows: a slice, an array of row numbers, or a mask."""
        if checks.is_traced(rows) and not isinstance(rows, slice | tuple):
            rows = jnp.asarray(rows)
            rows = rows.astype(jnp.int32) if rows.dtype.kind in "iu" else rows  # int8 would wrap
        if isinstance(rows, tuple) or (not isinstance(rows, slice) and np.ndim(rows) != 1):
            raise ValueError(
                "codes are indexed by a slice, a list of rows or a mask; for one row, write C[[i]]"
            )
        picks = rows if checks.is_traced(rows) else np.arange(len(self))[rows]
        if picks.dtype == bool:
            raise ValueError("a mask of rows cannot be traced, since it sets their number")
        # A traced row that is out of range gets NaN for its numbers.
        numbers = (jnp.take(array, picks, axis=-1) for array in row_arrays(self)[1:])
        return Codes(self.projection, self.bits, jnp.take(self.packed, picks, axis=-2), *numbers)

    def __repr__(self) -> str:
        return f"Codes({len(self):,} rows, bits={self.bits}, {self.projection!r})"

    @property
    def nbytes(self) -> int:
        """The bytes of all the rows, without the map."""
        return sum(array.size * array.dtype.itemsize for array in row_arrays(self))


def row_arrays(C: Codes) -> tuple[Array, Array, Array, Array]:
    return C.packed, C.norms, C.stretches, C.matches


def row_bytes(k: int, bits: int | None) -> int:
    return 4 * k if bits is None else math.ceil(k * bits / 8) + 12


def check_codes(C: object) -> None:
    if not isinstance(C, Codes):
        raise ValueError(f"C must come from jlrp.codes.encode or jlrp.load, got {type(C).__name__}")


def all_levels(bits: int) -> np.ndarray:
    """The level that each code stands for, from the lowest up."""
    half = quantiser(bits).levels.astype(np.float32)
    return np.r_[-half[::-1], half]


def _cells(values: Array, bits: int) -> Array:
    """The number of each value's cell, by a binary search that XLA can fuse."""
    half = 2 ** (bits - 1)
    edges = jnp.asarray(quantiser(bits).edges[:-1], jnp.float32)
    size = jnp.abs(values)
    cell = jnp.int32(0)  # not an array of zeros, whose first gather XLA would fold slowly
    for step in 2 ** np.arange(bits - 1, dtype=np.int32)[::-1]:
        cell += jnp.where(size >= take(edges, cell + step), step, 0)
    return jnp.where(values >= 0, half + cell, half - 1 - cell)


def _packed(cells: Array, bits: int) -> Array:
    planes = jnp.concatenate([(cells >> bit & 1).astype(jnp.uint8) for bit in range(bits)], axis=-1)
    return jnp.packbits(planes, axis=-1, bitorder="little")


def levels_of(packed: Array, k: int, bits: int) -> Float[Array, "n k"]:
    planes = jnp.unpackbits(packed, axis=-1, count=k * bits, bitorder="little")
    cells = sum(planes[..., bit * k : (bit + 1) * k] << bit for bit in range(bits))
    return take(jnp.asarray(all_levels(bits)), jnp.asarray(cells, jnp.int32))


def _coded(sketches: Array, bits: int) -> tuple[Array, Array, Array]:
    cells = _cells(sketches * math.sqrt(sketches.shape[-1]), bits)
    levels = take(jnp.asarray(all_levels(bits)), cells)
    stretches = jnp.sqrt(blocked_sum(sketches * sketches))
    return _packed(cells, bits), stretches, blocked_sum(levels * sketches)


@functools.partial(jax.jit, static_argnames="bits")
def _encode(S: Projection, X: Rows, bits: int) -> tuple[Array, ...]:
    def block(rows: Rows) -> tuple[Array, ...]:
        unit, norms = units(rows)
        packed, stretches, matches = _coded(project(S, unit), bits)
        return packed, jnp.where(jnp.isfinite(stretches), norms, jnp.nan), stretches, matches

    return block(X) if isinstance(X, SparseRows) else in_row_blocks(block, X, 4 * max(S.d, S.k))


def encode(S: Projection, X: Points, bits: int = 2) -> Codes:
    """Project rows, and keep a few bits of each coordinate.

    Each coordinate of √k·Sx/‖x‖ is rounded to one of the 2^bits levels that suit a standard normal
    best. Any map will do, but one that rotates, such as orthogonal or srht2, makes better codes
    than a sparse one. The levels suit a map of scale 1, and any other makes the codes coarser.
    Centre the rows first if they share a large mean.

    Args:
        S: A projection from d to k dimensions.
        X: The points, as the rows of an (n, d) matrix, dense or sparse.
        bits: The bits for each coordinate, from 1 to 8. Defaults to 2.

    Returns:
        The `Codes`, which take ⌈k·bits/8⌉ + 12 bytes for each row.

    Raises:
        ValueError: If X does not have d columns, or a row is not finite in float32.

    Examples:
        >>> import jax, jlrp
        >>> S = jlrp.draw(jax.random.key(0), "orthogonal", d=64, k=64)
        >>> C = jlrp.codes.encode(S, jax.numpy.ones((100, 64)), bits=2)
        >>> len(C), C.nbytes
        (100, 2800)
    """
    check_projection(S)
    bits = checks.size("bits", bits, high=MOST_BITS)
    rows = as_float32(X, S.d, "X")
    if len(rows.shape) != 2:
        raise ValueError(f"X must have shape (n, {S.d}), got {rows.shape}; vmap over more axes")
    C = Codes(S, bits, *_encode(S, rows, bits))
    check_in_range("X", C.norms)
    return C


def _is_same_map(a: Projection, b: Projection) -> bool:
    structure: object = jax.tree.structure(a)
    if structure != jax.tree.structure(b):
        return False
    pairs = zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)
    return all(x is y or checks.is_traced(x, y) or np.array_equal(x, y) for x, y in pairs)


def join(parts: Iterable[Codes]) -> Codes:
    """The rows of several batches of codes, one after another.

    Args:
        parts: `Codes` that were made with the same map and bits. Under `jit`, only the map's kind
            and sizes can be checked.

    Returns:
        The `Codes` of all the rows.

    Raises:
        ValueError: If there is no part, or two differ in their map or bits.

    Examples:
        >>> import jax, jlrp
        >>> S = jlrp.draw(jax.random.key(0), "srht2", d=8, k=8)
        >>> len(jlrp.codes.join([jlrp.codes.encode(S, jax.numpy.ones((n, 8))) for n in (2, 3)]))
        5
    """
    listed = list(parts)
    if not listed:
        raise ValueError("join needs at least one batch of codes")
    first = listed[0]
    for at, part in enumerate(listed):
        check_codes(part)
        if part.bits != first.bits or not _is_same_map(part.projection, first.projection):
            raise ValueError(f"batch {at} was made with another map or other bits than batch 0")
    arrays = map(jnp.concatenate, zip(*map(row_arrays, listed), strict=True))
    return Codes(first.projection, first.bits, *arrays)


def sketch_factors(C: Codes) -> Array:
    """What turns a row's levels into an estimate of Sx, which errs at a right angle to it."""
    return C.norms * (C.stretches * safe_divide(C.stretches, C.matches))


@jax.jit
def _decode(C: Codes) -> Array:
    levels = functools.partial(levels_of, k=C.projection.k, bits=C.bits)
    return in_row_blocks(levels, C.packed, C.projection.k) * sketch_factors(C)[:, None]


def decode(C: Codes) -> Float[Array, "n k"]:
    """Estimates of the projected rows Sx.

    Each is the vector of its levels, scaled so that its inner product with Sx is ‖Sx‖².

    Args:
        C: What `encode` returned.

    Returns:
        A float32 array of shape (n, k).

    Raises:
        ValueError: If C is not `Codes`, or a projected row overflows float32.

    Examples:
        >>> import jlrp
        >>> C = jlrp.codes.encode(jlrp.from_matrix([[1.0, 0.0], [0.0, 1.0]]), [[3.0, -3.0]], bits=1)
        >>> [round(x, 3) for x in jlrp.codes.decode(C)[0].tolist()]
        [3.0, -3.0]
    """
    check_codes(C)
    return checked_result("projected rows", _decode(C))


def checked_result(what: str, values: Array) -> Array:
    if not checks.is_traced(values) and not jnp.isfinite(values).all():
        raise ValueError(f"some {what} are too large or too small for float32; scale the rows")
    return values
