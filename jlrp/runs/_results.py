"""Measurements in memory, in a block file, and in results.csv."""

import hashlib
import io
import re
import urllib.parse
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd

from jlrp.base import cells, files

VERSION = 1
COLUMNS = ["family", "k", "trial", "metric", "value"]


class Grid(NamedTuple):
    """One metric of one family: values[i, j] belongs to trials[i] and ks[j]."""

    trials: np.ndarray
    ks: np.ndarray
    values: np.ndarray

    def only(self, rows: slice) -> "Grid":
        return Grid(self.trials[rows], self.ks, self.values[rows])


Results = dict[tuple[str, str], Grid]  # by family and metric


def merge(parts: Iterable[Results]) -> Results:
    """Every trial once, in order, whatever the order of the parts."""
    groups: dict[tuple[str, str], list[Grid]] = {}
    for part in parts:
        for name, grid in part.items():
            groups.setdefault(name, []).append(grid)
    merged = {}
    for name, grids in sorted(groups.items(), key=lambda item: item[0]):
        trials, first = np.unique(np.concatenate([g.trials for g in grids]), return_index=True)
        merged[name] = Grid(trials, grids[0].ks, np.concatenate([g.values for g in grids])[first])
    return merged


def trials_of(results: Results, family: str) -> np.ndarray:
    """A costly metric may be measured in only some of them."""
    found = (grid.trials for (own, _), grid in results.items() if own == family)
    return max(found, key=len, default=np.zeros(0, int))


def finished(results: Results) -> int:
    """The trials that every family with results has."""
    return min(len(trials_of(results, family)) for family, _ in results)


def not_finite(results: Results) -> tuple[int, int]:
    """How many values are NaN or infinite, and how many there are in all."""
    flags = [np.isfinite(grid.values) for grid in results.values()]
    return sum(int(np.sum(~own)) for own in flags), sum(own.size for own in flags)


def _quoted(name: str) -> str:
    return urllib.parse.quote(name, safe="=")


def file_name(family: str) -> str:
    """A user's name for a family, made safe for any file system."""
    plain = re.fullmatch(r"[a-z0-9_]{1,40}", family)
    return family if plain else hashlib.sha256(_quoted(family).encode()).hexdigest()[:16]


def to_block(results: Results) -> bytes:
    arrays: dict[str, Any] = {"version": np.array(VERSION)}
    for (family, metric), grid in results.items():
        prefix = f"{_quoted(family)}:{_quoted(metric)}"
        arrays |= {f"{prefix}:{field}": array for field, array in grid._asdict().items()}
    np.savez(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


def from_block(content: bytes, name: str) -> Results:
    arrays = files.read_archive(io.BytesIO(content), name)
    try:
        if (version := arrays.pop("version")) != VERSION:
            raise ValueError(f"{name} has block format {version}, not {VERSION}")
        names = {tuple(key.split(":")[:2]) for key in arrays}
        return {
            (urllib.parse.unquote(f), urllib.parse.unquote(m)): Grid(
                *(arrays[f"{f}:{m}:{x}"] for x in Grid._fields)
            )
            for f, m in names
        }
    except KeyError as error:
        raise ValueError(f"{name} is damaged: it lacks {error}") from None


def frames(results: Results, rows: int = 2**17) -> Iterator[pd.DataFrame]:
    """The rows of results.csv, a bounded number at a time."""
    for (family, metric), grid in results.items():
        step = max(1, rows // len(grid.ks))
        for first in range(0, len(grid.trials), step):
            trials, ks, values = grid.only(slice(first, first + step))
            columns = (
                family,
                np.tile(ks, len(trials)),
                trials.repeat(len(ks)),
                metric,
                values.ravel(),
            )
            yield pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)))


def as_csv(table: pd.DataFrame, float_format: str | None, header: bool = True) -> str:
    """With names that no spreadsheet will run."""
    names = table.columns.intersection(["family", "metric"])
    escaped = {
        name: table[name].map({x: cells.escaped(x) for x in table[name].unique()}) for name in names
    }
    how = {"index": False, "header": header, "float_format": float_format, "lineterminator": "\n"}
    return table.assign(**escaped).to_csv(**how)


def write_csv(file: IO[bytes], results: Results) -> None:
    file.write(f"{','.join(COLUMNS)}\n".encode())
    for frame in frames(results):
        digits = "%.9g" if frame["value"].dtype == np.float32 else None
        file.write(as_csv(frame, digits, header=False).encode())


def _grid(rows: pd.DataFrame) -> Grid:
    """The trials that have every k."""
    whole = rows[rows.groupby("trial")["k"].transform("size") == rows["k"].nunique()]
    wide = whole.pivot(index="trial", columns="k", values="value")
    return Grid(wide.index.values, wide.columns.values, wide.values)


def read_csv(path: Path, dtype: str) -> Results:
    if not (content := path.read_bytes()).endswith(b"\n"):
        raise ValueError(f"{path} is cut short, and its blocks are gone; remove its last line")
    try:
        table = pd.read_csv(
            io.BytesIO(content),
            usecols=COLUMNS,
            dtype={"family": str, "k": int, "trial": int, "metric": str, "value": str},
            keep_default_na=False,
        )
        # Python's own parser gives back the very number that was written.
        table["value"] = np.array([float(text or "nan") for text in table["value"]], dtype)
        groups = table.groupby(["family", "metric"])
        return merge(
            {(cells.unescaped(f), cells.unescaped(m)): _grid(rows)} for (f, m), rows in groups
        )
    except ValueError as error:
        raise ValueError(f"{path} is damaged: {error}") from None
