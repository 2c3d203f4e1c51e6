"""Tables whose first lines say how to read them: word vectors, GCT and GEO's series matrices."""

import dataclasses
import re
from collections.abc import Iterator

from jlrp.data._dataset import ReadOptions
from jlrp.data._source import Source
from jlrp.data._stream import Block, Stream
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


def _named_rows(options: ReadOptions, skip: int, delimiter: str, header: bool) -> ReadOptions:
    return dataclasses.replace(
        options,
        skip_rows=skip,
        skip_footer=options.skip_footer or 0,
        delimiter=delimiter,
        header="yes" if header else "no",
        row_names="yes",
    )


def count_line(source: Source, options: ReadOptions) -> tuple[int, int] | None:
    """n and d, if the first line is those and the next is a word and d numbers."""
    lines = Lines(source, options.encoding, 0).head().lines()
    (_, first), (_, second) = next(lines, (0, "")), next(lines, (0, ""))
    if not (found := re.fullmatch(r"\s*(\d{1,12})[ \t]+(\d{1,9})\s*", first)):
        return None
    numbers = re.split(r"[ \t]+", second.strip(" \t"))[1:]
    fits = len(numbers) == int(found[2]) > 1 and all(map(is_number, numbers[:50]))
    return (int(found[1]), int(found[2])) if fits and options.skip_rows <= 1 else None


def read_word_vectors(source: Source, options: ReadOptions) -> Stream:
    n, d = count_line(source, options) or (0, 0)
    first = next(Lines(source, options.encoding, 0).head().lines())[0]
    fixed = _named_rows(options, first, "space", header=False)
    n, d = n - (options.skip_footer or 0), d - len(options.drop) - bool(options.labels)
    return _counted(read_table(source, fixed), n, d)


def read_gct(source: Source, options: ReadOptions) -> Stream:
    lines = Lines(source, options.encoding, 0).head().lines()
    _, (line, sizes) = next(lines), next(lines, (0, ""))
    if not re.fullmatch(r"\s*\d+(\s+\d+){1,3}\s*", sizes):
        raise ValueError(f"{source.name} is damaged: the second line of a GCT file gives its size")
    n, d, *extra = map(int, sizes.split())
    described, annotated = (*extra, 0)[:2] if extra else (1, 0)
    drop = tuple(f"number:{at}" for at in range(2, 2 + min(described, 10_000)))
    # Rows of annotations stand between the names of the columns and the numbers.
    skip, own = (
        line + annotated + bool(annotated),
        ReadOptions(encoding=options.encoding, drop=drop),
    )
    fixed = _named_rows(own, skip, "tab", header=not annotated)
    names = tuple(next(lines, (0, ""))[1].rstrip().split("\t")[1 + described :])
    return dataclasses.replace(_counted(read_table(source, fixed), n, d), columns=names)


def read_series_matrix(source: Source, options: ReadOptions) -> Stream:
    return read_table(source, _named_rows(options, 0, "tab", header=True), comment="!")
