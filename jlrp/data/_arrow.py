"""Parquet, Arrow and JSON Lines, through pyarrow."""

import contextlib
import io
import json
import re
from collections.abc import Iterator
from typing import Any

from jlrp.data._arrays import MOST_RATIO
from jlrp.data._dataset import ReadOptions
from jlrp.data._records import Batch, Table, pyarrow
from jlrp.data._source import Source
from jlrp.data._stream import block_rows
from jlrp.data._text import chunks


def parquet(source: Source, options: ReadOptions) -> Table:
    source.require_plain("a Parquet file")
    library, complaint = pyarrow(source, "pyarrow.parquet"), pyarrow(source).ArrowException

    @contextlib.contextmanager
    def opened() -> Iterator[Any]:
        # A buffer keeps a huge row group from being read whole.
        with (
            source.reading(complaint),
            library.ParquetFile(source.path, buffer_size=2**16, pre_buffer=False) as file,
        ):
            yield file

    with opened() as file:
        about, schema = file.metadata, file.schema_arrow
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
                found = map(reader.get_batch, range(reader.num_record_batches))
            else:
                found = arrow.ipc.open_stream(file)
            for batch in found:
                batch.validate(full=True)  # its offsets are trusted from here on
                yield batch

    schemas, n = [], 0
    for batch in batches(None):
        schemas, n = [batch.schema], n + len(batch)
    if not n:
        raise ValueError(f"{source.name} holds no data")
    return Table(batches, schemas[0], n)


def _kind(arrow: Any, value: object) -> Any:
    """A type that pyarrow would guess wrongly: text may look like a date, or a list start empty."""
    if isinstance(value, list) and value[:1] == [None]:
        return arrow.list_(arrow.float64())
    return arrow.string() if isinstance(value, str) else None


def json_lines(source: Source, options: ReadOptions) -> Table:
    arrow, reader = pyarrow(source), pyarrow(source, "pyarrow.json")

    def batches(columns: list[str] | None) -> Iterator[Batch]:
        for chunk in chunks(source, options.encoding):
            if not (text := chunk.text.strip()):
                continue
            if text.startswith("["):
                text = re.sub(r"(?m)^\s*(\[.*\])\s*$", r'{"row": \1}', text)
            with source.reading(
                arrow.ArrowException, json.JSONDecodeError, RecursionError, AttributeError
            ):
                first = json.loads(text.partition("\n")[0])
                kinds = {key: _kind(arrow, value) for key, value in first.items()}
                fixed = arrow.schema({key: kind for key, kind in kinds.items() if kind})
                content = text.encode()
                table = reader.read_json(
                    io.BytesIO(content),
                    reader.ReadOptions(block_size=len(content) + 1),
                    reader.ParseOptions(fixed),
                )
                table.validate(full=True)
            if absent := set(columns or ()) - set(table.column_names):
                raise ValueError(
                    f"{source.name}, row {chunk.line}: {min(absent)!r} is missing; mend it"
                )
            yield table.select(
                [*first, *(name for name in table.column_names if name not in first)]
            )

    with contextlib.closing(batch for batch in batches(None)) as found:
        if (first := next(found, None)) is None:
            raise ValueError(f"{source.name} holds no data")
    return Table(batches, first.schema, None)
