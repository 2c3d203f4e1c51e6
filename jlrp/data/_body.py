"""The body of a table whose layout is known.

pandas reads each chunk. If it meets anything but plain numbers, the chunk is read again row by
row, which takes separators between thousands and names the cell that is wrong.
"""

import contextlib
import dataclasses
import io
import itertools
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pandas as pd

from jlrp._backend.threads import prefetch_map
from jlrp.data import _text
from jlrp.data._advice import looks_like_totals, refusal
from jlrp.data._dataset import ReadOptions
from jlrp.data._layout import Layout
from jlrp.data._stream import Block
from jlrp.data._text import Chunk, Row, tidy

_WIDE = 64  # columns
_NEWLINE = ord("\n")
# Before 3.1, pandas' own parser could be off in the last digit. Working in pieces, it could also
# drop the extra cells of a row that starts a piece.
_VERSION = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT = {} if _VERSION >= (3, 1) else {"float_precision": "round_trip", "low_memory": False}


def parsed(raw: bytes, delimiter: str, **how: object) -> pd.DataFrame | None:
    """Lines without a header, or None if pandas has any complaint."""
    if b"\0" in raw:  # it would end a cell there
        return None
    how = {"header": None, "na_filter": False, "low_memory": False, **how, **_EXACT}
    with contextlib.suppress(ValueError, OverflowError):
        return pd.read_csv(io.BytesIO(raw), sep=delimiter, **how)
    return None


def _numbers(table: pd.DataFrame | None) -> np.ndarray | None:
    if table is None or any(dtype.kind not in "iuf" for dtype in set(table.dtypes)):
        return None
    X = table.to_numpy(float)
    return X if np.isfinite(X).all() else None


def _only_numbers(raw: bytes, delimiter: str, point: str = ".") -> np.ndarray | None:
    """Twice as fast, since with no type to find pandas can work in pieces that stay in cache."""
    if any(letter in raw for letter in b'uUlL"'):  # it would take True and False for numbers
        return None
    how = {"dtype": float, "low_memory": True, "skipinitialspace": True}
    return _numbers(parsed(raw, delimiter, decimal=point, **how))


