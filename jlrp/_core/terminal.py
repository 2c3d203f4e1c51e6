"""Messages, tables and progress bars. Nothing that a user named is ever read as markup."""

import contextlib
import dataclasses
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from typing import Any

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
_remarks: list["_Remarks"] = []
_PATIENCE = 0.3  # seconds of waiting that need no remark
_LOG_PATIENCE = 5.0  # the same for a log that has one already, since it cannot take a line back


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


@dataclasses.dataclass
class _Remarks:
    """How an open log or notebook says what goes on."""

    say: Callable[[str], None]
    later_patience: float
    patience: float = _PATIENCE


class _NotebookLine:
    """A notebook's cell understands a carriage return, and needs no widget."""

    def __init__(self, unit: str) -> None:
        self._unit = unit
        self._bar = ""

    def advance(self, done: int, total: int) -> None:
        full = 30 * done // max(total, 1)
        self._bar = f"{self._unit} {'━' * full}{'·' * (30 - full)} {done:,}/{total:,}"
        self.remark("", end="\n" * (done == total))

    def remark(self, text: str, end: str = "") -> None:
        print(f"\r{self._bar} {text:<9}", end=end, file=sys.stderr, flush=True)


@contextlib.contextmanager
def _remarking(remark: Callable[[str], None], patience: float) -> Iterator[None]:
    _remarks.append(_Remarks(remark, patience))
    try:
        yield
    finally:
        _remarks.pop()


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
        line = _NotebookLine(unit)
        with _remarking(line.remark, _PATIENCE):
            yield line.advance
    elif console.is_terminal:
        with _bar(console, unit) as advance:
            yield advance
    else:
        with _remarking(say, _LOG_PATIENCE):
            yield log


def wait_for_compiler(compiled: futures.Future[Any]) -> None:
    """If that takes long, say so beside the progress that is shown, and say when it is over."""
    remarks = _remarks[0] if _remarks and not _open else None
    if futures.wait([compiled], remarks.patience if remarks else _PATIENCE).done:
        return
    if remarks:
        remarks.say("compiling")
    with _bar(_open[0].console, "compiling") if _open else contextlib.nullcontext():
        futures.wait([compiled])
    if remarks:
        remarks.say("computing")
        remarks.patience = remarks.later_patience
