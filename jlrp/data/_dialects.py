"""Tables whose first lines say how to read them: word vectors, GCT, GEO's, and jlrp's own."""

import contextlib
import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from jlrp._core import files
from jlrp.data._columns import find_column
from jlrp.data._dataset import ReadOptions
from jlrp.data._source import Source
from jlrp.data._stream import Block, Stream, block_rows
from jlrp.data._table import Lines, read_table
from jlrp.data._text import is_number


def _counted(stream: Stream, n: int, d: int) -> Stream:
    """The same rows, refused unless they are as many as the header says."""

    def read() -> Iterator[Block]:
        count = 0
        for block in stream.read():
            count += block.n
            if block.samples.shape[1] != d:
                break
            yield block
        else:
            if count == n:
                return
        raise ValueError(
            f"{stream.name} is cut short or damaged: it does not hold the {n:,} rows of {d:,} "
            "numbers that its header claims"
        )

    return dataclasses.replace(stream, read=read)


def _named_rows(
    name: str, options: ReadOptions, skip: int, delimiter: str, header: bool
) -> ReadOptions:
    """The options that the format fixes. The user's may agree with them, but not differ."""
    fixed = {"delimiter": delimiter, "header": "yes" if header else "no", "row_names": "yes"}
    spelled = {"\t": "tab", "\\t": "tab", " ": "space"}
    for option, value in fixed.items():
        given = getattr(options, option)
        if given and spelled.get(given, given) != value:
            flag = option.replace("_", "-")
            raise ValueError(f"the format of {name} fixes --{flag} as {value}, not {given}")
    if options.skip_rows > skip:
        raise ValueError(f"the format of {name} fixes --skip-rows at {skip}")
    changes: dict[str, Any] = {"skip_rows": skip, "skip_footer": options.skip_footer or 0}
    changes.update(fixed)
    return dataclasses.replace(options, **changes)


def count_line(source: Source, options: ReadOptions) -> tuple[int, int] | None:
    """n and d, if the first line is those and the next is a word and d numbers."""
    lines = Lines(source, options.encoding, 0).head().lines()
    _, first = next(lines, (0, ""))
    _, second = next(lines, (0, ""))
    if not (counts := re.fullmatch(r"\s*(\d{1,12})[ \t]+(\d{1,9})\s*", first)):
        return None
    numbers = re.split(r"[ \t]+", second.strip(" \t"))[1:]
    fits = len(numbers) == int(counts[2]) > 1 and all(map(is_number, numbers[:50]))
    return (int(counts[1]), int(counts[2])) if fits and options.skip_rows <= 1 else None


def read_word_vectors(source: Source, options: ReadOptions) -> Stream:
    n, d = count_line(source, options) or (0, 0)
    first = next(Lines(source, options.encoding, 0).head().lines())[0]
    fixed = _named_rows(source.name, options, first, "space", header=False)
    n = n - (options.skip_footer or 0)
    d = d - len(options.drop) - bool(options.labels)
    return _counted(read_table(source, fixed), n, d)


def read_gct(source: Source, options: ReadOptions) -> Stream:
    lines = Lines(source, options.encoding, 0).head().lines()
    _ = next(lines)
    line, sizes = next(lines, (0, ""))
    if not re.fullmatch(r"\s*\d+(\s+\d+){1,3}\s*", sizes):
        raise ValueError(f"{source.name} is damaged: the second line of a GCT file gives its size")
    n, d, *extra = map(int, sizes.split())
    described, annotated = (*extra, 0)[:2] if extra else (1, 0)
    names = next(lines, (0, ""))[1].rstrip().split("\t")
    # Rows of annotations may stand between the names and the numbers, so columns go by number.
    dropped = {find_column(source.name, wanted, names, len(names)) for wanted in options.drop}
    dropped |= set(range(1, 1 + min(described, 10_000)))
    label = find_column(source.name, options.labels, names, len(names)) if options.labels else None
    numbered = dataclasses.replace(
        _named_rows(source.name, options, line, "tab", header=True),
        skip_rows=line + 1 + annotated,
        header="no",
        drop=tuple(f"number:{at + 1}" for at in sorted(dropped - {label})),
        labels=None if label is None else f"number:{label + 1}",
    )
    aside = {0, label, *dropped}
    d -= sum(at is not None and at > described for at in aside)
    rows = _counted(read_table(source, numbered), n - (options.skip_footer or 0), d)
    columns = tuple(name for at, name in enumerate(names) if at not in aside)
    label_name = rows.label_name if label is None else names[label]
    return dataclasses.replace(rows, columns=columns, label_name=label_name)


