"""A table that holds only labels, and perhaps the names of their rows."""

import numpy as np

from jlrp.data import _text
from jlrp.data._body import label_in
from jlrp.data._columns import find_column, spelled
from jlrp.data._dataset import ReadOptions
from jlrp.data._labels import Labels, typed
from jlrp.data._layout import count_titles, trimmed
from jlrp.data._source import Source
from jlrp.data._table import Lines, delimited
from jlrp.data._text import Row, is_number, is_text, tidy


def _rows(source: Source, options: ReadOptions) -> tuple[list[Row], str]:
    lines, _, delimiter = delimited(Lines(source, options.encoding, 0), None)
    if options.label_type == "line":
        all_lines = (line for chunk in lines.chunks() for line in chunk.lines())
        return [Row(number, [tidy(line)]) for number, line in all_lines if line.strip()], ","
    delimiter = "," if delimiter == " " and not options.labels else delimiter
    rows = (row for chunk in lines.chunks() for row in _text.rows(source.name, chunk, delimiter))
    return [Row(row.number, trimmed(row.cells)) for row in rows], delimiter


def _without_titles(rows: list[Row], n: int, wanted: str | None) -> list[Row]:
    if wanted and is_text(wanted):  # then the header is the first row that has this name
        for at, row in enumerate(rows[:20]):
            if tidy(wanted).casefold() in map(str.casefold, row.cells):
                return rows[at:]
    width = _text.commonest(len(row.cells) for row in rows)
    count = count_titles(rows[: _text.SAMPLE], width) if rows else 0
    # R leaves the column of row names out of its header, which then looks like a title.
    if count and len(rows[count - 1].cells) == width - 1 and len(rows) - count <= n:
        count -= 1
    return rows[count:]


def _name_column(body: list[Row], names: np.ndarray | None) -> int | None:
    """The column that has most of the data's row names, if one has any."""
    known = set(() if names is None else names)
    width = max((len(row.cells) for row in body), default=0)
    hits = [
        len(known.intersection(row.cells[at] for row in body if at < len(row.cells)))
        for at in range(width)
    ]
    return int(np.argmax(hits)) if width > 1 and max(hits) else None


def _check_count(name: str, body: list[Row], n: int) -> bool:
    """Whether the first row is a header, for labels that go by position: one row more than n is."""
    if len(body) not in (n, n + 1):
        raise ValueError(f"{name} has {len(body)} rows of labels, but the data has {n} rows")
    top, *lasts = (row.cells[-1] for row in body)
    # pandas names a column 0, and leaves the corner empty above an index.
    like_the_rest = top in lasts or (is_number(top) and all(map(is_number, lasts)))
    if len(body) > n and like_the_rest and top != "0" and body[0].cells[0]:
        raise ValueError(f"{name} has {n + 1} labels and no header, but the data has {n} rows")
    if (
        len(body) == n > 1
        and top not in lasts
        and not is_number(top)
        and len({top, *lasts}) <= n / 2
    ):
        raise ValueError(
            f"{name}, row {body[0].number}, column 1: {top!r} looks like a header, which "
            f"leaves {n - 1} labels for {n} rows; if it is a label, put a header above it"
        )
    return len(body) > n


def read_label_table(
    source: Source, n: int, names: np.ndarray | None, options: ReadOptions
) -> Labels:
    name = source.name
    rows, delimiter = _rows(source, options)
    body = _without_titles(rows, n, options.labels)
    key = None if options.pair_by == "position" else _name_column(body, names)
    if key is None or names is None:
        headed = _check_count(name, body, n)
    else:  # an index that only happens to share some numbers still has a label for each row
        headed = len(body) != n and not set(body[0].cells[key : key + 1]) & set(names)
    header = body.pop(0).cells if headed else None
    width = max(len(row.cells) for row in body)
    if header and len(header) == width - 1:  # R leaves the column of row names out
        header = ["", *header]
    if options.labels:
        at = find_column(name, options.labels, header, width)
    elif width == 1 or (width == 2 and (key == 0 or (header and not header[0]))):
        at = width - 1
    else:
        raise ValueError(
            f"{name} has {width} columns; name the one with the labels, as in --labels "
            f"{spelled(width - 1, header)}, or give --label-type line if each line is one label"
        )
    values = np.array([label_in(name, row, at) for row in body], object)
    firsts = {row.cells[0] for row in body}
    if key is None and len(firsts) == len(body) and all(map(is_text, firsts)):
        key = 0  # names that match none of the data's, which is worth a warning
    row_names = (
        None
        if key in (None, at)
        else np.array([row.cells[key:][:1] or [""] for row in body], object)[:, 0]
    )

    def place(index: int) -> str:
        return f"{name}, row {body[index].number}, column {at + 1}"

    title = header[at] if header and at < len(header) and header[at] else "label"
    return Labels(
        name,
        values,
        lambda _: typed(values, place, options.decimal, delimiter, options.label_type),
        row_names,
        title,
        _text.encoding_note(source, options.encoding),
    )
