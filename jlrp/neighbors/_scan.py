"""Codes as the compiled kernel scans them: in blocks of rows, half a byte at a time."""

import ctypes
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import ArrayLike

from jlrp._backend import kernels
from jlrp._backend.threads import prefetch_map
from jlrp._core.types import HostMatrix
from jlrp.bounds._numerics import ROUNDING
from jlrp.codes._encoding import Codes, all_levels
from jlrp.neighbors._costs import Costs, Found, Probes

_ROWS = 32  # in a block
_CHUNK = 2**13  # rows that are laid out at a time
_QUERIES = 32  # for one thread at a time
_ARRAYS = "codes", "bases", "slopes", "reaches", "rows", "points", "levels"
_SIZES = "n", "d", "k", "bytes", "per_nibble", "metric"
_EUCLIDEAN, _NORMALISING, _INNER_PRODUCT = range(3)


class _Index(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_void_p) for name in _ARRAYS),
        *((name, ctypes.c_int64) for name in _SIZES),
        ("margin", ctypes.c_double),
    ]


class RowNumbers(NamedTuple):
    """What the bound on a row's cost needs, beside c·Sq."""

    bases: ArrayLike  # α‖x‖², less an allowance for rounding
    norms: ArrayLike
    gains: ArrayLike  # the estimated cosine is gain·(c·Sq)
    widths: ArrayLike
    rounding_errors: ArrayLike


def can_scan(bits: int, points: HostMatrix) -> bool:
    is_plain = isinstance(points, np.ndarray) and points.dtype == np.float32
    is_laid_out = is_plain and points.flags.c_contiguous and points.flags.aligned
    return bits <= 4 and is_laid_out and kernels.search() is not None


def _blocks(packed: np.ndarray, k: int, bits: int) -> np.ndarray:
    """Of shape (blocks, bytes, 32). The kernel finds row 8r + j of a block at the place 4j + r."""
    n = len(packed)
    planes = np.unpackbits(packed, axis=1, count=k * bits, bitorder="little").reshape(n, bits, k)
    width = 4 if bits == 3 else bits
    padding = (0, -n % _ROWS), (0, -k % (8 // width)), (0, width - bits)
    padded = np.pad(planes.swapaxes(1, 2), padding)
    rows = np.packbits(padded.reshape(len(padded), -1), axis=1, bitorder="little")
    size = rows.shape[1]
    return rows.reshape(-1, 4, _ROWS // 4, size).transpose(0, 3, 2, 1).reshape(-1, size, _ROWS)


class Layout(NamedTuple):
    codes: np.ndarray
    levels: np.ndarray  # (coordinates in half a byte, 16)
    k: int

    @classmethod
    def of(cls, C: Codes) -> Self:
        packed, k = np.asarray(C.packed), C.projection.k
        parts = (packed[first : first + _CHUNK] for first in range(0, len(C), _CHUNK))
        codes = np.concatenate([_blocks(part, k, C.bits) for part in parts])
        shifts = C.bits * np.arange(4 // C.bits)[:, None]
        levels = all_levels(C.bits)[np.arange(16) >> shifts & 2**C.bits - 1]
        return cls(np.ascontiguousarray(codes), np.ascontiguousarray(levels), k)


class Scan:
    """The kernel's view of an index, for one recall."""

    def __init__(self, layout: Layout, numbers: RowNumbers, costs: Costs) -> None:
        bases, norms, gains, widths, errors = (np.asarray(a, np.float32) for a in numbers)
        padding = 0, -len(bases) % _ROWS
        self.arrays = (  # in the order of _ARRAYS. The kernel has only their addresses.
            layout.codes,
            np.pad(bases, padding, constant_values=np.inf),
            np.pad(norms * gains, padding),
            np.pad(norms * (widths + errors + ROUNDING), padding),
            np.stack([norms, gains, widths, errors], axis=1),
            np.asarray(costs.points),
            layout.levels,
        )
        distance = _NORMALISING if costs.normalises else _EUCLIDEAN
        self.index = _Index(
            *(array.ctypes.data for array in self.arrays),
            *costs.points.shape,
            layout.k,
            layout.codes.shape[1],
            len(layout.levels),
            distance if costs.is_distance else _INNER_PRODUCT,
            ROUNDING,
        )

    def search(self, probes: Probes, sketches: ArrayLike, count: int) -> Found:
        """`sketches` are those of the probes' directions."""
        given = [np.ascontiguousarray(probes.points, float), np.ascontiguousarray(sketches, "f4")]
        given += [probes.norms, probes.shifts]
        total = len(probes.norms)
        nearest = Found(
            np.full((total, count), np.nan),
            np.zeros((total, count), np.int32),
            np.zeros(total, np.int64),
        )

        def some(first: int) -> None:
            inputs, outputs = (
                [a[first:].ctypes.data for a in arrays] for arrays in (given, nearest)
            )
            size = min(_QUERIES, total - first)
            if not kernels.search()(ctypes.addressof(self.index), *inputs, size, count, *outputs):
                raise MemoryError(f"a search of {self.index.n:,} rows ran out of memory")

        firsts = range(0, total, _QUERIES)
        list(prefetch_map(some, firsts) if len(firsts) > 1 else map(some, firsts))
        return nearest
