"""Which rows of a table are titles and header, and which columns are not data.

Where a row or a column could be data or not, the file is refused: a guess could misread it.
"""

import re
import unicodedata
from typing import NamedTuple

from jlrp.data._dataset import ReadOptions
from jlrp.data._text import Row, commonest, is_number

_MISSING = re.compile(r"|[-+]?(nan|inf|infinity)|n/?a|null|none|[-?.]|#[a-z/0]+[!?]?", re.I)
_INTEGER = re.compile(r"[-+]?\d+")
_UNNAMED = re.compile(r"|Unnamed: \d+(\.\d+)?")


class Layout(NamedTuple):
    titles: list[Row]
    names: list[str] | None
    first: int  # the row number at which the data starts
    width: int
    leading: int  # columns of row names or indices
    label: int | None
    dropped: list[int]

    @property
    def features(self) -> list[int]:
        aside = {self.label, *self.dropped}
        return [at for at in range(self.leading, self.width) if at not in aside]

    def column(self, at: int) -> str:
        named = self.names and at < len(self.names) and self.names[at]
        return f"column {at + 1}" + (f" ({named!r})" if named else "")


def tidy(cell: str) -> str:
    return unicodedata.normalize("NFC", cell).strip().strip("\0")


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def _is_text(cell: str) -> bool:
    return not is_missing(cell) and not is_number(cell)


def find_column(name: str, wanted: str, names: list[str] | None, width: int) -> int:
    """A column by its name, in any letter case if that is unique, or by its number from 1."""
    for fold in (str, str.casefold):
        found = [at for at, own in enumerate(names or ()) if fold(own) == fold(tidy(wanted))]
        if len(found) > 1:
            raise ValueError(f"{name} has {len(found)} columns named {wanted!r}; give a number")
        if found:
            return found[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= width:
        return int(wanted) - 1
    known = f"one of {', '.join(map(repr, names[:20]))}, or " if names else ""
    raise ValueError(f"{name} has no column {wanted!r}; give {known}a number from 1 to {width}")


def trimmed(cells: list[str]) -> list[str]:
    cells = [tidy(cell) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _count_titles(sample: list[Row], width: int) -> int:
    def filled(row: Row) -> list[str]:
        return [cell for cell in row.cells if cell]

    def is_header(row: Row) -> bool:
        return len(filled(row)) >= width - 1 and not any(map(is_number, row.cells))

    for at, row in enumerate(sample[:-1]):
        cells = filled(row)
        if not cells or not _is_text(cells[0]) or len(cells) >= width:
            return at
        # A short row that holds numbers, or is as wide as a header, is a title only above one.
        plainly = not any(map(is_number, cells)) and (len(cells) < width - 1 or len(row.cells) == 1)
        if not plainly and not any(map(is_header, sample[at + 1 : at + 20])):
            return at
    return len(sample) - 1


def _has_header(name: str, top: Row, body: list[Row], options: ReadOptions) -> bool:
    if options.header:
        return options.header == "yes"
    wanted = {tidy(c).casefold() for c in (options.labels or "", *options.drop) if _is_text(c)}
    if wanted & {cell.casefold() for cell in top.cells} or not any(map(is_number, top.cells)):
        return any(map(_is_text, top.cells))

    def below(at: int) -> list[str]:
        return [row.cells[at] for row in body[:20] if at < len(row.cells)]

    numeric = [at for at in range(len(top.cells)) if any(map(is_number, below(at)))]
    numbers = [at for at in numeric if is_number(top.cells[at])]
    words = [at for at in numeric if _is_text(top.cells[at])]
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
    if words or like_years or counting:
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
    while names and unnamed < len(names) - 1 and _UNNAMED.fullmatch(names[unnamed]):
        unnamed += 1
    firsts = [row.cells[0] for row in body if row.cells]
    return unnamed or int(not any(map(is_number, firsts)) and not all(map(_is_flaw, firsts)))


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
    later = len(raw) // 2
    width = commonest(len(row.cells) for row in raw[later:])
    width = max(len(row.cells) for row in sample[later:] if len(row.cells) <= width)
    count = _count_titles(sample, width)
    titles, (top, *body) = sample[:count], sample[count:]
    if delimiter == "," and not options.delimiter:
        _check_single_column(name, titles, [top, *body])
    names = None
    if _has_header(name, top, body, options):
        if not body:
            raise ValueError(f"{name} holds no data below its header in row {top.number}")
        names, width = top.cells, max(width, len(top.cells))
        if len(names) < width:
            names = _widened(name, top, body, width, options)
    else:
        body = [top, *body]
    label = find_column(name, options.labels, names, width) if options.labels else None
    dropped = [find_column(name, wanted, names, width) for wanted in options.drop]
    leading = _count_leading(names, body, options)
    leading = 0 if leading == 1 and 0 in (label, *dropped) else leading
    return Layout(titles, names, body[0].number, width, leading, label, dropped)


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
