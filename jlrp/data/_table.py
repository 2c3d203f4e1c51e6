"""Reading CSV and TSV. Rows are converted one by one, so that an error can name its cell."""

import contextlib
import itertools
import re
from collections.abc import Iterator

import numpy as np

from jlrp import hardware
from jlrp.base import checks
from jlrp.data import _text
from jlrp.data._dataset import Dataset, ReadOptions
from jlrp.data._layout import Layout, find_column, find_layout, is_missing, tidy, trimmed
from jlrp.data._text import Row

_INDEX = re.compile(r"(.*[ _])?(id|idx|index|name)|row|sample|no\.?|#", re.I)
_LABEL = re.compile(r"labels?|class|target", re.I)
_TOTAL = re.compile(r"(grand )?totals?|sum|summe|mean|average", re.I)


def _delimiter(name: str, lines: list[str], options: ReadOptions) -> tuple[str, int]:
    """The delimiter, and the lines to skip, counting Excel's `sep=` line."""
    skip = checks.size("skip_rows", options.skip_rows, low=0)
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\n?', lines[0])):
        return _text.find_delimiter(name, lines, 1, options.delimiter or declared[1]), max(skip, 1)
    return _text.find_delimiter(name, lines, skip, options.delimiter), skip


def _refuse(name: str, row: Row, at: int, layout: Layout, decimal: str) -> ValueError:
    cell = tidy(row.cells[at]) if at < len(row.cells) else ""
    fixes = [f"mend it, or leave the column out with --drop {at + 1}"]
    if _text.is_number(cell):
        fixes.append(f"the decimal mark was taken to be a {decimal} (--decimal)")
    elif not is_missing(cell):
        fixes.append("--row-names yes" if at == 0 else f"--labels {at + 1} if it holds labels")
    if row.number == layout.first:
        fixes.append("--skip-rows or --header yes if this row is not data")
    problem = f"{cell[:40]!r} is not a finite number" if cell else "the cell is empty"
    return ValueError(
        f"{name}, row {row.number}, {layout.column(at)}: {problem}; {'; '.join(fixes)}"
    )


def _values(name: str, row: Row, layout: Layout, features: list[int], decimal: str) -> np.ndarray:
    if extra := [at for at in range(layout.width, len(row.cells)) if row.cells[at].strip()]:
        raise ValueError(
            f"{name}, row {row.number}, column {extra[0] + 1}: the table has only {layout.width} "
            "columns; mend the row, or check --delimiter and --skip-rows"
        )
    padded = row.cells + [""] * (layout.width - len(row.cells))
    cells = [padded[at] for at in features]
    if decimal == "point" and "_" not in "".join(cells):  # Python would read 1_0 as 10
        with contextlib.suppress(ValueError):
            if np.isfinite(values := np.array(cells, float)).all():
                return values
    numbers = [_text.number(cell, decimal) for cell in cells]
    if None in numbers:
        raise _refuse(name, row, features[numbers.index(None)], layout, decimal)
    return np.array(numbers)


def _label(name: str, row: Row, at: int) -> str:
    if at >= len(row.cells) or not (label := tidy(row.cells[at])):
        raise ValueError(f"{name}, row {row.number}, column {at + 1}: the label is empty; mend it")
    return label


def _labels(name: str, found: list[tuple[int, str]], at: int, decimal: str) -> np.ndarray:
    """Numbers if all are numbers, and otherwise text, unless that would hide a broken number."""
    numbers = [_text.number(label, decimal) for _, label in found]
    if None not in numbers:
        return np.array(numbers)
    if numbers.count(None) < len(numbers) / 10 or all(
        is_missing(label) for (_, label), value in zip(found, numbers, strict=True) if value is None
    ):
        row, label = found[numbers.index(None)]
        raise ValueError(
            f"{name}, row {row}, column {at + 1}: the label {label!r} is not a number like the "
            "others; mend it"
        )
    return np.array([label for _, label in found])


def _check_index(name: str, X: np.ndarray, layout: Layout) -> None:
    """Refuse a first column that may be an index."""
    if layout.features[0] != 0 or X.shape[1] < 2:
        return
    counts = len(X) > 3 and X[0, 0] in (0, 1) and np.all(np.diff(X[:, 0]) == 1)
    if _INDEX.fullmatch(layout.names[0]) if layout.names else counts:
        raise ValueError(
            f"{name}, row {layout.first}, {layout.column(0)}: this column looks like an index; "
            "say whether it is with --row-names yes or --row-names no"
        )


