"""Raw arrays: .npy, .npz, IDX, .fvecs and .fbin. A header's claim is checked before use."""

import contextlib
import dataclasses
import functools
import math
import mmap
import struct
import zipfile
from collections.abc import Iterator
from typing import IO

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jlrp._backend.memory import require_memory
from jlrp._core import files
from jlrp.data._arrays import Lazy, checked_sparse, read_arrays
from jlrp.data._dataset import ReadOptions
from jlrp.data._source import Source, Stamp
from jlrp.data._stream import BLOCK_BYTES, Block, Stream, block_rows

IDX_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
VECS_TYPES = {".fvecs": "<f4", ".bvecs": "u1", ".ivecs": "<i4"}
BIN_TYPES = {".fbin": "<f4", ".u8bin": "u1", ".i8bin": "i1", ".ibin": "<i4"}
_DEFLATE_RATIO = 1040  # gzip cannot expand by more


def _numeric(array: np.ndarray) -> np.ndarray:
    """NumPy saves bfloat16 as two bytes of no type."""
    return array.view(jnp.bfloat16) if array.dtype == np.dtype("V2") else array


def _in_order(
    name: str, file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype, fortran: bool = False
) -> Lazy:
    """The array whose bytes come next in a stream."""
    start = file.tell()

    def take(part: tuple[int, ...]) -> np.ndarray:
        files.check_unpickled(name, dtype)
        require_memory(size := math.prod(part) * dtype.itemsize, f"reading {name}")
        if len(content := file.read(size)) < size:
            files.check_claim(name, shape, dtype, file.tell() - start)
        return _numeric(np.frombuffer(content, dtype).reshape(part))

    if fortran or not shape:
        whole = functools.cache(lambda: take(shape[::-1]).T)
        return Lazy(shape, lambda rows: whole()[rows] if shape else whole())
    return Lazy(shape, lambda rows: take((rows.stop - rows.start, *shape[1:])))


def _most(source: Source, file: IO[bytes]) -> float:
    """The bytes that can be left."""
    ratio = {None: 1, "gzip": _DEFLATE_RATIO, "zip": _DEFLATE_RATIO}.get(source.packing, math.inf)
    return source.size * ratio - file.tell()


@contextlib.contextmanager
def npy_arrays(source: Source) -> Iterator[dict[str, Lazy]]:
    with source.open() as file:
        shape, fortran, dtype = files.npy_header(source.name, file)
        files.check_unpickled(source.name, dtype)
        files.check_claim(source.name, shape, dtype, _most(source, file))
        yield {"": _in_order(source.name, file, shape, dtype, fortran)}


def _release(source: Source, pages: mmap.mmap) -> None:
    """A map outlives a file that is deleted or replaced, but not one that is written to."""
    with contextlib.suppress(FileNotFoundError):
        if Stamp.of(source.path).inode == source.stamp.inode:
            source.check_unchanged()
    if hasattr(mmap, "MADV_DONTNEED"):
        pages.madvise(mmap.MADV_DONTNEED)


def read_npy(source: Source, options: ReadOptions) -> Stream:
    if source.packing:
        return read_arrays(source, lambda: npy_arrays(source), ReadOptions())
    with npy_arrays(source) as arrays:
        if not arrays[""].size:
            raise ValueError(f"{source.name} holds an empty array")
    # A map follows its file, so only what is too large for one block is mapped.
    is_mapped = source.size > BLOCK_BYTES
    array = np.load(source.path, mmap_mode="r" if is_mapped else None, allow_pickle=False)
    stream = Stream.of(source.name, Block(_numeric(np.asarray(array))))
    stream = stream.noting("taken to be bfloat16") if array.dtype.kind == "V" else stream
    if not is_mapped:
        return stream
    release = functools.partial(
        _release, dataclasses.replace(source, path=source.path.absolute()), array.base
    )
    return dataclasses.replace(stream.noting("memory-mapped"), release=release)


