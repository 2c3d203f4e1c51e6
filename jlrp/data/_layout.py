"""Which rows of a table are titles and header, and which columns are not data.

Where a row or a column could be data or not, the file is refused: a guess could misread it.
"""

import itertools
import re
from typing import NamedTuple

import numpy as np

from jlrp.data._columns import find_column, is_id
from jlrp.data._dataset import ReadOptions
from jlrp.data._text import Row, commonest, is_list, is_missing, is_number, is_text, number, tidy

_INTEGER = re.compile(r"[-+]?\d+")
UNNAMED = re.compile(r"|Unnamed: \d+(\.\d+)?")


class Layout(NamedTuple):
    titles: list[Row]
    names: list[str] | None
    above: int  # the line after which the data starts
    body: list[Row]  # its first rows
    width: int
    leading: int  # columns of row names or indices
    label: int | None
    dropped: list[int]
    listed: int | None  # the column whose cells are lists of numbers

    @property
    def features(self) -> list[int]:
        if self.listed is not None:
            return [self.listed]
        aside = {self.label, *self.dropped}
        return [at for at in range(self.leading, self.width) if at not in aside]

    def column(self, at: int) -> str:
        named = self.names and at < len(self.names) and self.names[at]
        return f"column {at + 1}" + (f" ({named!r})" if named else "")


