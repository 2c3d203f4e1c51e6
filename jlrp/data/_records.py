"""Arrow's batches of records as rows: a column of lists, or columns of numbers."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jlrp._core import extras
from jlrp.data._arrays import MOST_RATIO, as_labels
from jlrp.data._columns import UNEVEN, check_index, feature_remarks, find_column, is_id, spelled
from jlrp.data._dataset import ReadOptions
from jlrp.data._labels import Labels
from jlrp.data._source import Source
from jlrp.data._stream import Block, Stream
from jlrp.data._text import is_list, is_text

Batch = Any  # a RecordBatch or a Table
Batches = Callable[[list[str] | None], Iterator[Batch]]  # of the named columns, or of all


class Table(NamedTuple):
    batches: Batches
    schema: Any
    n: int | None


def pyarrow(source: Source, module: str = "pyarrow") -> Any:
    return extras.require(module, "formats", f"reading {source.name}")


def _depth(types: Any, kind: Any) -> int | None:
    """How many levels of list stand above numbers, or None if there are no numbers."""
    if types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        return None if (inner := _depth(types, kind.value_type)) is None else inner + 1
    if hasattr(kind, "storage_type"):
        return _depth(types, kind.storage_type)
    tests = types.is_integer, types.is_floating, types.is_boolean, types.is_decimal
    return 0 if any(test(kind) for test in tests) else None


def _named(name: str, wanted: str, every: list[str]) -> str:
    return every[find_column(name, wanted, every, len(every))]


def _index(schema: Any) -> list[str]:
    """The columns in which pandas has kept a frame's index."""
    return [c for c in (schema.pandas_metadata or {}).get("index_columns", ()) if c in schema.names]


def _listed(columns: Iterable[str]) -> str:
    return ", ".join(map(repr, columns))


class _Roles(NamedTuple):
    features: list[str]
    names: str | None
    label: str | None
    notes: list[str]


def _refuse_packed_vectors(name: str, table: Table, columns: list[str]) -> None:
    """A column that holds no numbers may still hold the data, which no advice should drop."""
    with contextlib.closing(batch for batch in table.batches(columns)) as batches:
        first = next(filter(len, batches), None)
    if first is None:
        return
    for column in columns:
        cell = first.column(column)[0].as_py()
        if isinstance(cell, dict) and {"type", "size", "indices", "values"} <= cell.keys():
            form, cure = "Spark's vectors", "with pyspark.ml.functions.vector_to_array"
        elif isinstance(cell, str) and is_list(cell.strip()):
            form, cure = "lists that are written as text", "with json.loads of each cell"
        else:
            continue
        raise ValueError(
            f"column {column!r} of {name} holds {form}; turn them into lists of numbers, {cure}, "
            "and save the file again"
        )


def _roles(source: Source, table: Table, options: ReadOptions) -> _Roles:
    name = source.name
    schema = table.schema
    every = schema.names
    if len(set(every)) < len(every):
        raise ValueError(f"{name} has two columns of one name; rename one")
    depths = {field.name: _depth(pyarrow(source).types, field.type) for field in schema}
    label, array = (
        wanted and _named(name, wanted, every) for wanted in (options.labels, options.array)
    )
    dropped = [_named(name, wanted, every) for wanted in options.drop]
    index = _index(schema)
    free = [c for c in every if c not in (label, *dropped, *index)]
    lists = [array] if array else [c for c in free if depths[c]]
    if len(lists) > 1:
        raise ValueError(
            f"which column of {name} is meant? Choose with --array from: {_listed(lists)}"
        )
    unnamed = free[1:] if options.row_names == "yes" and not index else free
    if unread := [c for c in lists or unnamed if depths[c] is None]:
        _refuse_packed_vectors(name, table, unread)
    if array and not depths[array]:
        raise ValueError(f"column {array!r} of {name} does not hold lists of numbers")
    if lists:
        named = [c for c in free if is_id(c) and not depths[c]]
    else:
        named = free[:1] if options.row_names or (free and depths[free[0]] is None) else []
    names = None if options.row_names == "no" else next(iter(index + named), None)
    if options.row_names == "yes" and names is None:
        raise ValueError(f"--row-names yes needs a column of {name} that is named like an id")
    features = lists or [c for c in free if c != names]
    if all(depths[c] is None for c in features):
        raise ValueError(f"{name} has no column of numbers, or of lists of numbers")
    if text := [c for c in features if depths[c] is None]:
        words = [spelled(every.index(c), every) for c in (*dropped, *text)]
        other = (
            f", or --labels {words[-1]} if it holds labels" if len(text) == 1 and not label else ""
        )
        raise ValueError(
            f"column {text[0]!r} of {name} holds no numbers; give --drop {' '.join(words)}{other}"
        )
    used = {*features, names, label}
    aside = _listed(c for c in every if c not in used)
    notes = [f"the lists in column {lists[0]!r}"] if lists else []
    notes += [
        f"{what} from column {c!r}" for what, c in (("row names", names), ("labels", label)) if c
    ]
    if not lists:
        places = {column: at for at, column in enumerate(every)}
        notes += feature_remarks(every, map(places.__getitem__, features))
    return _Roles(features, names, label, notes + [f"set aside {aside}"] * bool(aside))


