"""Writing projected rows as they come, with their names and labels."""

import functools
import itertools
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import IO, Any

import numpy as np

from jlrp._core import extras, files
from jlrp.data._stream import Block

Writer = Callable[[IO[bytes], Iterator[Block], str], None]  # the last is the name of the labels


def _npy(file: IO[bytes], blocks: Iterator[Block], label_name: str) -> None:
    def header(n: int) -> None:  # NumPy pads it, so that n can grow in place
        about = {"descr": first.samples.dtype.str, "fortran_order": False}
        np.lib.format.write_array_header_1_0(file, about | {"shape": (n, first.samples.shape[1])})

    first = next(blocks)
    n = 0
    header(0)
    for block in itertools.chain([first], blocks):
        file.write(block.samples.tobytes())
        n += block.n
    file.seek(0)
    header(n)


def _cell(value: object, delimiter: str) -> str:
    text = np.format_float_positional(value, trim="-") if isinstance(value, float) else str(value)
    text = files.escaped(text)
    needs_quotes = text != text.strip() or any(mark in text for mark in f'{delimiter}"\r\n')
    return '"{}"'.format(text.replace('"', '""')) if needs_quotes else text


def _label_column(label_name: str, others: Collection[str]) -> str:
    return f"{label_name}_label" if label_name in others else label_name


def _table(delimiter: str, file: IO[bytes], blocks: Iterator[Block], label_name: str) -> None:
    """A header, then each row's name if it had one, its k numbers, and its label if it had one."""

    def write(name: object, middle: Iterable[str], label: object) -> None:
        before = [] if name is None else [_cell(name, delimiter)]
        after = [] if label is None else [_cell(label, delimiter)]
        file.write(f"{delimiter.join([*before, *middle, *after])}\n".encode())

    for at, (Y, labels, names) in enumerate(blocks):
        if not at:
            features = [f"z{j}" for j in range(Y.shape[1])]
            title = None if labels is None else _label_column(label_name, features)
            write(None if names is None else "", features, title)
        for i, row in enumerate(Y):
            name = None if names is None else names[i]
            write(name, row.astype(str), None if labels is None else labels[i])


def _parquet(file: IO[bytes], blocks: Iterator[Block], label_name: str) -> None:
    """The same columns. Labels keep their type, and those of a text file stay text."""
    arrow, parquet = (
        extras.require(name, "formats", "writing Parquet")
        for name in ("pyarrow", "pyarrow.parquet")
    )

    def table(block: Block) -> Any:
        columns = {} if block.names is None else {"name": block.names}
        columns |= {
            f"z{j}": column for j, column in enumerate(np.ascontiguousarray(block.samples.T))
        }
        if block.labels is not None:
            native = block.labels.astype(block.labels.dtype.newbyteorder("="))
            columns[_label_column(label_name, columns)] = native
        return arrow.table(columns)

    first = next(blocks)
    with parquet.ParquetWriter(file, table(first).schema, use_dictionary=False) as writer:
        for block in itertools.chain([first], blocks):
            writer.write_table(table(block).cast(writer.schema))


WRITERS: dict[str, Writer] = {
    ".npy": _npy,
    ".csv": functools.partial(_table, ","),
    ".tsv": functools.partial(_table, "\t"),
    ".parquet": _parquet,
}
