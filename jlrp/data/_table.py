"""Tables of text: CSV, TSV and their kin, a chunk at a time."""

import contextlib
import dataclasses
import itertools
import re
from collections.abc import Iterator

import numpy as np

from jlrp._core import checks
from jlrp.data import _text
from jlrp.data._advice import looks_like_totals
from jlrp.data._body import Body
from jlrp.data._columns import UNEVEN, check_index, feature_remarks
from jlrp.data._dataset import ReadOptions
from jlrp.data._labels import typed
from jlrp.data._layout import Layout, find_layout
from jlrp.data._source import Source
from jlrp.data._stream import Block, Stream
from jlrp.data._text import Chunk, Row

_HEAD = 2**21  # characters from which the layout is judged, unless they hold under three lines


@dataclasses.dataclass(frozen=True)
class Lines:
    """The lines of a file that belong to its table."""

    source: Source
    encoding: str | None
    skip: int
    comment: str | None = None

    def chunks(self, after: int = 0, size: int | None = None) -> Iterator[Chunk]:
        """None ends inside quotes, unless they are never closed."""
        held = None
        for chunk in _text.chunks(self.source, self.encoding, size):
            chunk = chunk.after(max(self.skip, after))
            if self.comment:
                chunk = chunk._replace(text=re.sub(rf"(?m)^{self.comment}.*", "", chunk.text))
            if held:
                chunk = Chunk(held.line, held.text + chunk.text)
                held = None
            if (cut := _open_quote(chunk.text)) is not None:
                held = Chunk(chunk.line + chunk.text.count("\n", 0, cut), chunk.text[cut:])
                chunk = chunk._replace(text=chunk.text[:cut])
            yield chunk
        if held:
            yield held

    def head(self) -> Chunk:
        line = 0
        text = ""
        with contextlib.closing(chunk for chunk in self.chunks(size=_HEAD)) as chunks:
            for chunk in chunks:
                line = line if text.strip() else chunk.line
                text = text + chunk.text if text.strip() else chunk.text
                lines = list(itertools.islice(Chunk(line, text).lines(), 3))
                if len(lines) == 3 and len(text) >= _HEAD / 2:
                    break
        return Chunk(line, text)


def _open_quote(text: str) -> int | None:
    """Where the last row starts, if a quoted cell of it runs on past the end of the text."""
    if '"' not in text or text.count('"') % 2 == 0:
        return None
    quotes = 0
    end = len(text)
    while end > 0 and len(text) - end < 2**20:
        start = text.rfind("\n", 0, end - 1) + 1
        if (quotes := quotes + text.count('"', start, end)) % 2:
            return start or None
        end = start
    return None


def _split_footer(chunk: Chunk, count: int, delimiter: str) -> tuple[Chunk, Chunk]:
    """The chunk without its last `count` rows, and those."""
    text = chunk.text
    end = len(chunk.text)
    blank = f' \t\n"{delimiter}'
    for _ in range(count):
        end = text.rfind("\n", 0, len(text[:end].rstrip(blank))) + 1
    return Chunk(chunk.line, text[:end]), Chunk(chunk.line + text.count("\n", 0, end), text[end:])


def _without_footer(chunks: Iterator[Chunk], count: int, delimiter: str) -> Iterator[Chunk]:
    held = None
    for chunk in chunks:
        if count:
            whole = Chunk(held.line, held.text + chunk.text) if held else chunk
            chunk, held = _split_footer(whole, count, delimiter)
        yield chunk


def _check_totals(name: str, last: Row, values: np.ndarray, sums: np.ndarray, n: int) -> None:
    """Refuse a last row that may be a summary of the others."""
    if looks_like_totals(last.cells[0], values, sums, n):
        raise ValueError(
            f"{name}, row {last.number}, column 1: this row looks like totals; give "
            "--skip-footer 1 to leave it out, or --skip-footer 0 to keep it"
        )


