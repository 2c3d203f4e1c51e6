"""Messages, tables and progress bars. Nothing that a user named is ever read as markup."""

import contextlib
import functools
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

WIDTH = 100  # columns


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def shortened(text: str, most: int = 40) -> str:
    text = "".join(c if c.isprintable() else " " for c in text)
    return text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-most // 2 :]}"


def say(message: str) -> None:
    """A remark on stderr."""
    print(_printable(f"jlrp: {message}"), file=sys.stderr, flush=True)


def show(text: str) -> None:
    print(_printable(text))


def paragraph(text: str) -> str:
    return textwrap.fill(text, WIDTH, break_on_hyphens=False)


def show_paragraph(text: str) -> None:
    show(paragraph(text))


def _parts(widths: Sequence[int], keys: int) -> Iterator[list[int]]:
    """The numbers of the columns, in groups that fit. Each group repeats the first `keys`."""
    part = list(range(keys))
    for column in range(keys, len(widths)):
        if len(part) > keys and sum(widths[at] + 2 for at in part) + widths[column] > WIDTH:
            yield part
            part = list(range(keys))
        part.append(column)
    yield part


def show_table(
    header: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1, keys: int = 1
) -> None:
    """The first `left` columns are aligned left, and the first `keys` name a row.

    No number is ever cut. A table that is too wide is shown in parts, one below the other.
    """
    cells = [[_printable(cell) for cell in row] for row in rows]
    widths = [
        max(map(cell_len, "\n".join(column).split("\n")))
        for column in zip(header, *cells, strict=True)
    ]
    console = Console(markup=False, emoji=False, highlight=False, width=1000)
    for number, part in enumerate(_parts(widths, keys)):
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
        for at in part:
            table.add_column(header[at], justify="left" if at < left else "right")
        for row in cells:
            table.add_row(*(row[at] for at in part))
        console.line(int(number > 0))
        console.print(table)


Advance = Callable[[int, int], None]  # of (done, total); a total of 0 is not known
Shown = bool | Advance  # whether to show progress, or a user's own function to tell it to
_open: list[Progress] = []
_logs: list[set[str]] = []  # the causes of waiting that each open log has named


@contextlib.contextmanager
def _bar(console: Console, unit: str) -> Iterator[Advance]:
    """A terminal has room for one live display, so a step inside another adds a line to it."""
    with contextlib.ExitStack() as stack:
        if not _open:
            name = TextColumn("{task.description}", markup=False)
            columns = name, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
            _open.append(stack.enter_context(Progress(*columns, console=console)))
            stack.callback(_open.clear)
            task = _open[0].add_task(unit, total=None)
        else:
            stack.callback(_open[0].remove_task, task := _open[0].add_task(unit, total=None))
        yield lambda done, total: _open[0].update(task, completed=done, total=total or None)


def _redraw(unit: str, done: int, total: int) -> None:
    """A notebook's cell understands a carriage return, and needs no widget."""
    full = 30 * done // max(total, 1)
    line = f"\r{unit} {'━' * full}{'·' * (30 - full)} {done:,}/{total:,}"
    print(line, end="\n" * (done == total), file=sys.stderr, flush=True)


@contextlib.contextmanager
def progress(unit: str, shown: Shown = True) -> Iterator[Advance]:
    """A function of (done, total) that moves a bar, or in a log file prints each tenth."""
    console = Console(stderr=True)
    tenth = -1

    def log(done: int, total: int) -> None:
        nonlocal tenth
        if total and tenth < (tenth := 10 * done // total):
            say(f"{done:,} of {total:,} {unit}")
        elif not total and done and tenth < (tenth := done.bit_length()):  # then at each doubling
            say(f"{done:,} {unit}")

    if callable(shown):
        yield shown
    elif not shown:
        yield lambda done, total: None
    elif console.is_jupyter:
        yield functools.partial(_redraw, unit)
    elif console.is_terminal:
        with _bar(console, unit) as advance:
            yield advance
    else:
        _logs.append(set())
        try:
            yield log
        finally:
            _logs.pop()


@contextlib.contextmanager
def waiting(cause: str) -> Iterator[None]:
    """Say why the progress that is shown stands still. A log gets each cause once."""
    if _open:
        with _bar(_open[0].console, cause):
            yield
        return
    if _logs and cause not in _logs[0]:
        _logs[0].add(cause)
        say(cause)
    yield
