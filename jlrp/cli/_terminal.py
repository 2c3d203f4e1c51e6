"""Messages, tables and progress bars. Nothing that a user named is ever read as markup."""

import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def say(message: str) -> None:
    """A remark on stderr."""
    print(_printable(f"jlrp: {message}"), file=sys.stderr, flush=True)


def show(text: str) -> None:
    print(_printable(text))


def show_table(header: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> None:
    """The first `left` columns are aligned left. The table is never squeezed or cut."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for at, name in enumerate(header):
        table.add_column(name, justify="left" if at < left else "right")
    for row in rows:
        table.add_row(*map(_printable, row))
    Console(markup=False, emoji=False, highlight=False, width=1000).print(table)


@contextlib.contextmanager
def progress(unit: str) -> Iterator[Callable[[int, int], None]]:
    """A function of (done, total) that moves a bar, or in a log file prints each tenth."""
    console, tenth = Console(stderr=True), -1
    columns = TextColumn(unit), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, disable=not console.is_terminal) as bar:
        task = bar.add_task(unit, total=None)

        def advance(done: int, total: int) -> None:
            nonlocal tenth
            bar.update(task, completed=done, total=total)
            if not console.is_terminal and total and tenth < (tenth := 10 * done // total):
                say(f"{done:,} of {total:,} {unit}")

        yield advance