def _notes(layout: Layout, delimiter: str, raw: list[Row]) -> Iterator[str]:
    yield f"{_text.DELIMITERS.get(delimiter, repr(delimiter))}-separated"
    yield "a header" if layout.names else "no header"
    for row in layout.titles[:5]:
        yield f"set aside row {row.number} as a title ({' '.join(row.cells)[:40]!r})"
    if len(layout.titles) > 5:
        yield f"and so on to row {layout.titles[-1].number}"
    for at in range(layout.leading):
        yield f"set aside {layout.column(at)} as row names"
    for at in layout.dropped:
        yield f"dropped {layout.column(at)}"
    if layout.label is not None:
        yield f"labels from {layout.column(layout.label)}"
    if layout.listed is not None:
        yield f"only the lists in {layout.column(layout.listed)} are data"
    if delimiter != " " and len(raw[-1].cells) > layout.width:
        yield f"column {layout.width + 1} is empty, and is left out"
    yield from feature_remarks(layout.names or [], layout.features)


def delimited(lines: Lines, given: str | None) -> tuple[Lines, Chunk, str]:
    """The lines less Excel's `sep=` line, their head, and their delimiter."""
    head = lines.head()
    if head.line == 1 and (declared := re.match(r'"?sep=(.)"?(\n|$)', head.text)):
        lines = dataclasses.replace(lines, skip=1)
        head = head.after(1)
        given = given or declared[1]
    return lines, head, _text.find_delimiter(lines.source.name, head, given)


def read_table(source: Source, options: ReadOptions, comment: str | None = None) -> Stream:
    name = source.name
    skip = checks.size("skip_rows", options.skip_rows, low=0)
    footer = checks.size("skip_footer", options.skip_footer or 0, low=0)
    lines, head, delimiter = delimited(
        Lines(source, options.encoding, skip, comment), options.delimiter
    )
    if len(head.text) < _HEAD / 2:  # that is the whole file
        head = _split_footer(head, footer, delimiter)[0]
    layout = find_layout(name, raw := _text.sample(name, head, delimiter), delimiter, options)
    if not layout.features:
        undo = "; if its first column is data, give --row-names no" if layout.leading else ""
        raise ValueError(f"{name} has no column of numbers{undo}")

    def chunks(after: int) -> Iterator[Chunk]:
        return _without_footer(lines.chunks(after), footer, delimiter)

    def rows_after(line: int) -> Iterator[Row]:
        return (row for chunk in chunks(line) for row in _text.rows(name, chunk, delimiter))

    body = Body(name, layout, delimiter, options, options.decimal, rows_after)

    def read() -> Iterator[Block]:
        n = 0
        sums = np.zeros(())
        last = None
        d = None
        for chunk, block in body.blocks(chunks(layout.above)):
            X = block.samples
            if X.shape[1] != (d := d or X.shape[1]):
                raise ValueError(f"{name}, row {chunk.line}: {UNEVEN}")
            if not n and options.row_names is None and layout.features[0] == 0 != layout.listed:
                place = f"{name}, row {layout.body[0].number}, {layout.column(0)}"
                check_index(place, X, layout.names[0] if layout.names else None)
            with np.errstate(over="ignore", invalid="ignore"):
                n = n + len(X)
                sums = sums + np.einsum("ij->j", X)
                last = (chunk, X[-1])
            yield block
        if last and options.skip_footer is None:
            tail = _split_footer(last[0], 1, delimiter)[1]
            title = tail.text.strip().partition(delimiter)[0].strip('"')
            _check_totals(name, Row(tail.line, [title]), last[1], sums, n)

    def place(index: int) -> str:
        row = next(itertools.islice(rows_after(layout.above), index, None))
        return f"{name}, row {row.number}, column {(layout.label or 0) + 1}"

    with contextlib.suppress(ValueError):  # for the note; a doubt is raised when the rows are read
        body.decimal = body.decimal or _text.find_decimal(
            name, layout.body[:20], layout.features[:200], delimiter
        )
    notes = [_text.encoding_note(source, options.encoding), *_notes(layout, delimiter, raw)]
    notes += [f"decimal {body.decimal}"] if body.decimal else []
    notes += [f"set aside the last {footer} rows"] if footer else []
    names = layout.names
    named = tuple(names[at] for at in layout.features) if names else None
    return Stream(
        name,
        read,
        tuple(notes),
        columns=named if layout.listed is None else None,
        label_name=names[layout.label] if names and layout.label is not None else "label",
        typed=lambda labels: typed(labels, place, body.decimal, delimiter, options.label_type),
    )