def _values(source: Source, batch: Batch, column: str, done: int) -> np.ndarray:
    """A column as an array with a row for each of its rows."""
    arrow = pyarrow(source)
    values = batch.column(column)
    rows = batch.num_rows
    values = values.combine_chunks() if isinstance(values, arrow.ChunkedArray) else values
    depth = _depth(arrow.types, values.type)
    values = getattr(values, "storage", values)

    def refuse(flaws: np.ndarray, problem: str) -> None:
        if flaws.any():
            row = done + 1 + int(flaws.argmax()) * rows // len(flaws)
            raise ValueError(f"{source.name}, row {row}, column {column!r}: {problem}; mend it")

    for level in range((depth or 0) + 1):
        if values.null_count:
            refuse(values.is_null().to_numpy(zero_copy_only=False), "a value is missing")
        if level < (depth or 0):
            lengths = pyarrow(source, "pyarrow.compute").list_value_length(values).to_numpy()
            refuse(lengths != lengths[:1], UNEVEN)
            values = values.flatten()
    if depth is None:
        return as_labels(np.array(values.to_pylist(), object).reshape(rows)).astype(object)
    array = values.to_numpy(zero_copy_only=False)
    array = array.astype(float) if array.dtype == object else array  # decimals
    return array.reshape(rows, -1) if depth else array


def _features(source: Source, batch: Batch, column: str, done: int) -> np.ndarray:
    values = _values(source, batch, column, done)
    if values.dtype == object:  # JSON may turn to text after it began with numbers
        at = next((at for at, cell in enumerate(values) if is_text(cell)), 0)
        raise ValueError(
            f"{source.name}, row {done + at + 1}, column {column!r}: {values[at][:40]!r} is not "
            "like the numbers before it; mend it"
        )
    return values


def _row_names(source: Source, batch: Batch, column: str, done: int) -> np.ndarray:
    try:
        return _text(_values(source, batch, column, done))
    except ValueError as error:
        raise ValueError(
            f"{error}, or give --row-names no and --drop {column} if it does not name the rows"
        ) from None


def _text(names: np.ndarray) -> np.ndarray:
    return names.astype(str).astype(object)


def _typed(labels: np.ndarray) -> np.ndarray:
    return labels.astype(str) if labels.dtype == object else labels


def read_label_records(table: Table, source: Source, options: ReadOptions) -> Labels:
    every = table.schema.names
    index = _index(table.schema)
    others = [c for c in every if c not in index]
    if not options.labels and len(others) != 1:
        raise ValueError(
            f"{source.name} has {len(others)} columns; choose with --labels from: {_listed(others)}"
        )
    label = _named(source.name, options.labels, every) if options.labels else others[0]
    named = [c for c in (*index, *filter(is_id, others), others[0]) if c != label][:1]
    values, *names = (
        np.concatenate([_values(source, batch, c, 0) for batch in table.batches([c])])
        for c in (label, *named)
    )
    return Labels(source.name, values, _typed, _text(names[0]) if names else None, label)


def read_records(table: Table, source: Source, options: ReadOptions) -> Stream:
    batches, schema, n = table
    roles = _roles(source, table, options)
    name = source.name
    listed = _depth(pyarrow(source).types, schema.field(roles.features[0]).type)
    wanted = [*roles.features, *filter(None, (roles.names, roles.label))]

    def read() -> Iterator[Block]:
        done = 0
        size = 0
        d = None
        for batch in filter(len, batches(wanted)):
            columns = [_features(source, batch, column, done) for column in roles.features]
            X = columns[0] if listed else np.stack(columns, axis=1)
            if X.shape[1] != (d := d or X.shape[1]):
                raise ValueError(f"{name}, row {done + 1}: {UNEVEN}")
            if not done and not listed and not roles.names and options.row_names is None:
                check_index(f"{name}, column 1 ({roles.features[0]!r})", X, roles.features[0])
            labels = _values(source, batch, roles.label, done) if roles.label else None
            names = _row_names(source, batch, roles.names, done) if roles.names else None
            source.check_expansion(size := size + X.size, MOST_RATIO)
            # JSON's whole numbers may be followed by others, and the rows must have one dtype.
            yield Block(X.astype(float) if n is None else X, labels, names)
            done += len(X)

    columns = None if listed else tuple(roles.features)
    return Stream(name, read, tuple(roles.notes), n, columns, roles.label or "label", _typed)
