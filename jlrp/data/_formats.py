"""The table of formats: how each is known, and its reader."""

import contextlib
import json
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

from jlrp.data import _arrow, _dialects, _hdf5, _numpy, _safetensors, _scipy, _svmlight
from jlrp.data._arrays import Lazy, read_labels
from jlrp.data._dataset import ReadOptions
from jlrp.data._labels import Labels
from jlrp.data._records import Table, read_label_records, read_records
from jlrp.data._source import Source, members
from jlrp.data._stream import Stream
from jlrp.data._text import chunks
from jlrp.data._unsupported import refuse_binary


class Format(NamedTuple):
    name: str
    matches: Callable[[Source, ReadOptions], object]
    read: Callable[[Source, ReadOptions], Stream]
    labels: Callable[[Source, ReadOptions], Labels] | None = None  # if it is no table of text
    takes: tuple[str, ...] = ()  # the options that it obeys, besides those that every format does


def _array_labels(
    arrays: Callable[[Source], contextlib.AbstractContextManager[Mapping[str, Lazy]]],
) -> Callable[[Source, ReadOptions], Labels]:
    return lambda source, options: read_labels(source, lambda: arrays(source), options.labels)


def _of_records(
    name: str,
    matches: Callable[[Source, ReadOptions], object],
    table: Callable[[Source, ReadOptions], Table],
    *takes: str,
) -> Format:
    return Format(
        name,
        matches,
        lambda source, options: read_records(table(source, options), source, options),
        lambda source, options: read_label_records(table(source, options), source, options),
        takes=("labels", "array", "drop", "row_names", *takes),
    )


def head_text(source: Source, options: ReadOptions) -> str:
    with contextlib.closing(chunk for chunk in chunks(source, options.encoding, 2**14)) as pieces:
        return next((chunk.text for chunk in pieces if chunk.text.strip()), "")


def _bytes(pattern: bytes, *suffixes: str) -> Callable[[Source, ReadOptions], object]:
    return lambda source, _: re.match(pattern, source.head, re.S) or source.suffix in suffixes


def _text(pattern: str) -> Callable[[Source, ReadOptions], object]:
    return lambda source, options: re.match(pattern, head_text(source, options), re.I)


def _is_npz(source: Source, _: ReadOptions) -> bool:
    if source.packing or not source.head.startswith(b"PK\x03\x04"):
        return source.suffix == ".npz"
    return all(member.endswith(".npy") for member in members(source.path))


def _is_matlab(source: Source, _: ReadOptions) -> bool:
    """Version 4 has no mark of its own, but starts with a small integer."""
    return source.head.startswith(b"MATLAB 5") or (source.suffix == ".mat" and 0 in source.head[:4])


def _is_svmlight(source: Source, options: ReadOptions) -> bool:
    if source.suffix in (".svm", ".svmlight", ".libsvm"):
        return True
    lines = [line for line in head_text(source, options).splitlines()[:50] if ":" in line]
    return source.suffix not in (".csv", ".tsv") and any(
        _svmlight.LINE.fullmatch(line[:500].rpartition(" ")[0] if len(line) > 500 else line)
        for line in lines
    )


def _is_json_lines(source: Source, options: ReadOptions) -> bool:
    first, _, rest = head_text(source, options).strip().partition("\n")
    with contextlib.suppress(ValueError, RecursionError):
        if first[:1] in ("{", "[") and isinstance(record := json.loads(first), dict | list):
            # A whole JSON file may be one line too.
            parts = record.values() if isinstance(record, dict) else record
            nested = any(isinstance(part, dict) for part in parts) or all(
                isinstance(part, list) for part in record
            )
            return bool(rest) or not (source.suffix == ".json" or nested)
    return source.suffix in (".jsonl", ".ndjson")


def _read_svmlight(source: Source, options: ReadOptions) -> Stream:
    return _svmlight.read_svmlight(source.name, [source], options)


_OF_ARRAYS = ("labels", "array")
_OF_TABLES = (
    *("labels", "array", "drop", "encoding", "delimiter", "decimal"),
    *("header", "row_names", "skip_rows", "skip_footer"),
)
_HDF5 = rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n"
_IDX = rb"\0\0[\x08\x09\x0b-\x0e][\0-\x08]"
BINARY = (
    Format(
        "a .npy array",
        _bytes(rb"\x93NUMPY", ".npy"),
        _numpy.read_npy,
        _array_labels(_numpy.npy_arrays),
    ),
    Format(
        "a .npz archive", _is_npz, _numpy.read_npz, _array_labels(_numpy.npz_arrays), _OF_ARRAYS
    ),
    Format("vectors", _bytes(rb"(?!)", *_numpy.VECS_TYPES), _numpy.read_vecs),
    Format("a matrix of vectors", _bytes(rb"(?!)", *_numpy.BIN_TYPES), _numpy.read_bin),
    _of_records("Parquet", _bytes(rb"PAR1[\0-\x1f]", ".parquet"), _arrow.parquet),
    _of_records("Arrow", _bytes(rb"ARROW1\0|\xff{4}", ".arrow"), _arrow.ipc),
    Format(
        "HDF5",
        _bytes(_HDF5, ".h5", ".h5ad", ".hdf5"),
        _hdf5.read_hdf5,
        _array_labels(_hdf5.hdf5_arrays),
        (*_OF_ARRAYS, "row_names"),
    ),
    Format(
        "MATLAB", _is_matlab, _scipy.read_matlab, _array_labels(_scipy.matlab_arrays), _OF_ARRAYS
    ),
    Format(
        "safetensors",
        _bytes(rb'....\0{4}\{\s*"', ".safetensors"),
        _safetensors.read_safetensors,
        _array_labels(_safetensors.safetensors_arrays),
        _OF_ARRAYS,
    ),
    Format("IDX", _bytes(_IDX), _numpy.read_idx, _array_labels(_numpy.idx_arrays)),
)
SVMLIGHT = Format("svmlight", _is_svmlight, _read_svmlight, takes=("encoding", "index_base"))
TABLE = Format("a table", lambda *_: True, _dialects.read_any_table, takes=_OF_TABLES)
TEXT = (
    Format(
        "MatrixMarket",
        _text(r"\s*%%MatrixMarket"),
        _scipy.read_matrix_market,
        takes=("encoding", "skip_rows"),
    ),
    _of_records("JSON Lines", _is_json_lines, _arrow.json_lines, "encoding"),
    Format("GCT", _text(r"\s*#1\.[23]\s"), _dialects.read_gct, takes=_OF_TABLES),
    Format(
        "a GEO series matrix", _text(r"\s*!Series_"), _dialects.read_series_matrix, takes=_OF_TABLES
    ),
    SVMLIGHT,
    Format("word vectors", _dialects.count_line, _dialects.read_word_vectors, takes=_OF_TABLES),
    TABLE,
)


def format_of(source: Source, options: ReadOptions) -> Format:
    """Judged by the content, and by the extension only where that says too little."""
    source.check_packing()
    for kind in BINARY:
        if kind.matches(source, options):
            return kind
    refuse_binary(source)
    return next(kind for kind in TEXT if kind.matches(source, options))
