"""Finding out what a file is, from its first bytes, and handing it to its reader."""

import dataclasses
import gzip
from pathlib import Path
from typing import IO, Any

import numpy as np

from jlrp import hardware
from jlrp.base import files
from jlrp.data import _binary, _svmlight, _table, _text
from jlrp.data._built_in import mnist, reviews, synthetic
from jlrp.data._dataset import Dataset, ReadOptions

BUILT_IN = {"synthetic": synthetic, "mnist": mnist, "reviews": reviews}
_FOREIGN = {b"\x80\x02": "a pickle", b"\x80\x03": "a pickle", b"\x80\x04": "a pickle"} | {
    b"\x80\x05": "a pickle",
    b"\x89PNG": "an image",
    b"\xff\xd8\xff": "an image",
    b"\x89HDF": "HDF5",
    b"PAR1": "Parquet",
    b"\xd0\xcf\x11\xe0": "an Office file",
}
_DEFLATE_RATIO = 1040  # gzip cannot expand by more
_TEXT_COST = 8  # bytes of memory for a byte of text: its copies, and its numbers as float64


def _read_whole(name: str, file: IO[bytes], size: int) -> bytes:
    """All the bytes, refused as soon as it is clear that they cannot be parsed in memory."""
    chunks, what = [], f"parsing {name} (a .npy file would be streamed)"
    hardware.require_memory(_TEXT_COST * size, what)
    while chunk := file.read(2**24):
        chunks.append(chunk)
        hardware.require_memory(_TEXT_COST * 2**24 * (len(chunks) - 1), what)
    return b"".join(chunks)


def _contents(path: Path, encoding: str | None) -> tuple[str, Any, list[str]]:
    """The kind of a file, its array or its lines if it must be read whole, and notes."""
    with open(path, "rb") as raw:
        zipped, size = raw.read(2) == b"\x1f\x8b", path.stat().st_size
    notes, suffix = ["gzipped"] * zipped, Path(path.name.lower().removesuffix(".gz")).suffix
    file: Any
    with (gzip.open if zipped else open)(path, "rb") as file:
        try:
            head = file.read(8)
            file.seek(0)
            if head.startswith(b"\x93NUMPY") or suffix == ".npy":
                if not zipped:
                    return "npy", None, ["a .npy array, memory-mapped"]
                return (
                    "array",
                    _binary.read_npy(path.name, _read_whole(path.name, file, size)),
                    notes,
                )
            if head.startswith(b"PK\x03\x04") or suffix == ".npz":
                return "npz", None, notes
            if len(head) > 3 and head[:2] == b"\0\0" and head[2] in _binary.IDX_TYPES:
                most = size * (_DEFLATE_RATIO if zipped else 1)
                return "array", _binary.read_idx(path.name, file, most), [*notes, "IDX"]
            for mark, kind in _FOREIGN.items():
                if head.startswith(mark):
                    raise ValueError(f"{path.name} is {kind}; save it as .npy, .npz or CSV")
            lines, note = _text.decode(path.name, _read_whole(path.name, file, size), encoding)
        except (gzip.BadGzipFile, *files.DAMAGE) as error:
            raise ValueError(f"{path.name} is cut short or damaged: {error}") from None
    pairs = any(_svmlight.LINE.fullmatch(line.rstrip()) for line in lines[:50] if ":" in line)
    by_name = suffix in (".svm", ".svmlight", ".libsvm")
    kind = "svmlight" if by_name or (pairs and suffix not in (".csv", ".tsv")) else "table"
    return kind, lines, [*notes, note]


def _read(path: Path, options: ReadOptions) -> Dataset:
    kind, content, notes = _contents(path, options.encoding)
    if kind == "npy":
        array, release = _binary.map_npy(path)
        data = Dataset(path.name, array, release=release)
    elif kind == "npz":
        data = _binary.read_npz(path, options)
    elif kind == "array":
        data = Dataset(path.name, content)
    else:
        reader = _svmlight.read_svmlight if kind == "svmlight" else _table.read_table
        data = reader(path.name, content, options)
    if options.labels and data.labels is None:
        raise ValueError(f"{path.name} has no named columns for --labels; use --label-file")
    if kind != "table" and (options.drop or options.skip_rows or options.skip_footer):
        raise ValueError(f"{path.name} is no table, so rows and columns cannot be left out")
    flattened = [f"samples of shape {data.samples.shape[1:]} flattened"] * (data.samples.ndim > 2)
    return dataclasses.replace(data, notes=(*notes, *data.notes, *flattened))


def _read_labels(path: Path, n: int, options: ReadOptions) -> np.ndarray:
    kind, content, _ = _contents(path, options.encoding)
    if kind == "npy":
        content = np.array(_binary.map_npy(path)[0])
    elif kind == "npz":
        arrays = files.read_archive(path, path.name)
        content = arrays[_binary.pick(arrays, path.name, options.labels, "--labels")]
    elif kind != "array":
        return _table.read_labels(path.name, content, n, options)
    return content[:, 0] if content.shape == (n, 1) else content


def load(source: files.PathLike, options: ReadOptions | None = None) -> Dataset:
    """Read "synthetic", "mnist", or a .npy, .npz, CSV, TSV, svmlight or IDX file.

    The result's `notes` say how the file was read. Nothing is ever unpickled.
    """
    if isinstance(source, str) and source in BUILT_IN:
        return BUILT_IN[source]()
    options = options or ReadOptions()
    for path in (source, options.label_file):
        if path is not None and not Path(path).is_file():
            raise FileNotFoundError(
                f"there is no file {str(path)!r} (the built-in data are {' and '.join(BUILT_IN)})"
            )
    if options.label_file is None:
        return _read(Path(source), options)
    data, path = _read(Path(source), dataclasses.replace(options, labels=None)), options.label_file
    labels = _read_labels(Path(path), data.n, options)
    notes = (*data.notes, f"labels from {Path(path).name}")
    return dataclasses.replace(data, labels=labels, notes=notes)