def trimmed(cells: list[str]) -> list[str]:
    cells = [tidy(cell) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def count_titles(sample: list[Row], width: int) -> int:
    def filled(row: Row) -> list[str]:
        return [cell for cell in row.cells if cell]

    def is_header(row: Row) -> bool:
        return len(filled(row)) >= width - 1 and not any(map(is_number, row.cells))

    for at, row in enumerate(sample[:-1]):
        cells = filled(row)
        if cells[:1] == ["#"] and len(cells) != width:  # a comment, as numpy.savetxt writes them
            continue
        if not cells or not is_text(cells[0]) or len(cells) >= width:
            return at
        # A short row that holds numbers, or is as wide as a header, is a title only above one.
        plainly = not any(map(is_number, cells)) and (len(cells) < width - 1 or len(row.cells) == 1)
        if not plainly and not any(map(is_header, sample[at + 1 : at + 20])):
            return at
    return len(sample) - 1


def _is_an_axis(top: Row, body: list[Row], columns: list[int]) -> bool:
    """Whether a row runs in order and is unlike those below, like wavelengths or a count."""

    def values(row: Row) -> list[float | None]:
        cells = (row.cells[at] if at < len(row.cells) else "" for at in columns[:500])
        return [
            number(cell, "comma" if "," in cell and "." not in cell else "point") for cell in cells
        ]

    if len(columns) < 3 or not body:
        return False
    table = np.array([values(row) for row in (top, *body)], float)
    steps = np.diff(table, axis=1)
    rest = table[1:][np.isfinite(table[1:])]
    if not (np.all(steps[0] > 0) or np.all(steps[0] < 0)) or not len(rest):
        return False
    with np.errstate(over="ignore", invalid="ignore"):
        apart = max(table[0].min() - rest.max(), rest.min() - table[0].max()) > 2 * np.ptp(rest) > 0
        even = np.all(np.abs(steps - steps[:, :1]) < 0.02 * np.abs(steps[:, :1]), axis=1)
    ordered = np.all(steps > 0, axis=1) | np.all(steps < 0, axis=1)
    lone = len(columns) >= 4 and len(body) >= 3 and even[0] and even[1:].mean() < 0.25
    return bool(apart or lone or (len(columns) >= 12 and not ordered[1:].any()))


def _check_axes(name: str, rows: list[Row], columns: list[int]) -> None:
    """Refuse two or three leading rows that are all axes, such as wavenumbers and wavelengths."""
    for count in (3, 2):
        axes = rows[:count]
        rest = rows[count : count + 20]
        if all(_is_an_axis(row, rest, columns) for row in axes):
            ways = (
                f"if the data starts in row {below.number}, give --skip-rows {row.number} "
                "--header no"
                for row, below in reversed(list(itertools.pairwise([*axes, rest[0]])))
            )
            raise ValueError(
                f"{name}, rows {axes[0].number} to {axes[-1].number}: these run in order, unlike "
                f"the rows below, so they may be axes; {'; '.join(ways)}; if the data starts in "
                f"row {axes[0].number}, give --header no"
            )


def _are_names(cells: list[str]) -> bool:
    """Text. Among many words, a few may be numbers."""
    words = sum(not is_number(cell) and not _is_flaw(cell) and not is_list(cell) for cell in cells)
    return words > 0 and (not any(map(is_number, cells)) or words >= max(3, 0.75 * len(cells)))


def _has_header(name: str, top: Row, body: list[Row], options: ReadOptions) -> bool:
    if options.header:
        return options.header == "yes"
    wanted = {tidy(c).casefold() for c in (options.labels or "", *options.drop) if is_text(c)}
    if any(map(is_list, top.cells)):
        return False
    if wanted & {cell.casefold() for cell in top.cells} or not any(map(is_number, top.cells)):
        return any(map(is_text, top.cells))
    if not top.cells[0] and body and _are_names([row.cells[0] for row in body]):
        return True  # an empty corner

    def below(at: int) -> list[str]:
        return [row.cells[at] for row in body[:20] if at < len(row.cells)]

    aside = {wanted.removeprefix("number:") for wanted in (*options.drop, options.labels or "")}
    named = options.row_names == "yes" or _are_names([row.cells[0] for row in (top, *body)])
    kept = [at for at in range(named, len(top.cells)) if str(at + 1) not in aside]
    numeric = [at for at in kept if any(map(is_number, below(at)))]
    numbers = [at for at in numeric if is_number(top.cells[at])]
    words = [at for at in numeric if is_text(top.cells[at])]
    values = [top.cells[at] for at in numbers]
    decimals = [not _INTEGER.fullmatch(cell) for at in numbers for cell in below(at)]
    # pandas names columns 0, 1, 2, ... when they have no names.
    counting = len(values) > 1 and values == [str(at) for at in range(len(values))]
    if counting and (not top.cells[0] or (len(values) > 2 and all(decimals))):
        return True
    like_years = (
        len(body) > 2
        and len(set(values)) == len(values) > 1
        and all(map(_INTEGER.fullmatch, values))
        and all(decimals)
    )
    _check_axes(name, [top, *body], numbers)
    if words or like_years or counting or _is_an_axis(top, body[:20], numbers):
        at = (words or numbers)[0]
        raise ValueError(
            f"{name}, row {top.number}, column {at + 1}: {top.cells[at]!r} may be a column name or "
            "a cell of data; say which with --header yes or --header no"
        )
    return False


def _count_leading(names: list[str] | None, body: list[Row], options: ReadOptions) -> int:
    if options.row_names:
        return int(options.row_names == "yes")
    unnamed = 0
    while names and unnamed < len(names) - 1 and UNNAMED.fullmatch(names[unnamed]):
        unnamed += 1
    firsts = [row.cells[0] for row in body if row.cells]
    return unnamed or int(_are_names(firsts))


def _is_flaw(cell: str) -> bool:
    """Whether a cell is a number that went wrong, and not a name."""
    return bool(cell) and (is_missing(cell) or is_number(cell.strip("$€£%() ")))


def _check_single_column(name: str, titles: list[Row], sample: list[Row]) -> None:
    pairs = (re.fullmatch(r"[-+]?\d+,\d+", ",".join(row.cells)) for row in sample)
    if titles and all(pairs):
        raise ValueError(
            f"{name}, row {sample[0].number}, column 1: {','.join(sample[0].cells)!r} may be two "
            "numbers or one with a decimal comma; give --delimiter comma or --delimiter semicolon"
        )


def find_layout(name: str, raw: list[Row], delimiter: str, options: ReadOptions) -> Layout:
    """The layout of a table, from its first rows."""
    sample = [Row(row.number, trimmed(row.cells)) for row in raw]
    if not sample:
        raise ValueError(f"{name} holds no data")
    # A column of empty cells is a trailing separator; one that is only partly empty is data.
    comments = len(list(itertools.takewhile(lambda row: row.cells[:1] == ["#"], sample[:-1])))
    later = max(len(raw) // 2, comments)
    width = commonest(len(row.cells) for row in raw[later:])
    width = max(len(row.cells) for row in sample[later:] if len(row.cells) <= width)
    if comments:
        last = sample[comments - 1]  # the last of them names the columns, if it has a word for each
        if len(last.cells) == width + 1 and all(map(is_text, last.cells[1:])):
            sample[comments - 1] = Row(last.number, last.cells[1:])
    count = count_titles(sample, width)
    titles = sample[:count]
    top, *body = sample[count:]
    if delimiter == "," and not options.delimiter:
        _check_single_column(name, titles, [top, *body])
    names = None
    if _has_header(name, top, body, options):
        if not body:
            raise ValueError(f"{name} holds no data below its header in row {top.number}")
        names = top.cells
        width = max(width, len(top.cells))
        if len(names) < width:
            names = _widened(name, top, body, width, options)
    else:
        body = [top, *body]
    label = find_column(name, options.labels, names, width) if options.labels else None
    dropped = [find_column(name, wanted, names, width) for wanted in options.drop]
    leading = _count_leading(names, body, options)
    leading = 0 if leading == 1 and 0 in (label, *dropped) else leading
    lists = [
        at for at, cell in enumerate(body[0].cells) if is_list(cell) and at not in (label, *dropped)
    ]
    if options.array:
        chosen = find_column(name, options.array, names, width)
        if chosen not in lists:
            raise ValueError(f"--array names a column of lists, and {options.array!r} is not one")
        lists = [chosen]
    if len(lists) > 1:
        choices = ", ".join(repr(names[at]) if names else str(at + 1) for at in lists)
        raise ValueError(f"which column of {name} is meant? Choose with --array from: {choices}")
    if (
        lists
        and names
        and is_id(names[0])
        and options.row_names is None
        and 0 not in (label, *lists)
    ):
        leading = max(leading, 1)
    above = top.number if names is not None else titles[-1].number if titles else 0
    return Layout(
        titles, names, above, body, width, leading, label, dropped, next(iter(lists), None)
    )


def _widened(name: str, top: Row, body: list[Row], width: int, options: ReadOptions) -> list[str]:
    """R leaves the column of row names out of the header."""
    firsts = [row.cells[0] for row in body if row.cells]
    named = not any(map(is_number, firsts)) or firsts == [str(i + 1) for i in range(len(firsts))]
    if len(top.cells) == width - 1 and (options.row_names or "yes" * named) == "yes":
        return ["", *top.cells]
    if options.header == "yes":
        return top.cells + [""] * (width - len(top.cells))
    raise ValueError(
        f"{name}, row {top.number}, column {width}: {len(top.cells)} names stand above {width} "
        f"columns; give --skip-rows {top.number} if this is a title, --row-names yes if the first "
        "column has no name, or --header yes if the last have none"
    )
