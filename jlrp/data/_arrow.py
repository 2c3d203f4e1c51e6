"""Parquet, Arrow and JSON Lines, as batches of Arrow records."""

import contextlib
import json
from collections.abc import Iterable, Iterator
from typing import Any

from jlrp.data._arrays import MOST_RATIO
from jlrp.data._dataset import ReadOptions
from jlrp.data._records import Batch, Table, pyarrow
from jlrp.data._source import Source
from jlrp.data._stream import block_rows
from jlrp.data._text import Chunk, chunks


def parquet(source: Source, options: ReadOptions) -> Table:
    source.require_plain("a Parquet file")
    library = pyarrow(source, "pyarrow.parquet")
    complaint = pyarrow(source).ArrowException

    @contextlib.contextmanager
    def opened() -> Iterator[Any]:
        # A buffer keeps a huge row group from being read whole.
        with (
            source.reading(complaint),
            library.ParquetFile(source.path, buffer_size=2**16, pre_buffer=False) as file,
        ):
            yield file

    with opened() as file:
        about = file.metadata
        schema = file.schema_arrow
        groups = [about.row_group(at) for at in range(about.num_row_groups)]
        values = sum(
            group.column(at).num_values for group in groups for at in range(group.num_columns)
        )
    source.check_expansion(values, MOST_RATIO)
    size = block_rows((0, values // max(about.num_rows, 1)))

    def batches(columns: list[str] | None) -> Iterator[Batch]:
        with opened() as file:
            for at in range(len(groups)):
                yield from file.iter_batches(size, [at], columns, use_threads=False)

    return Table(batches, schema, about.num_rows)


def ipc(source: Source, options: ReadOptions) -> Table:
    source.require_plain("an Arrow file")
    arrow = pyarrow(source)

    def batches(columns: list[str] | None) -> Iterator[Batch]:
        with source.reading(arrow.ArrowException), arrow.OSFile(str(source.path)) as file:
            if source.head.startswith(b"ARROW1"):
                reader = arrow.ipc.open_file(file)
                stream = map(reader.get_batch, range(reader.num_record_batches))
            else:
                stream = arrow.ipc.open_stream(file)
            for batch in stream:
                batch.validate(full=True)  # its offsets are trusted from here on
                yield batch

    schemas = []
    n = 0
    for batch in batches(None):
        schemas = [batch.schema]
        n = n + len(batch)
    if not n:
        raise ValueError(f"{source.name} holds no data")
    return Table(batches, schemas[0], n)


def _records(source: Source, chunk: Chunk) -> list[dict[str, Any]]:
    """Python's own parser keeps every integer whole, and survives any depth of nesting."""
    records = []
    for number, line in chunk.lines():
        if line.isspace():
            continue
        try:
            record = json.loads(line)
        except RecursionError:
            raise ValueError(f"{source.name}, line {number}: it is nested too deeply") from None
        except ValueError as error:
            cause = getattr(error, "msg", error)
            raise ValueError(
                f"{source.name} is cut short or damaged at line {number}: {cause}"
            ) from None
        records.append(record if isinstance(record, dict) else {"row": record})
    return records


def _is_plain(value: object, levels: int = 4) -> bool:
    """Whether a value starts like a number, a word, or a few levels of lists of those."""
    if isinstance(value, list):
        return levels > 0 and all(_is_plain(first, levels - 1) for first in value[:1])
    return not isinstance(value, dict)


def _column(arrow: Any, values: list[Any]) -> Any:
    """Values that share no Arrow type, such as ids beyond 64 bits, become their text."""
    if all(map(_is_plain, values)):
        with contextlib.suppress(arrow.ArrowException, OverflowError, UnicodeError):
            return arrow.array(values)
    texts = (value if isinstance(value, str | None) else json.dumps(value) for value in values)
    return arrow.array([text and text.encode(errors="replace").decode() for text in texts])


def json_lines(source: Source, options: ReadOptions) -> Table:
    arrow = pyarrow(source)

    def pieces() -> Iterator[list[dict[str, Any]]]:
        return filter(None, (_records(source, chunk) for chunk in chunks(source, options.encoding)))

    def table(records: list[dict[str, Any]], names: Iterable[str]) -> Batch:
        with source.reading(UnicodeError):
            return arrow.table(
                {name: _column(arrow, [r.get(name) for r in records]) for name in names}
            )

    def batches(columns: list[str] | None) -> Iterator[Batch]:
        return (table(records, columns or schema.names) for records in pieces())

    first = next(pieces(), None)
    if first is None:
        raise ValueError(f"{source.name} holds no data")
    # A field's first value gives its type, so that a later flaw is refused by its row.
    samples: dict[str, Any] = {}
    for record in first:
        for name, value in record.items():
            if samples.get(name) in (None, []):
                samples[name] = [0.0] if isinstance(value, list) and value[:1] == [None] else value
    schema = table([samples], samples).schema
    return Table(batches, schema, None)
