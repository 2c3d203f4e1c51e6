"""The svmlight format: a label, then index:value pairs, on each line."""

import csv
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple, NoReturn

import numpy as np
import scipy.sparse

from jlrp._core import checks
from jlrp.data._body import parsed
from jlrp.data._dataset import ReadOptions
from jlrp.data._source import Source
from jlrp.data._stream import Block, Stream
from jlrp.data._text import Chunk, chunks, encoding_note
from jlrp.projections._base import MAX_SIZE

_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?"
_LABEL = re.compile(rf"({_NUMBER}(,{_NUMBER})*)?", re.I)  # there may be several, or none
LINE = re.compile(rf"\s*({_LABEL.pattern}\s+)?(qid:\d+\s+)?(\d+:[^\s:,;]+(\s+|$))+(#.*)?", re.I)
_KEPT = 2**28  # bytes


class _Rows(NamedTuple):
    labels: list[str]
    starts: np.ndarray
    indices: np.ndarray
    values: np.ndarray


def _is_pair(field: str) -> bool:
    index, _, value = field.partition(":")
    number = re.fullmatch(_NUMBER, value, re.I) and math.isfinite(float(value))
    return bool(number) and index.isdecimal() and int(index) <= MAX_SIZE


def _refuse(name: str, chunk: Chunk) -> NoReturn:
    """Find what made the quick reading fail."""
    for number, line in chunk.lines():
        fields = line.split()
        for at, field in enumerate(fields):
            if not (_is_pair(field) or (at == 0 and _LABEL.fullmatch(field))):
                pair = f"index:value with an index up to {MAX_SIZE:,}"
                raise ValueError(
                    f"{name}, row {number}, column {at + 1}: expected "
                    f"{pair if at or ':' in field else 'a label'}, got {field[:40]!r}"
                )
        indices = [int(field.partition(":")[0]) for field in fields if ":" in field]
        if len(set(indices)) < len(indices):
            raise ValueError(f"{name}, row {number}: an index occurs twice")
    raise ValueError(f"{name} cannot be read as svmlight from row {chunk.line} on")


def _rows(name: str, chunk: Chunk) -> _Rows:
    """The pairs become a table of two columns, which pandas reads."""
    text = chunk.text.replace("\t", " ")
    text = re.sub(r"#.*|qid:\S*", "", text) if "#" in text or "q" in text else text
    lines = [line for line in text.split("\n") if line and not line.isspace()]
    parts = [line.lstrip().partition(" ") for line in lines]
    labels = ["" if ":" in first else first for first, _, _ in parts]
    pairs = [
        rest if label else line
        for line, label, (_, _, rest) in zip(lines, labels, parts, strict=True)
    ]
    starts = np.cumsum([0, *(line.count(":") for line in pairs)])
    column = "\n".join(pairs).replace(" ", "\n") + "\n0:0"
    table = parsed(column.encode(), ":", quoting=csv.QUOTE_NONE)
    if (
        table is None
        or table.shape != (starts[-1] + 1, 2)
        or table[0].dtype.kind != "i"
        or table[1].dtype.kind not in "iuf"
    ):
        _refuse(name, Chunk(chunk.line, text))
    indices = table[0].to_numpy()[:-1]
    values = table[1].to_numpy(float)[:-1]
    keys = np.repeat(np.arange(len(lines)), np.diff(starts)) * (2 * MAX_SIZE) + indices
    repeats = np.any(np.diff(keys) <= 0) and len(np.unique(keys)) < len(keys)
    in_range = 0 <= indices.min(initial=0) <= indices.max(initial=0) <= MAX_SIZE
    if repeats or not (
        in_range and np.isfinite(values).all() and all(map(_LABEL.fullmatch, set(labels)))
    ):
        _refuse(name, Chunk(chunk.line, text))
    return _Rows(labels, starts, indices.astype(np.int32), values)


def _columns(name: str, indices: Sequence[np.ndarray], options: ReadOptions) -> tuple[int, int]:
    """The number of the first column, and d, from the indices that are used."""
    used = np.concatenate([[], *indices])
    if not len(used):
        raise ValueError(f"{name} holds no index:value pairs")
    lowest = int(used.min())
    highest = int(used.max())
    base = options.index_base
    if base is not None and lowest < base:
        raise ValueError(f"{name} uses index 0, so --index-base cannot be 1")
    # With the width given, a wrong guess would shift every feature and nothing would fail.
    if base is None and lowest > 0 and options.features is not None and highest < options.features:
        raise ValueError(
            f"{name} uses neither index 0 nor index {options.features}, so it may count columns "
            "from 0 or from 1; say which with --index-base"
        )
    first = int(lowest > 0) if base is None else base
    d = highest + 1 - first
    return first, d if options.features is None else checks.size("features", options.features, d)


def _typed(labels: np.ndarray, kind: str | None) -> np.ndarray:
    """Text if some row has several labels or none."""
    single = all(label and "," not in label for label in labels)
    return labels.astype(float if kind == "number" or (single and not kind) else str)


def read_svmlight(name: str, sources: Sequence[Source], options: ReadOptions) -> Stream:
    """Shards are read together, since the width is known only from them all."""

    def parts() -> Iterator[_Rows]:
        found = (
            _rows(source.name, chunk)
            for source in sources
            for chunk in chunks(source, options.encoding, 2**22)
        )
        return (rows for rows in found if rows.labels)

    # One pass finds the width. What it read is kept, unless that is much.
    kept: list[_Rows] = []
    ends = []
    n = 0
    size = 0
    labelled = False
    for rows in parts():
        ends += [np.array([rows.indices.min(), rows.indices.max()])] if len(rows.indices) else []
        n = n + len(rows.labels)
        labelled = labelled or any(rows.labels)
        size += 12 * len(rows.values) + 64 * len(rows.labels)
        kept = [*kept, rows] if size <= _KEPT else []
    base, d = _columns(name, ends, options)

    def read() -> Iterator[Block]:
        for rows in kept or parts():
            X = scipy.sparse.csr_array(
                (rows.values, rows.indices - base, rows.starts.astype(np.int32)),
                (len(rows.labels), d),
            )
            yield Block(X, np.array(rows.labels, object) if labelled else None)

    notes = encoding_note(sources[0], options.encoding), f"columns counted from {base}"
    return Stream(name, read, notes, n, typed=lambda labels: _typed(labels, options.label_type))
