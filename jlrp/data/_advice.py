"""What to say about a cell that is no number. An option is named only if it fits the evidence."""

import re

import numpy as np

from jlrp.data._columns import is_id, spelled
from jlrp.data._dataset import ReadOptions
from jlrp.data._layout import UNNAMED, Layout
from jlrp.data._text import Row, is_missing, is_number, is_text, tidy

_FOOTER = 10  # rows at most
_TOTAL = re.compile(r"(grand )?totals?|sum|summe|mean|average", re.I)


def looks_like_totals(title: str, values: np.ndarray, sums: np.ndarray, n: int) -> bool:
    """For the last of n rows. `sums` are of them all."""
    adds_up = n > 3 and len(values) > 1 and values.all() and np.allclose(sums - values, values)
    return bool(adds_up or _TOTAL.fullmatch(tidy(title).rstrip(":")))


def _cell(row: Row, at: int) -> str:
    return tidy(row.cells[at]) if at < len(row.cells) else ""


def _is_foreign(row: Row, layout: Layout) -> bool:
    """Whether a row is words, such as units or a note, and not numbers with a flaw."""
    cells = [_cell(row, at) for at in layout.features[:50]]
    wordy = any(map(is_text, map(tidy, row.cells))) or (len(cells) > 1 and set(cells) == {"-"})
    return wordy and 2 * sum(map(is_number, cells)) < len(cells)


def _skip_advice(first: int, layout: Layout) -> str:
    """How to start at that row. The header goes too, so what it settled must be said again."""
    skip = f"--skip-rows {max(row.number for row in layout.body if row.number < first)}"
    names = layout.names or [""]
    unnamed = layout.leading if layout.names and UNNAMED.fullmatch(names[0]) else 0
    if unnamed == 1:
        skip += " --row-names yes"
    if layout.names and layout.label is not None:
        skip += f" --labels number:{layout.label + 1}"
    dropped = [*range(unnamed if unnamed > 1 else 0), *layout.dropped]
    if layout.names and dropped:
        skip += " --drop " + " ".join(f"number:{at + 1}" for at in dropped)
    advice = (
        f"if the data starts in row {first}, give {skip} --header no; if row {first} names the "
        f"columns, give {skip} --header yes"
    )
    if 0 in layout.features and is_id(names[0]):
        advice += f"; if {names[0]!r} is an index, add --row-names yes"
    return advice


def _row_advice(
    row: Row, rest: list[Row] | None, below_totals: bool, layout: Layout, options: ReadOptions
) -> str | None:
    """`rest` is the rows after this one, if they are few."""
    sound = [other.number for other in layout.body if not _is_foreign(other, layout)]
    if not _is_foreign(row, layout) or not sound:
        return None
    if row.number < sound[0]:
        return _skip_advice(sound[0], layout)
    if rest is not None and all(_is_foreign(other, layout) for other in rest):
        count = (options.skip_footer or 0) + len(rest) + 1
        if below_totals:  # which are not looked for once --skip-footer is given
            return (
                f"the row above looks like totals, so give --skip-footer {count + 1} if neither "
                f"is data, or --skip-footer {count} to keep that one"
            )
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
    below_totals: bool,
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
        rest = later if len(later) <= _FOOTER else None
        advice = _row_advice(row, rest, below_totals, layout, options) or ""
        advice = advice or (
            "mend the row" if at >= layout.width else _column_advice(cell, at, layout)
        )
    return ValueError(f"{name}, row {row.number}, {layout.column(at)}: {problem}; {advice}")