def read_series_matrix(source: Source, options: ReadOptions) -> Stream:
    fixed = _named_rows(source.name, options, options.skip_rows, "tab", header=True)
    return read_table(source, fixed, comment="!")


@contextlib.contextmanager
def _strict_rows(source: Source, delimiter: str) -> Iterator[Iterator[list[str]]]:
    with source.open() as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")  # type: ignore[type-var]
        yield csv.reader(text, delimiter=delimiter, strict=True)


def _projected_header(source: Source) -> tuple[list[str], str] | None:
    """The header and the delimiter, if they are as `jlrp project` writes them."""
    start = re.match(rb"([,\t]?)z0([,\t\n])", source.head)
    if not start:
        return None
    delimiter = (start[1] or start[2]).decode().replace("\n", ",")
    with contextlib.suppress(csv.Error, UnicodeError), _strict_rows(source, delimiter) as rows:
        header = next(rows)
        counted = header[bool(start[1]) : -1]
        if counted == [f"z{at}" for at in range(len(counted))]:
            return [files.unescaped(name) for name in header], delimiter
    return None


def _verbatim(source: Source, header: list[str], delimiter: str, labelled: bool) -> Iterator[Block]:
    """The rows of a table that jlrp wrote. Names and labels keep their spaces and line ends."""
    named = header[0] == ""
    numbers = slice(named, len(header) - labelled)
    with _strict_rows(source, delimiter) as rows:
        next(rows)
        while part := list(itertools.islice(rows, block_rows((0, 8 * len(header))))):
            X = np.array([row[numbers] for row in part], float)
            if not np.isfinite(X).all() or any(len(row) != len(header) for row in part):
                raise ValueError("the table has been changed")
            labels = np.array([row[-1] for row in part], object) if labelled else None
            names = np.array([row[0] for row in part], object) if named else None
            yield Block(X, labels, names)


def _unescaped(column: np.ndarray | None) -> np.ndarray | None:
    return None if column is None else np.array(list(map(files.unescaped, column)), object)


def read_any_table(source: Source, options: ReadOptions) -> Stream:
    """A table of text. One that jlrp wrote comes back with the text that went into it."""
    found = _projected_header(source)
    if found is None:
        return read_table(source, options)
    header, delimiter = found
    label = (
        find_column(source.name, options.labels, header, len(header)) if options.labels else None
    )
    options = dataclasses.replace(options, labels=None if label is None else f"number:{label + 1}")
    layout = (
        "drop",
        "array",
        "encoding",
        "delimiter",
        "decimal",
        "header",
        "row_names",
        "skip_rows",
        "skip_footer",
    )
    as_written = label in (None, len(header) - 1) and not any(
        getattr(options, name) for name in layout
    )
    if as_written:
        options = dataclasses.replace(options, delimiter=delimiter, header="yes", skip_footer=0)
    table = read_table(source, options)

    def blocks() -> Iterator[Block]:
        done = 0
        if as_written:
            with contextlib.suppress(ValueError, csv.Error):
                for block in _verbatim(source, header, delimiter, label is not None):
                    yield block
                    done += block.n
                return
        for block in table.read():  # which knows what to say about a table that someone changed
            if done < block.n:
                yield block.part(slice(done, None))
            done = max(done - block.n, 0)

    def read() -> Iterator[Block]:
        return (Block(X, _unescaped(labels), _unescaped(names)) for X, labels, names in blocks())

    return dataclasses.replace(table, read=read, label_name=files.unescaped(table.label_name))
