"""What to say about a cell that is no number. An option is named only if it fits the evidence."""

from jlrp.data._columns import spelled
from jlrp.data._dataset import ReadOptions
from jlrp.data._layout import Layout
from jlrp.data._text import Row, is_missing, is_number, is_text, tidy

_FOOTER = 10  # rows at most


def _cell(row: Row, at: int) -> str:
    return tidy(row.cells[at]) if at < len(row.cells) else ""


def _is_foreign(row: Row, layout: Layout) -> bool:
    """Whether a row is words, such as units or a note, and not numbers with a flaw."""
    cells = [_cell(row, at) for at in layout.features[:50]]
    wordy = any(map(is_text, map(tidy, row.cells))) or (len(cells) > 1 and set(cells) == {"-"})
    return wordy and 2 * sum(map(is_number, cells)) < len(cells)


def _row_advice(
    row: Row, rest: list[Row] | None, layout: Layout, options: ReadOptions
) -> str | None:
    """`rest` is the rows after this one, if they are few."""
    sound = [other.number for other in layout.body if not _is_foreign(other, layout)]
    if not _is_foreign(row, layout) or not sound:
        return None
    if row.number < sound[0]:
        last = max(other.number for other in layout.body if other.number < sound[0])
        return f"if this row is not data, give --skip-rows {last}"
    if rest is not None and all(_is_foreign(other, layout) for other in rest):
        count = (options.skip_footer or 0) + len(rest) + 1
        return f"if this row is not data, give --skip-footer {count}"
    return "mend the row"


def _column_advice(cell: str, at: int, layout: Layout) -> str:
    def is_wordy(at: int) -> bool:
        top = layout.body[:20]
        return 2 * sum(is_number(_cell(row, at)) for row in top) < len(top)

    wordy = sorted({at, *filter(is_wordy, layout.features)})
    if len(wordy) == len(layout.features):
        if not is_wordy(at):
            return "mend it"
        return "no column holds numbers (if the cells are split wrongly, give --delimiter)"
    columns = " ".join(spelled(at, layout.names) for at in (*layout.dropped, *wordy))
    which = "the column" if len(wordy) == 1 else "such columns"
    fixes = [f"mend it, or leave {which} out with --drop {columns}"]
    if len(wordy) == 1 and is_text(cell) and at == 0:
        fixes.append("--row-names yes if it holds names")
    elif len(wordy) == 1 and is_wordy(at) and not is_missing(cell) and layout.label is None:
        fixes.append(f"--labels {spelled(at, layout.names)} if it holds labels")
    return "; ".join(fixes)


def refusal(
    name: str,
    row: Row,
    at: int,
    later: list[Row],
    layout: Layout,
    options: ReadOptions,
    decimal: str,
) -> ValueError:
    """`later` is the rows that follow, or at least 11 of them."""
    cell = _cell(row, at)
    problem = f"{cell[:40]!r} is not a finite number" if cell else "the cell is empty"
    if at >= layout.width:
        problem = f"the table has only {layout.width} columns"
    if at < layout.width and is_number(cell):
        advice = f"other cells made the decimal mark a {decimal} (--decimal); mend the odd ones"
    else:
        advice = _row_advice(row, later if len(later) <= _FOOTER else None, layout, options) or ""
        advice = advice or (
            "mend the row" if at >= layout.width else _column_advice(cell, at, layout)
        )
    return ValueError(f"{name}, row {row.number}, {layout.column(at)}: {problem}; {advice}")
