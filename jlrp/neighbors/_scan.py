"""Codes as the compiled kernel scans them: in blocks of rows, half a byte at a time."""

import ctypes
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import ArrayLike

from jlrp._backend import kernels
from jlrp._backend.devices import profile
from jlrp._backend.threads import prefetch_map
from jlrp._core.types import HostMatrix
from jlrp.codes._encoding import Codes, all_levels

SLACK = 1e-5  # of a squared distance, as a share of the two squared norms about the centre
UNDERFLOW = 1e-36  # what float32 may lose of a squared distance
_ROWS = 32  # in a block
_CHUNK = 2**13  # rows that are laid out at a time
_QUERIES = 32  # for one thread at a time


class _Index(ctypes.Structure):
    _fields_ = [
        *(
            (name, ctypes.c_void_p)
            for name in ["codes", "norms", "gains", "widths", "blurs", "points", "levels"]
        ),
        *((name, ctypes.c_int64) for name in ["n", "d", "k", "bytes", "per_nibble", "is_cosine"]),
        ("slack", ctypes.c_float),
        ("underflow", ctypes.c_float),
    ]


class Found(NamedTuple):
    squares: np.ndarray  # (queries, count)
    rows: np.ndarray
    measured: np.ndarray  # (queries,): how many rows were read


def can_scan(C: Codes, points: HostMatrix) -> bool:
    is_plain = isinstance(points, np.ndarray) and points.dtype == np.float32
    is_laid_out = is_plain and points.flags.c_contiguous and points.flags.aligned
    return C.bits <= 4 and is_laid_out and profile().has_kernels and kernels.search() is not None


def _blocks(packed: np.ndarray, k: int, bits: int) -> np.ndarray:
    """Of shape (blocks, bytes, 32). The kernel finds row 16 + i of a block beside row i."""
    n = len(packed)
    planes = np.unpackbits(packed, axis=1, count=k * bits, bitorder="little").reshape(n, bits, k)
    width = 4 if bits == 3 else bits
    padding = (0, -n % _ROWS), (0, -k % (8 // width)), (0, width - bits)
    padded = np.pad(planes.swapaxes(1, 2), padding)
    rows = np.packbits(padded.reshape(len(padded), -1), axis=1, bitorder="little")
    return (
        rows.reshape(-1, 2, _ROWS // 2, rows.shape[1])
        .transpose(0, 3, 2, 1)
        .reshape(-1, rows.shape[1], _ROWS)
    )


class Scan(NamedTuple):
    codes: np.ndarray
    levels: np.ndarray  # (coordinates in half a byte, 16)

    @classmethod
    def of(cls, C: Codes) -> Self:
        packed = np.asarray(C.packed)
        parts = (packed[first : first + _CHUNK] for first in range(0, len(C), _CHUNK))
        codes = np.concatenate([_blocks(part, C.projection.k, C.bits) for part in parts])
        shifts = C.bits * np.arange(4 // C.bits)[:, None]
        levels = all_levels(C.bits)[np.arange(16) >> shifts & 2**C.bits - 1]
        return cls(np.ascontiguousarray(codes), np.ascontiguousarray(levels))

    def padded(self, *arrays: np.ndarray) -> list[np.ndarray]:
        """Numbers for each row. Those of the padding put it far from every query."""
        extra = 0, len(self.codes) * _ROWS - len(arrays[0])
        norms, *others = arrays
        return [np.pad(norms, extra, constant_values=1e18), *(np.pad(a, extra) for a in others)]

    def search(
        self,
        numbers: list[np.ndarray],
        points: np.ndarray,
        is_cosine: bool,
        queries: tuple[ArrayLike, ArrayLike, ArrayLike],
        count: int,
    ) -> Found:
        """`numbers` are from `padded`. The `queries` are their points, images and norms."""
        given = [np.ascontiguousarray(part, np.float32) for part in queries]
        total, k = given[1].shape
        addresses = (array.ctypes.data for array in (self.codes, *numbers, points, self.levels))
        sizes = *points.shape, k, self.codes.shape[1], len(self.levels)
        index = _Index(*addresses, *sizes, is_cosine, SLACK, UNDERFLOW)
        found = Found(
            np.full((total, count), np.nan),
            np.zeros((total, count), np.int32),
            np.zeros(total, np.int64),
        )

        def some(first: int) -> None:
            inputs, outputs = ([a[first:].ctypes.data for a in arrays] for arrays in (given, found))
            size = min(_QUERIES, total - first)
            if kernels.search()(ctypes.addressof(index), *inputs, size, count, *outputs):
                raise MemoryError(f"a search of {len(points):,} rows ran out of memory")

        firsts = range(0, total, _QUERIES)
        list(prefetch_map(some, firsts) if len(firsts) > 1 else map(some, firsts))
        return found
