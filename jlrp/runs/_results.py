"""Measurements in memory, in a block file, and in results.csv."""

import csv
import io
import itertools
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jlrp import _compat
from jlrp._core import files

BLOCK_VERSION = 2
GridValue = None | bool | int | float | str
Point = tuple[tuple[str, GridValue], ...]  # a value for each parameter of the grid, by name


class Series(NamedTuple):
    family: str
    point: Point
    metric: str
    k: int

    def order(self) -> tuple[Any, ...]:
        """Numbers sort as numbers, even in a grid that mixes them with text."""
        point = [
            (0, value) if isinstance(value, int | float) else (1, str(value))
            for _, value in self.point
        ]
        return self.family, point, self.metric, self.k


class Column(NamedTuple):
    trials: np.ndarray
    values: np.ndarray  # one for each trial, or a row for each if the metric is an array


Results = dict[Series, Column]


def merge(parts: Iterable[Results]) -> Results:
    """Every trial once and in order, whatever the order of the parts."""
    pieces: dict[Series, list[Column]] = {}
    for part in parts:
        for series, column in part.items():
            pieces.setdefault(series, []).append(column)
    merged = {}
    for series in sorted(pieces, key=Series.order):
        trials, values = map(np.concatenate, zip(*pieces[series], strict=True))
        distinct, first = np.unique(trials, return_index=True)
        merged[series] = Column(distinct, values[first])
    return merged


def by_family_and_point(results: Results) -> dict[tuple[str, Point], Results]:
    groups: dict[tuple[str, Point], Results] = {}
    for series, column in results.items():
        groups.setdefault(series[:2], {})[series] = column
    return groups


def beyond(results: Results, others: Results) -> Results:
    """What the others hold and the results lack. Where both have a value, they must agree."""
    further = {}
    for series, (trials, values) in others.items():
        earlier = results.get(series, Column(trials[:0], values[:0]))
        is_new = ~np.isin(trials, earlier.trials)
        shared = earlier.values[np.isin(earlier.trials, trials)]
        if not np.array_equal(shared, values[~is_new], equal_nan=True):
            raise ValueError(f"its {series.metric!r} at k = {series.k} is not that of the blocks")
        if is_new.any():
            further[series] = Column(trials[is_new], values[is_new])
    return further


def finished_trials(results: Results) -> dict[tuple[str, Point, int], np.ndarray]:
    """Those of each family, point and k. A costly metric may be measured in only some of them."""
    finished: dict[tuple[str, Point, int], np.ndarray] = {}
    for (family, point, _, k), (trials, _) in results.items():
        if len(trials) > len(finished.get((family, point, k), ())):
            finished[family, point, k] = trials
    return finished


def count_not_finite(results: Results) -> tuple[int, int]:
    """How many values are NaN or infinite, and how many there are in all."""
    flags = [np.isfinite(column.values) for column in results.values()]
    return sum(int(np.sum(~finite)) for finite in flags), sum(finite.size for finite in flags)


def to_block(results: Results) -> bytes:
    index = [[*series, column.values.shape] for series, column in results.items()]
    buffer = io.BytesIO()
    np.savez(
        buffer,
        version=np.array(BLOCK_VERSION),
        index=np.frombuffer(json.dumps(index).encode(), np.uint8),
        trials=np.concatenate([column.trials for column in results.values()]),
        values=np.concatenate([column.values.ravel() for column in results.values()]),
    )
    return buffer.getvalue()


def _columns_of_block(arrays: dict[str, np.ndarray]) -> Iterator[tuple[Series, Column]]:
    trials = arrays["trials"]
    values = arrays["values"]
    for family, point, metric, k, shape in json.loads(arrays["index"].tobytes()):
        own_trials, trials = np.split(trials, shape[:1])
        own_values, values = np.split(values, [np.prod(shape)])
        yield (
            Series(family, tuple(map(tuple, point)), metric, k),
            Column(own_trials, own_values.reshape(shape)),
        )


def from_block(content: bytes, name: str) -> Results:
    arrays = files.read_archive(io.BytesIO(content), name)
    try:
        if arrays["version"] == BLOCK_VERSION:
            return dict(_columns_of_block(arrays))
        if arrays["version"] == 1:
            columns = _compat.version_1_block(arrays)
            return {
                Series(f, (), m, k): Column(trials, values) for f, m, k, trials, values in columns
            }
    except (KeyError, TypeError, IndexError, ValueError) as error:
        raise ValueError(f"{name} is damaged: {error!r}") from None
    raise ValueError(f"{name} has block format {arrays['version']}, not 1 to {BLOCK_VERSION}")


def _long_columns(by_k: dict[int, Column]) -> dict[str, np.ndarray]:
    """The values of one metric in order of trial, then of k, then of index."""
    parts = []
    for k, (trials, values) in by_k.items():
        width = values.size // len(trials)
        index = (
            np.tile(np.arange(width), len(trials)) if values.ndim > 1 else np.full(len(trials), -1)
        )
        parts.append((np.full(values.size, k), trials.repeat(width), index, values.ravel()))
    ks, trials, index, values = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(trials, kind="stable")
    return {"k": ks[order], "trial": trials[order], "index": index[order], "value": values[order]}


Group = tuple[str, Point, str]  # a family, a point and a metric


