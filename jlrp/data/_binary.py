"""Readers for .npy, .npz and IDX. Each checks a header's claim before it allocates."""

import io
import mmap
import struct
from collections.abc import Callable
from pathlib import Path
from typing import IO

import numpy as np
import scipy.sparse

from jlrp import hardware
from jlrp.base import files
from jlrp.data._dataset import Dataset, ReadOptions

IDX_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}


def map_npy(path: Path) -> tuple[np.ndarray, Callable[[], None]]:
    """The array, memory-mapped, and a function that drops the pages read so far."""
    with open(path, "rb") as file:
        if not files.npy_bytes(path.name, file, path.stat().st_size):
            raise ValueError(f"{path.name} holds an empty array")
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    if not hasattr(mmap, "MADV_DONTNEED"):
        return array, lambda: None
    return np.asarray(array), lambda: array.base.madvise(mmap.MADV_DONTNEED)


def read_npy(name: str, content: bytes) -> np.ndarray:
    files.npy_bytes(name, io.BytesIO(content), len(content))
    return np.load(io.BytesIO(content), allow_pickle=False)


def read_idx(name: str, file: IO[bytes], most: int) -> np.ndarray:
    """The array of an IDX stream that can hold `most` bytes at most."""
    _, code, rank = struct.unpack(">HBB", file.read(4))
    if len(sizes := file.read(4 * rank)) < 4 * rank:
        raise ValueError(f"{name} is cut short inside its IDX header")
    shape, dtype = struct.unpack(f">{rank}I", sizes), IDX_TYPES[code]
    claimed = files.check_claim(name, shape, dtype, most - 4 - 4 * rank)
    hardware.require_memory(2 * claimed, f"reading {name}")
    content = file.read(claimed)
    files.check_claim(name, shape, dtype, len(content))
    if file.read(1):
        raise ValueError(f"{name} holds more than the shape {shape} that its header claims")
    return np.frombuffer(content, dtype).reshape(shape)


def _sparse_npz(path: Path) -> scipy.sparse.csr_array:
    try:
        X = scipy.sparse.load_npz(path)
        if hasattr(X, "check_format"):
            X.check_format(full_check=True)  # SciPy's kernels trust their indices
    except (ValueError, KeyError, TypeError, *files.DAMAGE) as error:
        raise ValueError(f"{path.name} is not a valid SciPy sparse matrix: {error}") from None
    hardware.require_memory(8 * X.shape[0], f"the {X.shape[0]:,} rows of {path.name}")
    return scipy.sparse.csr_array(X)


def pick(arrays: dict[str, np.ndarray], name: str, key: str | None, option: str) -> str:
    """The array that an option names, or the only candidate."""
    if key is None and len(arrays) == 1:
        return next(iter(arrays))
    if key not in arrays:
        held = ", ".join(f"{key!r} {array.shape}" for key, array in arrays.items()) or "nothing"
        lead = f"{name} has no array {key!r}." if key else f"which array of {name} is meant?"
        raise ValueError(f"{lead} Choose with {option} from: {held}")
    return str(key)


def read_npz(path: Path, options: ReadOptions) -> Dataset:
    arrays = files.read_archive(path, path.name)
    if {"format", "shape", "data"} <= arrays.keys():
        return Dataset(path.name, _sparse_npz(path), notes=("a SciPy sparse matrix",))
    labels = (
        arrays.pop(pick(arrays, path.name, options.labels, "--labels")) if options.labels else None
    )
    matrices = {key: array for key, array in arrays.items() if array.ndim > 1}
    chosen = pick(
        arrays if options.array else matrices or arrays, path.name, options.array, "--array"
    )
    others = [f"set aside the array {key!r}" for key in arrays if key != chosen]
    labels = None if labels is None else labels.squeeze() if labels.ndim > 1 else labels
    return Dataset(path.name, arrays[chosen], labels, (f"the array {chosen!r}", *others))
