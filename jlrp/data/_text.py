"""From bytes to lines, from lines to cells, and from a cell to a number."""

import codecs
import collections
import csv
import io
import itertools
import math
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CP1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}
DELIMITERS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
SAMPLE = 200  # rows from which the layout is judged

_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([, '’\u00a0\u202f])\d{3}(\1\d{3})*(\.\d*)?")
_SWAP = str.maketrans(".,", ",.")


class Row(NamedTuple):
    number: int  # of its last line in the file, from 1
    cells: list[str]


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    if head.count(0) > len(head) / 4:  # ASCII in UTF-16 is every other byte zero
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def _decode(name: str, content: bytes, encoding: str | None) -> tuple[str, str]:
    try:
        return content.decode(encoding or "utf-8"), (encoding or "utf-8").upper()
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise ValueError(f"{name} is not {encoding} text ({error}); give --encoding") from None
    # Numbers are ASCII in every code page. Going byte by byte also mends a file that mixes two.
    text = content.decode("utf-8", "surrogateescape").translate(_CP1252)
    return text, "not UTF-8, so read as cp1252 (if names look wrong, give --encoding)"


def decode(name: str, content: bytes, encoding: str | None) -> tuple[list[str], str]:
    """The lines, whatever their ends, and a note on the encoding."""
    text, note = _decode(name, content, encoding or _marked_encoding(content))
    return io.StringIO(text.lstrip("\ufeff").rstrip("\x1a"), newline=None).readlines(), note


def rows(name: str, lines: list[str], delimiter: str, skip: int = 0) -> Iterator[Row]:
    """The rows that hold anything, after the first `skip` lines."""
    source = itertools.islice(lines, skip, None)
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield Row(reader.line_num + skip, cells)
    except csv.Error as error:
        raise ValueError(
            f"{name}, row {reader.line_num + skip}: cannot split it into cells ({error}); "
            "check its quotes, or give --delimiter or --skip-rows"
        ) from None


def commonest(widths: Iterable[int]) -> int:
    """The most frequent width, and of several the widest."""
    counts = collections.Counter(widths)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def find_delimiter(name: str, lines: list[str], skip: int, given: str | None) -> str:
    """The first candidate that splits the later rows. Commas come late: they may be decimal."""
    if given is not None:
        given = {word: mark for mark, word in DELIMITERS.items()}.get(given, given)
        if len(given := given.replace("\\t", "\t")) != 1 or given in '"\r\n':
            raise ValueError(f"--delimiter must be one character, 'tab' or 'space', got {given!r}")
        return given
    for delimiter in DELIMITERS:
        try:
            sample = list(itertools.islice(rows(name, lines, delimiter, skip), SAMPLE))
        except ValueError:
            continue
        if commonest(len(row.cells) for row in sample[len(sample) // 2 :]) > 1:
            return delimiter
    return ","


def number(cell: str, decimal: str) -> float | None:
    """The finite value of a cell with the given decimal mark, or None."""
    text = cell.strip().replace("−", "-")
    text = text.translate(_SWAP) if decimal == "comma" else text
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    return value if _PLAIN.fullmatch(text) and math.isfinite(value := float(text)) else None


def is_number(cell: str) -> bool:
    return number(cell, "point") is not None or number(cell, "comma") is not None


def find_decimal(name: str, body: Iterable[Row], columns: list[int], delimiter: str) -> str:
    """The mark of the first cell that can be read one way only."""
    doubt = None
    for row in body:
        for at in columns:
            if at < len(row.cells) and ("." in (cell := row.cells[at]) or "," in cell):
                point, comma = number(cell, "point"), number(cell, "comma")
                if (point is None) != (comma is None):
                    return "point" if comma is None else "comma"
                # Only files with semicolons commonly put points between thousands.
                if point != comma and ("," in cell or delimiter == ";") and not doubt:
                    doubt = f"row {row.number}, column {at + 1}: {cell!r} is {point:g} or {comma:g}"
    if doubt:
        raise ValueError(f"{name}, {doubt}; say which with --decimal point or --decimal comma")
    return "point"