def _pieces(results: Results, rows: int) -> Iterator[tuple[Group, dict[str, np.ndarray]]]:
    for names, group in itertools.groupby(results, lambda series: series[:3]):
        whole = _long_columns({series.k: results[series] for series in group})
        for first in range(0, len(whole["k"]), rows):
            yield names, {name: column[first : first + rows] for name, column in whole.items()}


def _frame(pieces: list[tuple[Group, dict[str, np.ndarray]]], has_arrays: bool) -> pd.DataFrame:
    """The grid's columns hold its values as they are, of whatever types."""
    groups, parts = zip(*pieces, strict=True)
    families, points, metrics = zip(*groups, strict=True)
    long = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def repeated(values: Iterable[GridValue], dtype: type = object) -> pd.Series:
        each = np.array(list(values), object).repeat([len(part["k"]) for part in parts])
        return pd.Series(each, dtype=dtype)

    columns: dict[str, Any] = {"family": repeated(families, str), "k": long["k"]}
    for at, (name, _) in enumerate(points[0]):
        columns[name] = repeated(point[at][1] for point in points)
    columns |= {"trial": long["trial"], "metric": repeated(metrics, str)}
    if has_arrays:
        columns["index"] = pd.arrays.IntegerArray(long["index"], long["index"] < 0)
    return pd.DataFrame(columns | {"value": long["value"]})


def frames(results: Results, rows: int = 2**17) -> Iterator[pd.DataFrame]:
    """The rows of results.csv, a bounded number at a time."""
    has_arrays = any(column.values.ndim > 1 for column in results.values())
    waiting = []
    count = 0
    for piece in _pieces(results, rows):
        waiting.append(piece)
        count += len(piece[1]["k"])
        if count >= rows:
            yield _frame(waiting, has_arrays)
            waiting, count = [], 0
    if waiting:
        yield _frame(waiting, has_arrays)


def _natural(column: pd.Series) -> pd.Series:
    """A grid's column in the dtype of its values, unless that would change one."""
    typed = column.infer_objects()
    return typed if column.notna().all() and (typed.astype(object) == column).all() else column


def as_table(results: Results) -> pd.DataFrame:
    if not results:
        return pd.DataFrame(columns=["family", "k", "trial", "metric", "value"])
    table = pd.concat(list(frames(results)), ignore_index=True)
    for name, _ in next(iter(results)).point:
        table[name] = _natural(table[name])
    return table


def as_csv(table: pd.DataFrame, float_format: str | None, header: bool = True) -> str:
    """With names and text that no spreadsheet will run."""
    safe = table.copy(deep=False)
    quoting: Any = csv.QUOTE_MINIMAL
    for name in table.columns:
        if not pd.api.types.is_numeric_dtype(table[name]):
            texts = [text for text in table[name].unique() if isinstance(text, str)]
            risky = {text: files.escaped(text) for text in texts if files.escaped(text) != text}
            if any("\r" in text for text in texts):  # which the csv module would leave bare
                quoting = csv.QUOTE_ALL
            if risky:
                cells = [risky.get(cell, cell) for cell in table[name]]
                safe[name] = pd.Series(cells, table.index, object)
    how = {"index": False, "header": header, "float_format": float_format, "lineterminator": "\n"}
    return safe.rename(columns=files.escaped).to_csv(quoting=quoting, **how)


def csv_parts(results: Results) -> Iterator[bytes]:
    for at, frame in enumerate(frames(results)):
        digits = "%.9g" if frame["value"].dtype == np.float32 else None
        yield as_csv(frame, digits, header=not at).encode()


def grid_text(value: GridValue) -> str:
    """A grid's value as results.csv shows it."""
    return "" if value is None else files.escaped(str(value))


def _grid_value(text: str, values: Mapping[str, GridValue]) -> GridValue:
    # Earlier releases took 1 and 1.0 for one value, of which config.json has one spelling.
    return values[text] if text in values else float(text)


def _column_of(rows: pd.DataFrame) -> Column:
    trials = rows["trial"].astype(int)
    if "index" not in rows or (rows["index"] == "").all():
        return Column(trials.to_numpy(), rows["value"].to_numpy())
    wide = rows.assign(trial=trials, index=rows["index"].astype(int)).pivot(
        index="trial", columns="index", values="value"
    )
    whole = trials.value_counts().reindex(wide.index) == wide.shape[1]
    return Column(wide.index[whole].to_numpy(), wide[whole].to_numpy())


def read_csv(path: Path, dtype: type, grid: Mapping[str, Sequence[GridValue]]) -> Results:
    content = path.read_bytes()
    if not content.endswith(b"\n"):
        raise ValueError(f"{path} is cut short; remove its last line")
    try:
        table = pd.read_csv(io.BytesIO(content), dtype=str, keep_default_na=False).rename(
            columns=files.unescaped
        )
        # Python's own parser gives back the very number that was written.
        table["value"] = np.array([float(text or "nan") for text in table["value"]], dtype)
        spelt = {name: {grid_text(v): v for v in values} for name, values in grid.items()}
        results = {}
        for (family, metric, k, *texts), rows in table.groupby(["family", "metric", "k", *grid]):
            point = tuple(
                (name, _grid_value(text, spelt[name]))
                for name, text in zip(grid, texts, strict=True)
            )
            results[Series(files.unescaped(family), point, files.unescaped(metric), int(k))] = (
                _column_of(rows)
            )
        return merge([results])
    except (ValueError, KeyError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None
