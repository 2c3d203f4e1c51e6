"""The body of a table whose layout is known.

pandas reads each chunk. If it meets anything but plain numbers, the chunk is read again row by
row, which takes separators between thousands and names the cell that is wrong.
"""

import contextlib
import dataclasses
import io
import itertools
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from jlrp import hardware
from jlrp.data import _text
from jlrp.data._advice import refusal
from jlrp.data._dataset import ReadOptions
from jlrp.data._layout import Layout
from jlrp.data._stream import Block
from jlrp.data._text import Chunk, Row, tidy

_WIDE = 64  # columns
# Before 3.1, pandas' own parser could be off in the last digit.
_VERSION = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT = {} if _VERSION >= (3, 1) else {"float_precision": "round_trip"}


def parsed(text: str, delimiter: str, **how: object) -> pd.DataFrame | None:
    """Lines without a header, or None if pandas has any complaint."""
    if "\0" in text:  # it would end a cell there
        return None
    plain = {"header": None, "na_filter": False, "low_memory": False}
    with contextlib.suppress(ValueError, OverflowError):
        return pd.read_csv(io.BytesIO(text.encode()), sep=delimiter, **plain, **_EXACT, **how)
    return None


def _tidied(cells: np.ndarray, text: str) -> np.ndarray:
    clean = str.strip if text.isascii() else tidy
    return np.array(list(map(clean, cells)), object)


