"""How a run's table divides into panels."""

import itertools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import pandas as pd

from jlrp._core.tables import determine, is_level, swept

_NOT_PARAMETERS = ("family", "trial", "metric", "value")
_MOST_ENTRIES = 6  # of an array, if each gets a panel
_MOST_COLUMNS = 3
_MOST_VALUES = 100  # of a column that the user added, if each gets a panel


class Panel(NamedTuple):
    metric: str
    fixed: dict[str, Any]  # the value of each parameter that has only one here
    x: str
    rows: pd.DataFrame
    levels: pd.DataFrame  # the rows of families that stand beside every k


def _is_text(column: pd.Series) -> bool:
    return not pd.api.types.is_numeric_dtype(column)


def _dividing(rows: pd.DataFrame, drawn: Sequence[str], others: Sequence[str]) -> list[str]:
    """The other columns whose values must stand in panels of their own."""
    # What a run swept is independent. If k seems to determine some of it, the table is ragged.
    varied = swept(rows)
    is_derived = any(name not in varied for name in drawn)
    columns = [name for name in others if name in varied and not is_derived]
    # Of two columns that determine each other, the coarser makes the panels.
    for name in sorted(others, key=lambda name: rows[name].nunique(dropna=False)):
        # A number such as a map's size may go with the family. A tag such as a data set's may not.
        known = [*drawn, *columns] if _is_text(rows[name]) else ["family", *drawn, *columns]
        if name in columns or determine(rows, known, name):
            continue
        if name not in varied and (count := rows[name].nunique()) > _MOST_VALUES:
            raise ValueError(
                f"the column {name!r} would make a panel for each of its {count:,} values; "
                "drop it from the table, or name it as x or lines"
            )
        columns.append(name)
    return [name for name in others if name in columns]


def _doubts(rows: pd.DataFrame, drawn: Sequence[str], others: Sequence[str]) -> Iterator[str]:
    """Signs that the lines of a panel join rows which do not belong together."""
    x, *lines = drawn
    if "trial" in rows and rows.duplicated(list({"family", "trial", *drawn})).any():
        yield (
            "the table has the same trial of a point twice, and the figure pools them; if it joins "
            "several runs, add a column that names each"
        )
    for _, line in rows.groupby(["family", *lines], dropna=False, observed=True):
        varying = [name for name in others if line[name].nunique(dropna=False) > 1]
        varied = [name for name in varying if name in swept(rows)]
        added = [name for name in varying if name not in varied or _is_text(line[name])]
        tags = [name for name in added if not determine(line, [name], x)]
        if mixed := (varied if len(varied) > 1 else tags):
            yield (
                f"one line joins several values of {' and '.join(mixed)}, since {x} determines "
                "them; name such a column as lines to keep its values apart"
            )


def _check_axis(rows: pd.DataFrame, x: str) -> None:
    if x in (*swept(rows), "trial") or "trial" not in rows or rows["trial"].nunique() < 2:
        return
    if determine(rows, ["family", x], "trial") and not determine(rows, ["family", "k"], "trial"):
        raise ValueError(
            f"{x} differs from trial to trial, so it cannot be the axis; "
            "give all the trials of a point one value, such as their median"
        )


def follows_index(rows: pd.DataFrame, name: Any) -> bool:
    """Whether a column tells the entries of one array apart, as a step of training does."""
    if "index" not in rows or name == "index":
        return name == "index"
    cell = {"family", "k", "trial", "metric", *swept(rows)}.intersection(rows.columns) - {"index"}
    return determine(rows, [*cell, "index"], name) and not determine(rows, list(cell), name)


def follows_k(rows: pd.DataFrame, name: str) -> bool:
    """Whether a column only says the k in another way, as a size in bytes does."""
    is_size = name not in swept(rows) and not _is_text(rows[name])
    return name == "k" or (is_size and determine(rows, ["family", "k"], name))


def _beside(levels: pd.DataFrame, fixed: dict[str, Any], whole: pd.DataFrame) -> pd.DataFrame:
    """Those of the levels that have a panel's settings, whatever its k."""
    for name, value in fixed.items():
        if not follows_k(whole, name):
            levels = levels[levels[name].isna() if pd.isna(value) else levels[name] == value]
    return levels


def _metric_panels(metric: str, whole: pd.DataFrame, x: str, lines: str | None) -> Iterator[Panel]:
    is_array = "index" in whole and whole["index"].notna().any()
    if not is_array:
        whole = whole.drop(columns="index", errors="ignore")
    stands_beside = is_level(whole) & ~is_level(whole).all()
    rows, levels = whole[~stands_beside], whole[stands_beside]
    along = x if x in rows else "k"
    is_long = is_array and rows["index"].nunique() > _MOST_ENTRIES
    if is_long and not any(follows_index(rows, name) for name in (along, lines) if name in rows):
        # A long array is itself the curve, at the last value of x.
        rows = rows[rows[along] == rows[along].iloc[-1]]
        along = "index"
    _check_axis(rows, along)
    drawn = [along, lines] if lines and lines in rows else [along]
    others = [name for name in rows.columns if name not in (*_NOT_PARAMETERS, *drawn)]
    dividing = _dividing(rows, drawn, others)
    parts = [rows]
    if dividing:
        groups = rows.groupby(dividing, dropna=False, sort=False, observed=True)
        parts = [part for _, part in groups]
    constant = [
        name for name in others if all(part[name].nunique(dropna=False) == 1 for part in parts)
    ]
    for doubt in {doubt for part in parts for doubt in _doubts(part, drawn, others)}:
        warnings.warn(doubt, stacklevel=2)
    for part in parts:
        fixed = {name: part[name].iloc[0] for name in constant}
        yield Panel(metric, fixed, along, part, _beside(levels, fixed, whole))


def divide(table: pd.DataFrame, x: str, lines: str | None) -> list[Panel]:
    return [
        panel
        for metric, rows in table.reset_index(drop=True).groupby("metric", observed=True)
        for panel in _metric_panels(str(metric), rows, x, lines)
    ]


def columns_for(panels: Sequence[Panel]) -> int:
    """Each metric gets a row of its own if all have as many panels, and those fit side by side."""
    groups = itertools.groupby(panels, lambda panel: panel.metric)
    counts = {len(list(group)) for _, group in groups}
    if len(counts) == 1 and 1 < max(counts) <= _MOST_COLUMNS + 1:
        return max(counts)
    rows = -(-len(panels) // _MOST_COLUMNS)
    return -(-len(panels) // rows)
