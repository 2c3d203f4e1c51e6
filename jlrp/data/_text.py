"""From bytes to chunks of whole lines, from lines to cells, and from a cell to a number."""

import codecs
import collections
import csv
import io
import itertools
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jlrp.data._source import Source
from jlrp.data._stream import BLOCK_BYTES

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CP1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}
DELIMITERS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
SAMPLE = 200  # rows from which the layout is judged
_FIXED_POINT = 1000  # cells like 1.234, with no whole number among them, that show a fixed format
_LONGEST = 2**26  # characters in a line
_UNDECODED = re.compile("[\udc80-\udcff]")
_MISSING = re.compile(r"|[-+]?(nan|inf|infinity)|n/?a|null|none|[-?.]|#[a-z/0]+[!?]?", re.I)
_LIST = re.compile(r"[\[({][-+\d\s.,eE]*\d[\s.,]*[\])}]")

_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([, '’\u00a0\u202f])\d{3}(\1\d{3})*(\.\d*)?")
_THREE_DECIMALS = re.compile(r"\.\d{3}(?!\d)")
_WHOLE = re.compile(r"\s*[-+−]?\d{1,3}\s*")
_QUOTE_IN_WORD = re.compile(r'(?m)^[^\n \t"]*".*')
_QUOTED_CELL = re.compile(r'"[^"]*+(?:""[^"]*+)*+"')
_SWAP = str.maketrans(".,", ",.")


class Row(NamedTuple):
    number: int  # of its last line in the file, from 1
    cells: list[str]


def marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    if head.count(0) > len(head) / 4:  # ASCII in UTF-16 is every other byte zero
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


class Chunk(NamedTuple):
    line: int  # the number of its first, from 1
    text: str

    def lines(self) -> Iterator[tuple[int, str]]:
        """Those that are not empty, with their numbers. Millions of empty ones cost no time."""
        number = self.line
        for match in re.finditer(r"\n*([^\n]*)", self.text):
            number += match.start(1) - match.start()
            if match[1]:
                yield number, match[1]

    def after(self, line: int) -> "Chunk":
        """What follows the line of that number."""
        count = max(0, min(line + 1 - self.line, len(self.text)))
        parts = self.text.split("\n", count) if count else [self.text]
        return Chunk(self.line + count, parts[-1] if len(parts) > count else "")


def encoding_note(source: Source, encoding: str | None) -> str:
    if encoding := encoding or marked_encoding(source.head):
        return encoding.upper()
    with source.open() as file:
        if not _UNDECODED.search(file.read(2**20).decode("utf-8", "surrogateescape")[: 2**20 // 4]):
            return "UTF-8"
    return "not UTF-8, so read as cp1252 (if names look wrong, give --encoding)"


def _line_ends(text: str) -> int:
    """Several times as fast as `str.count`."""
    return int(np.count_nonzero(np.frombuffer(text.encode(errors="replace"), np.uint8) == 10))


def chunks(source: Source, encoding: str | None, size: int | None = None) -> Iterator[Chunk]:
    """The text, whatever its line ends, in pieces that end with a line."""
    encoding = encoding or marked_encoding(source.head)
    line = 1
    try:
        with source.open() as file:
            errors = "strict" if encoding else "surrogateescape"
            reader = io.TextIOWrapper(file, encoding or "utf-8", errors)  # type: ignore[type-var]
            while text := reader.read(size or BLOCK_BYTES // 2):
                if len(rest := reader.readline(_LONGEST)) == _LONGEST:
                    raise ValueError(f"{source.name} has a line of over {_LONGEST:,} characters")
                text = (text.lstrip("\ufeff") if line == 1 else text) + rest
                if not text.isascii() and _UNDECODED.search(text):
                    # Numbers are ASCII in every code page. This also mends a file that mixes two.
                    text = text.translate(_CP1252)
                yield Chunk(line, text.rstrip("\x1a"))
                line += _line_ends(text)
    except (UnicodeError, LookupError) as error:
        cause = getattr(error, "reason", error)
        raise ValueError(
            f"{source.name} is not {encoding} text ({cause}); give --encoding"
        ) from None


def tidy(cell: str) -> str:
    return unicodedata.normalize("NFC", cell).strip().strip("\0")


def _quoted_word(line: str, delimiter: str) -> str:
    """Among word vectors a quote is a word like any other. Quote it, so that it stays one."""
    word, _, rest = line.partition(delimiter)
    if '"' not in word or '"' in rest or re.fullmatch(r'"([^"]|"")+"', word):
        return line
    numbers = all(map(is_number, rest.split()))
    return '"{}"{}{}'.format(word.replace('"', '""'), delimiter, rest) if rest and numbers else line


def mended(text: str, delimiter: str) -> str:
    """Text that a CSV reader splits as the file means it."""
    text = text.replace("\t", " ") if delimiter == " " else text
    if delimiter not in " \t" or '"' not in text:
        return text
    parts = []
    done = 0
    while line := _QUOTE_IN_WORD.search(text, done):
        quoted = _quoted_word(line[0], delimiter)
        parts += [text[done : line.start()], quoted]
        done = line.end()
        # A quoted cell may run on over several lines, whose first words are not words.
        if quoted == line[0] and (cell := _QUOTED_CELL.match(text, line.start())):
            parts.append(text[done : cell.end()])
            done = max(done, cell.end())
    return "".join([*parts, text[done:]])


def rows(name: str, chunk: Chunk, delimiter: str) -> Iterator[Row]:
    """The rows that hold anything."""
    number = chunk.line

    def lines() -> Iterator[str]:
        nonlocal number
        for number, line in Chunk(chunk.line, mended(chunk.text, delimiter)).lines():  # noqa: B007
            yield (line.rstrip(" ") if line.rstrip(" ").endswith('"') else line) + "\n"

    limit = csv.field_size_limit(_LONGEST)  # a cell may be a long list
    try:
        for cells in csv.reader(lines(), delimiter=delimiter, skipinitialspace=True, strict=True):
            if any(cell.strip() for cell in cells):
                yield Row(number, cells)
    except csv.Error as error:
        raise ValueError(
            f"{name}, row {number}: cannot split it into cells ({error}); check its quotes"
        ) from None
    finally:
        csv.field_size_limit(limit)


def commonest(widths: Iterable[int]) -> int:
    """The most frequent width, and of several the widest."""
    counts = collections.Counter(widths)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def sample(name: str, head: Chunk, delimiter: str) -> list[Row]:
    return list(itertools.islice(rows(name, head, delimiter), SAMPLE))


def _holds_several(cell: str) -> bool:
    words = cell.split()
    numeric = any(map(is_number, words)) and not any(map(is_text, words))
    return len(words) > 1 and numeric and not is_number(cell)


def find_delimiter(name: str, head: Chunk, given: str | None) -> str:
    """The first candidate that splits the later rows. Commas come late: they may be decimal."""
    if given is not None:
        given = {word: mark for mark, word in DELIMITERS.items()}.get(given, given)
        if len(given := given.replace("\\t", "\t")) != 1 or given in '"\r\n':
            raise ValueError(f"--delimiter must be one character, 'tab' or 'space', got {given!r}")
        return given
    for delimiter in (mark for mark in DELIMITERS if mark == " " or mark in head.text):
        try:
            rows = sample(name, head, delimiter)
        except ValueError:
            continue
        later = rows[len(rows) // 2 :]
        if commonest(len(row.cells) for row in later) > 1:
            spaced = delimiter == "\t" and all(
                any(map(_holds_several, row.cells[:9])) for row in later
            )
            return " " if spaced else delimiter
    return ","


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def is_list(cell: str) -> bool:
    """Such as [0.1, 0.2]. One number in round brackets is an accountant's negative."""
    return bool(_LIST.fullmatch(cell)) and not (cell[0] == "(" and is_number(cell[1:-1]))


def is_text(cell: str) -> bool:
    return not is_missing(cell) and not is_number(cell) and not is_list(cell)


def number(cell: str, decimal: str) -> float | None:
    """The finite value of a cell with the given decimal mark, or None."""
    text = cell.strip().replace("−", "-")
    text = text.translate(_SWAP) if decimal == "comma" else text
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    return value if _PLAIN.fullmatch(text) and math.isfinite(value := float(text)) else None


def is_number(cell: str) -> bool:
    return number(cell, "point") is not None or number(cell, "comma") is not None


def may_group_by_points(text: str) -> bool:
    return bool(_THREE_DECIMALS.search(text))


def find_decimal(
    name: str, body: Iterable[Row], columns: list[int], delimiter: str, label: int | None = None
) -> str | None:
    """The mark of the first cell that can be read one way only, if there is one.

    Otherwise 1,234 is in doubt. So is 1.234 between semicolons or among whole numbers, which a
    format of three decimals would not write. Between commas, they must be in its own column.
    """
    doubts: dict[int, str] = {}
    wholes = set()
    is_doubtful = delimiter == ";"
    count = 0
    for row in body:
        for at in columns:
            cell = row.cells[at] if at < len(row.cells) else ""
            if "." in cell or "," in cell:
                point = number(cell, "point")
                comma = number(cell, "comma")
                if (point is None) != (comma is None):
                    return "point" if comma is None else "comma"
                if point != comma:
                    place = f"row {row.number}, column {at + 1}"
                    doubts.setdefault(at, f"{place}: {cell!r} is {point:g} or {comma:g}")
                    is_doubtful = is_doubtful or "," in cell
                    count += 1
            elif at != label and at not in wholes and _WHOLE.fullmatch(cell):
                wholes.add(at)
        if count > _FIXED_POINT and not is_doubtful and not wholes:
            return None
    for at, doubt in doubts.items():
        if is_doubtful or at in wholes or (wholes and delimiter != ","):
            raise ValueError(f"{name}, {doubt}; say which with --decimal point or --decimal comma")
    return None