def _word(cell: str) -> str:
    """Its text, or nothing if its quotes take a CSV reader to undo."""
    inner = cell[1:-1] if cell[:1] == '"' == cell[-1:] else cell
    return "" if '"' in inner else tidy(inner)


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
    rows_after: Callable[[int], Iterator[Row]]  # a line, to the end of the table

    def _lists(self, cells: list[str]) -> np.ndarray | None:
        if not all(map(_text.is_list, cells)):
            return None
        lines = (" ".join(cell[1:-1].replace(",", " ").split()) for cell in cells)
        return _only_numbers("\n".join(lines).encode(), " ")

    def _as_one_column(self, raw: bytes, point: str) -> Block | None:
        """pandas takes far longer for a column than for a cell, so a wide table becomes one."""
        layout = self.layout
        mark = ord(self.delimiter)
        codes = np.frombuffer(raw, np.uint8)
        marks = codes == mark
        ends = [-1, *np.flatnonzero(codes == _NEWLINE).tolist(), len(raw)]
        lines = [(a + 1, b) for a, b in itertools.pairwise(ends) if b > a + 1]
        if any(np.count_nonzero(marks[a:b]) != layout.width - 1 for a, b in lines):
            return None
        column = codes + marks.view(np.uint8) * np.uint8((_NEWLINE - mark) % 256)
        first = [(a, raw.find(mark, a)) for a, _ in lines if layout.leading]
        last = [(raw.rfind(mark, a, b) + 1, b) for a, b in lines if layout.label is not None]
        for a, b in first + last:
            column[a:b] = _NEWLINE  # pandas skips blank lines
        names, labels = ([_word(raw[a:b].decode()) for a, b in spans] for spans in (first, last))
        X = _only_numbers(column.tobytes(), self.delimiter, point) if all(names + labels) else None
        if X is None or X.shape != (len(lines) * len(layout.features), 1):
            return None
        words = (np.array(cells, object) if cells else None for cells in (labels, names))
        return Block(X.reshape(len(lines), -1), *words)

    def _parse_numeric(self, raw: bytes, point: str) -> Block | None:
        """Tables that are all numbers, or wide with text only at the ends."""
        layout = self.layout
        at_ends = layout.leading <= 1 and layout.label in (None, layout.width - 1)
        wide = len(layout.features) >= _WIDE and not layout.dropped
        if wide and at_ends and self.delimiter.isascii():
            return self._as_one_column(raw, point)
        if len(layout.features) < layout.width or layout.listed is not None:
            return None
        X = _only_numbers(raw, self.delimiter, point)
        return Block(X) if X is not None and X.shape[1] == layout.width else None

    def _parse_with_pandas(self, chunk: Chunk, decimal: str) -> Block | None:
        layout = self.layout
        text = _text.mended(chunk.text, self.delimiter)
        raw = text.encode()
        point = "," if decimal == "comma" else "."
        if block := self._parse_numeric(raw, point):
            return block
        words = {layout.label, layout.listed, *layout.dropped, *range(layout.leading)} - {None}
        how = {"dtype": dict.fromkeys(words, object) or None, "skipinitialspace": True}
        table = parsed(raw, self.delimiter, decimal=point, **how)
        if table is None or table.shape[1] < layout.width:
            return None
        if (table.iloc[:, layout.width :] != "").any(axis=None):
            return None
        if layout.listed is None:
            X = _numbers(table.iloc[:, layout.features])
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
        layout = self.layout
        cells = row.cells + [""] * (self.layout.width - len(row.cells))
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

    def _check_unlabelled_footer(self, row: Row, X: list[np.ndarray]) -> None:
        """Totals have no label, so they would be refused before they are looked for."""
        assert self.layout.label is not None
        has_label = any(map(tidy, row.cells[self.layout.label :][:1]))
        if not has_label and next(self.rows_after(row.number), None) is None:
            count = (self.options.skip_footer or 0) + 1
            is_total = looks_like_totals(row.cells[0], X[-1], np.sum(X, axis=0), len(X))
            raise ValueError(
                f"{self.name}, row {row.number}, column {self.layout.label + 1}: the label is "
                f"empty; {'this row looks like totals, so' if is_total else 'mend it, or'} give "
                f"--skip-footer {count} to leave the row out"
            )

    def _parse_by_row(self, chunk: Chunk) -> Block | None:
        layout = self.layout
        title = ""
        X: list[np.ndarray] = []
        labels = []
        names = []
        for row in _text.rows(self.name, chunk, self.delimiter):
            self._check_quotes(row)
            if isinstance(parsed := self._row(row, len(X[0]) if X else None), int):
                later = list(itertools.islice(self.rows_after(row.number), 11))
                totals = bool(X) and looks_like_totals(title, X[-1], np.sum(X, axis=0), len(X))
                decimal = self.decimal or "point"
                raise refusal(self.name, row, parsed, later, totals, layout, self.options, decimal)
            X.append(parsed)
            title = row.cells[0]
            if layout.leading:
                names.append(tidy(row.cells[0]))
            if layout.label is not None:
                self._check_unlabelled_footer(row, X)
                labels.append(label_in(self.name, row, layout.label))
        columns = (np.array(column, object) if column else None for column in (labels, names))
        return Block(np.array(X), *columns) if X else None

    def _find_decimal(self, chunk: Chunk) -> str | None:
        layout = self.layout
        rows = _text.rows(self.name, chunk, self.delimiter)
        if layout.listed is not None:
            return None
        columns = layout.features + ([] if layout.label is None else [layout.label])
        return _text.find_decimal(self.name, rows, columns, self.delimiter, layout.label)

    def blocks(self, chunks: Iterable[Chunk]) -> Iterator[tuple[Chunk, Block]]:
        """Those with rows. Threads read ahead with the decimal mark as it is then known."""

        def attempt(chunk: Chunk) -> tuple[Chunk, str, Block | None]:
            assumed = self.decimal or "point"
            return chunk, assumed, self._parse_with_pandas(chunk, assumed)

        filled = (chunk for chunk in chunks if chunk.text and not chunk.text.isspace())
        for chunk, assumed, block in prefetch_map(attempt, filled):
            if self.decimal and self.decimal != assumed:
                block = self._parse_with_pandas(chunk, self.decimal)
            if block := self._with_decimal_settled(chunk, block):
                yield chunk, block

    def _with_decimal_settled(self, chunk: Chunk, block: Block | None) -> Block | None:
        if self.decimal is None and (block is None or _text.may_group_by_points(chunk.text)):
            self.decimal = self._find_decimal(chunk)
            if self.decimal == "comma":
                block = self._parse_with_pandas(chunk, self.decimal)
        block = block or self._parse_by_row(chunk)
        if self.decimal is None and block and "." in chunk.text and np.any(block.samples % 1):
            self.decimal = "point"
        return block


def label_in(name: str, row: Row, at: int) -> str:
    if at >= len(row.cells) or not (label := tidy(row.cells[at])):
        raise ValueError(f"{name}, row {row.number}, column {at + 1}: the label is empty; mend it")
    return label