@contextlib.contextmanager
def npz_arrays(source: Source) -> Iterator[dict[str, Lazy]]:
    source.require_plain("a .npz archive")
    with source.reading(), zipfile.ZipFile(source.path) as archive, contextlib.ExitStack() as stack:
        arrays = {}
        for member in archive.infolist():
            name = f"{member.filename} in {source.name}"
            file = stack.enter_context(archive.open(member))
            shape, fortran, dtype = files.npy_header(name, file)
            if not dtype.hasobject:  # which is refused only if it is read
                files.check_claim(name, shape, dtype, member.file_size - file.tell())
            arrays[member.filename.removesuffix(".npy")] = _in_order(
                name, file, shape, dtype, fortran
            )
        yield arrays


def read_npz(source: Source, options: ReadOptions) -> Stream:
    with npz_arrays(source) as arrays:
        if not {"format", "shape", "data"} <= arrays.keys():
            return read_arrays(source, lambda: npz_arrays(source), options)
        if options.array or options.labels:
            flag = "--array" if options.array else "--labels"
            raise ValueError(f"{source.name} is one sparse matrix, so {flag} does not apply")
        require_memory(16 * sum(a.size for a in arrays.values()), f"reading {source.name}")
        X = checked_sparse(source.name, lambda: scipy.sparse.load_npz(source.path))
    return Stream.of(source.name, Block(X), "a SciPy sparse matrix")


@contextlib.contextmanager
def _only_array(
    source: Source, file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype
) -> Iterator[dict[str, Lazy]]:
    """The array that fills the rest of a file."""
    end = file.tell() + files.check_claim(source.name, shape, dtype, _most(source, file))
    yield {"": _in_order(source.name, file, shape, dtype)}
    if file.tell() == end and file.read(1):
        raise ValueError(f"{source.name} holds more than the shape {shape} that its header claims")


@contextlib.contextmanager
def idx_arrays(source: Source) -> Iterator[dict[str, Lazy]]:
    with source.open() as file:
        _, code, rank = struct.unpack(">HBB", file.read(4))
        if len(sizes := file.read(4 * rank)) < 4 * rank:
            raise ValueError(f"{source.name} is cut short inside its IDX header")
        shape = struct.unpack(f">{rank}I", sizes)
        with _only_array(source, file, shape, np.dtype(IDX_TYPES[code])) as arrays:
            yield arrays


def read_idx(source: Source, options: ReadOptions) -> Stream:
    return read_arrays(source, lambda: idx_arrays(source), ReadOptions())


@contextlib.contextmanager
def _bin_arrays(source: Source) -> Iterator[dict[str, Lazy]]:
    """The numbers of rows and of columns, as 32-bit integers, and then the rows."""
    with source.open() as file:
        if len(sizes := file.read(8)) < 8:
            raise ValueError(f"{source.name} is cut short inside its header")
        dtype = np.dtype(BIN_TYPES[source.suffix])
        with _only_array(source, file, struct.unpack("<2I", sizes), dtype) as arrays:
            yield arrays


def read_bin(source: Source, options: ReadOptions) -> Stream:
    return read_arrays(source, lambda: _bin_arrays(source), ReadOptions())


def read_vecs(source: Source, options: ReadOptions) -> Stream:
    """Each vector is its length, as a 32-bit integer, and then its numbers."""
    d = int.from_bytes(source.head[:4], "little", signed=True)
    kind = np.dtype(VECS_TYPES[source.suffix])
    with source.open() as file:
        if not 0 < d * kind.itemsize <= min(_most(source, file) - 4, 2**30):
            raise ValueError(
                f"{source.name} is cut short or damaged: it claims vectors of length {d:,}"
            )
    record = np.dtype([("d", "<i4"), ("x", kind, (d,))])

    def read() -> Iterator[Block]:
        with source.open() as file:
            while content := file.read(block_rows((0, d)) * record.itemsize):
                vectors = np.frombuffer(content, record, len(content) // record.itemsize)
                if len(content) % record.itemsize or np.any(vectors["d"] != d):
                    raise ValueError(
                        f"{source.name} is cut short, or not all its vectors have length {d}"
                    )
                yield Block(vectors["x"])

    return Stream(source.name, read, n=None if source.packing else source.size // record.itemsize)