@dataclasses.dataclass
class Body:
    name: str
    layout: Layout
    delimiter: str
    options: ReadOptions
    decimal: str | None  # until a cell shows it

    def _lists(self, cells: list[str]) -> np.ndarray | None:
        if not all(map(_text.is_list, cells)):
            return None
        lines = (" ".join(cell[1:-1].replace(",", " ").split()) for cell in cells)
        return _numbers(parsed("\n".join(lines), " "))

    def _as_one_column(self, text: str, decimal: str) -> Block | None:
        """pandas takes far longer for a column than for a cell, so a wide table becomes one."""
        layout, mark = self.layout, self.delimiter
        lines, names, labels = list(filter(None, text.split("\n"))), None, None
        if '"' in text or any(line.count(mark) != layout.width - 1 for line in lines):
            return None
        if layout.leading:
            names = np.array([tidy(line[: line.find(mark)]) for line in lines], object)
            lines = [line.partition(mark)[2] for line in lines]
        if layout.label is not None:
            labels = np.array([tidy(line[line.rfind(mark) + 1 :]) for line in lines], object)
            lines = [line.rpartition(mark)[0] for line in lines]
        X = _numbers(parsed("\n".join(lines).replace(mark, "\n"), mark, decimal=decimal))
        if X is None or X.shape != (len(lines) * len(layout.features), 1):
            return None
        sound = all(column is None or all(column) for column in (labels, names))
        return Block(X.reshape(len(lines), -1), labels, names) if sound else None

    def _quickly(self, chunk: Chunk, decimal: str) -> Block | None:
        layout, text = self.layout, _text.mended(chunk.text, self.delimiter)
        point = "," if decimal == "comma" else "."
        plain = not layout.dropped and layout.label in (None, layout.width - 1)
        wide = plain and layout.leading <= 1 and len(layout.features) >= _WIDE
        if wide and (block := self._as_one_column(text, point)):
            return block
        words = {layout.label, layout.listed, *layout.dropped, *range(layout.leading)} - {None}
        how = {"dtype": dict.fromkeys(words, object) or None, "skipinitialspace": True}
        table = parsed(text, self.delimiter, decimal=point, **how)
        if table is None or table.shape[1] < layout.width:
            return None
        if (table.iloc[:, layout.width :] != "").any(axis=None):
            return None
        if layout.listed is None:
            whole = len(layout.features) == table.shape[1]
            X = _numbers(table if whole else table.iloc[:, layout.features])
        else:
            X = self._lists([cell.strip() for cell in table[layout.listed]])
        labels, names = (
            None if at is None else _tidied(table[at].to_numpy(), text)
            for at in (layout.label, 0 if layout.leading else None)
        )
        if X is None or (labels is not None and not all(labels)):
            return None
        # Quotes that swallowed rows leave line ends inside a cell.
        cells = ("".join(table[at]) for at in words - {layout.listed})
        swallowed = '"' in text and any("\n" in column for column in cells)
        return None if swallowed else Block(X, labels, names)

    def _check_quotes(self, row: Row) -> None:
        for at, cell in enumerate(row.cells):
            if "\n" in cell and at != self.layout.listed:
                parts = cell.partition("\n")[0].split(self.delimiter)
                if len(parts) >= self.layout.width - at > 1 and _text.is_number(parts[-1]):
                    raise ValueError(
                        f"{self.name}, row {row.number}, column {at + 1}: this cell has swallowed "
                        "other rows; check its quotes"
                    )

    def _row(self, row: Row, width: int | None) -> np.ndarray | int:
        """Its numbers, or the column that is wrong."""
        layout, cells = self.layout, row.cells + [""] * (self.layout.width - len(row.cells))
        if extra := [at for at in range(layout.width, len(cells)) if cells[at].strip()]:
            return extra[0]
        if layout.listed is not None:
            X = self._lists([tidy(cells[layout.listed])])
            if X is None or width not in (None, X.shape[1]):
                raise ValueError(
                    f"{self.name}, row {row.number}, {layout.column(layout.listed)}: this is not "
                    "a list of numbers as long as the others; mend it"
                )
            return X[0]
        numbers = [_text.number(cells[at], self.decimal or "point") for at in layout.features]
        return layout.features[numbers.index(None)] if None in numbers else np.array(numbers)

    def _slowly(self, chunk: Chunk) -> Block | None:
        layout, rows = self.layout, _text.rows(self.name, chunk, self.delimiter)
        X: list[np.ndarray] = []
        labels, names = [], []
        for row in rows:
            self._check_quotes(row)
            if isinstance(found := self._row(row, len(X[0]) if X else None), int):
                later, decimal = list(itertools.islice(rows, 11)), self.decimal or "point"
                raise refusal(self.name, row, found, later, layout, self.options, decimal)
            X.append(found)
            if layout.leading:
                names.append(tidy(row.cells[0]))
            if layout.label is not None:
                labels.append(label_in(self.name, row, layout.label))
        columns = (np.array(column, object) if column else None for column in (labels, names))
        return Block(np.array(X), *columns) if X else None

    def _find_decimal(self, chunk: Chunk) -> str | None:
        layout, rows = self.layout, _text.rows(self.name, chunk, self.delimiter)
        if layout.listed is not None:
            return None
        columns = layout.features + ([] if layout.label is None else [layout.label])
        return _text.find_decimal(self.name, rows, columns, self.delimiter)

    def blocks(self, chunks: Iterable[Chunk]) -> Iterator[tuple[Chunk, Block]]:
        """Those with rows. Threads read ahead with the decimal mark as it is then known."""

        def attempt(chunk: Chunk) -> tuple[Chunk, str, Block | None]:
            decimal = self.decimal or "point"
            return chunk, decimal, self._quickly(chunk, decimal)

        filled = (chunk for chunk in chunks if chunk.text and not chunk.text.isspace())
        for chunk, decimal, block in hardware.ahead(attempt, filled):
            if decimal != (self.decimal or "point"):
                block = attempt(chunk)[2]
            if block := self._settled(chunk, block):
                yield chunk, block

    def _settled(self, chunk: Chunk, block: Block | None) -> Block | None:
        # Only files with semicolons commonly put points between thousands.
        doubtful = self.decimal is None and self.delimiter == ";" and "." in chunk.text
        block = None if doubtful else block
        if block is None and self.decimal is None:
            self.decimal = self._find_decimal(chunk)
            if doubtful or self.decimal == "comma":
                block = self._quickly(chunk, self.decimal or "point")
        block = block or self._slowly(chunk)
        if self.decimal is None and block and "." in chunk.text and np.any(block.samples % 1):
            self.decimal = "point"
        return block


def _numbers(table: pd.DataFrame | None) -> np.ndarray | None:
    if table is None or any(dtype.kind not in "iuf" for dtype in set(table.dtypes)):
        return None
    X = table.to_numpy(float)
    return X if np.isfinite(X).all() else None


def label_in(name: str, row: Row, at: int) -> str:
    if at >= len(row.cells) or not (label := tidy(row.cells[at])):
        raise ValueError(f"{name}, row {row.number}, column {at + 1}: the label is empty; mend it")
    return label