def _check_totals(name: str, X: np.ndarray, last: Row) -> None:
    """Refuse a last row that may be a summary of the others."""
    adds_up = len(X) > 3 and X.shape[1] > 1 and X[-1].all() and np.allclose(X[:-1].sum(0), X[-1])
    if adds_up or _TOTAL.fullmatch(tidy(last.cells[0]).rstrip(":")):
        raise ValueError(
            f"{name}, row {last.number}, column 1: this row looks like totals; give "
            "--skip-footer 1 to leave it out, or --skip-footer 0 to keep it"
        )


def _notes(layout: Layout, delimiter: str, decimal: str) -> Iterator[str]:
    yield f"{_text.DELIMITERS.get(delimiter, repr(delimiter))}-separated"
    yield f"decimal {decimal}"
    yield "a header" if layout.names else "no header"
    for row in layout.titles:
        yield f"set aside row {row.number} as a title ({' '.join(row.cells)[:40]!r})"
    for at in range(layout.leading):
        yield f"set aside {layout.column(at)} as row names"
    for at in layout.dropped:
        yield f"dropped {layout.column(at)}"
    if layout.label is not None:
        yield f"labels from {layout.column(layout.label)}"
    for at in layout.features:
        if layout.names and _LABEL.fullmatch(layout.names[at]):
            yield f"{layout.column(at)} is read as a feature (--labels sets it aside)"


def read_table(name: str, lines: list[str], options: ReadOptions) -> Dataset:
    delimiter, skip = _delimiter(name, lines, options)
    footer = checks.size("skip_footer", options.skip_footer or 0, low=0)

    def rows(first: int = 0) -> Iterator[Row]:
        every, ahead = itertools.tee(_text.rows(name, lines, delimiter, skip))
        kept = zip(every, itertools.islice(ahead, footer, None), strict=False)
        return (row for row, _ in kept if row.number >= first)

    layout = find_layout(name, list(itertools.islice(rows(), _text.SAMPLE)), delimiter, options)
    if not (features := layout.features):
        raise ValueError(f"{name} has no column of numbers; check --delimiter")
    hardware.require_memory(8 * len(lines) * len(features), f"the numbers of {name}")
    numeric = features if layout.label is None else [*features, layout.label]
    decimal = options.decimal or _text.find_decimal(name, rows(layout.first), numeric, delimiter)
    X, names, labels = np.empty((len(lines), len(features))), [], []
    for at, row in enumerate(rows(layout.first)):
        X[at] = _values(name, row, layout, features, decimal)
        names.append(tidy(row.cells[0]))
        if layout.label is not None:
            labels.append((row.number, _label(name, row, layout.label)))
    X = X[: len(names)]
    if options.row_names is None:
        _check_index(name, X, layout)
    if options.skip_footer is None:
        _check_totals(name, X, row)
    return Dataset(
        name,
        X,
        None if layout.label is None else _labels(name, labels, layout.label, decimal),
        (
            *_notes(layout, delimiter, decimal),
            *[f"set aside the last {footer} rows"] * (footer > 0),
        ),
        np.array(names, object) if layout.leading else None,
        layout.names[layout.label] if layout.names and layout.label is not None else "label",
    )


def read_labels(name: str, lines: list[str], n: int, options: ReadOptions) -> np.ndarray:
    """n labels from a table of their own. One row more than n is a header."""
    delimiter, skip = _delimiter(name, lines, ReadOptions())
    raw = _text.rows(name, lines, "," if delimiter == " " else delimiter, skip)
    body = [Row(row.number, trimmed(row.cells)) for row in raw]
    if len(body) not in (n, n + 1):
        raise ValueError(f"{name} has {len(body)} rows of labels, but the data has {n} rows")
    names = body.pop(0).cells if len(body) > n else None
    lasts = [row.cells[-1] for row in body]
    if names and names[-1] in lasts and names[-1] != "0":  # pandas names a column 0
        raise ValueError(f"{name} has {n + 1} labels and no header, but the data has {n} rows")
    lone_word = lasts.count(lasts[0]) == 1 < n and not _text.is_number(lasts[0])
    if not names and lone_word and len(set(lasts)) <= n / 2:
        raise ValueError(
            f"{name}, row {body[0].number}, column 1: {lasts[0]!r} looks like a header, which "
            f"leaves {n - 1} labels for {n} rows; if it is a label, put a header above it"
        )
    width = max(len(row.cells) for row in body)
    if options.labels:
        at = find_column(name, options.labels, names, width)
    elif width == 1 or (width == 2 and names and not names[0]):
        at = width - 1
    else:
        raise ValueError(f"{name} has {width} columns; name the one with the labels with --labels")
    decimal = options.decimal or _text.find_decimal(name, body, [at], delimiter)
    return _labels(name, [(row.number, _label(name, row, at)) for row in body], at, decimal)
