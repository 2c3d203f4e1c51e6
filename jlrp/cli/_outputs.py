"""Writing projected rows as they come, with their names and labels."""

import csv
import functools
import io
import itertools
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np

from jlrp.base import cells, extras
from jlrp.data import Block

Writer = Callable[[IO[bytes], Iterator[Block], str], None]  # the last is the name of the labels


def _npy(file: IO[bytes], blocks: Iterator[Block], label_name: str) -> None:
    def header(n: int) -> None:  # NumPy pads it, so that n can grow in place
        about = {"descr": first.samples.dtype.str, "fortran_order": False}
        np.lib.format.write_array_header_1_0(file, about | {"shape": (n, first.samples.shape[1])})

    first, n = next(blocks), 0
    header(0)
    for block in itertools.chain([first], blocks):
        file.write(block.samples.tobytes())
        n += block.n
    file.seek(0)
    header(n)


def _as_text(value: object) -> str:
    text = np.format_float_positional(value, trim="-") if isinstance(value, float) else str(value)
    return cells.escaped(text)


def _table(delimiter: str, file: IO[bytes], blocks: Iterator[Block], label_name: str) -> None:
    """A header, then each row's name if it had one, its k numbers, and its label if it had one."""
    text = io.TextIOWrapper(file, "utf-8", newline="")  # type: ignore[type-var]
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    for at, (Y, *columns) in enumerate(blocks):
        labels, names = ([] if column is None else [column] for column in columns)
        if not at:
            features = [f"z{j}" for j in range(Y.shape[1])]
            writer.writerow([""] * len(names) + features + [_as_text(label_name)] * len(labels))
        for i, row in enumerate(Y):
            before, after = ([_as_text(column[i]) for column in side] for side in (names, labels))
            writer.writerow([*before, *row.astype(str), *after])
    text.detach()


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
            columns[f"{label_name}_label" if label_name in columns else label_name] = native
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
