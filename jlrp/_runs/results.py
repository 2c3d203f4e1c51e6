"""Measurements in memory, in a block file, and in results.csv."""

import io
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd

from jlrp import _files

VERSION = 1
COLUMNS = ["family", "k", "trial", "metric", "value"]


class Grid(NamedTuple):
    """One metric of one family: values[i, j] belongs to trials[i] and ks[j]."""

    trials: np.ndarray
    ks: np.ndarray
    values: np.ndarray

    def only(self, rows: Any) -> "Grid":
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
    found = (grid.trials for (own, _), grid in results.items() if own == family)
    return next(found, np.zeros(0, int))


def to_block(results: Results) -> bytes:
    arrays: dict[str, Any] = {"version": np.array(VERSION)}
    for (family, metric), grid in results.items():
        arrays |= {f"{family}:{metric}:{field}": array for field, array in grid._asdict().items()}
    np.savez(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


def from_block(content: bytes, name: str) -> Results:
    arrays = _files.read_archive(io.BytesIO(content), name)
    try:
        if (version := arrays.pop("version")) != VERSION:
            raise ValueError(f"{name} has block format {version}, not {VERSION}")
        names = {tuple(key.split(":")[:2]) for key in arrays}
        return {(f, m): Grid(*(arrays[f"{f}:{m}:{x}"] for x in Grid._fields)) for f, m in names}
    except KeyError as error:
        raise ValueError(f"{name} is damaged: it lacks {error}") from None


def frames(results: Results, rows: int = 2**17) -> Iterator[pd.DataFrame]:
    """The rows of results.csv, a bounded number at a time."""
    for (family, metric), grid in results.items():
        step = max(1, rows // len(grid.ks))
        for first in range(0, len(grid.trials), step):
            trials, ks, values = grid.only(slice(first, first + step))
            cells = family, np.tile(ks, len(trials)), trials.repeat(len(ks)), metric, values.ravel()
            yield pd.DataFrame(dict(zip(COLUMNS, cells, strict=True)))


def write_csv(file: IO[bytes], results: Results) -> None:
    file.write(f"{','.join(COLUMNS)}\n".encode())
    for frame in frames(results):
        frame.to_csv(file, header=False, index=False, float_format="%.9g", lineterminator="\n")


def read_csv(path: _files.PathLike) -> Results:
    if not (content := Path(path).read_bytes()).endswith(b"\n"):
        raise ValueError(f"{path} is cut short, and its blocks are gone; remove its last line")
    try:
        table = pd.read_csv(
            io.BytesIO(content), usecols=COLUMNS, dtype={"k": int, "trial": int, "value": "f4"}
        )
        wide = {
            name: rows.pivot(index="trial", columns="k", values="value").dropna()
            for name, rows in table.groupby(["family", "metric"])
        }
    except ValueError as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    return {name: Grid(w.index.values, w.columns.values, w.values) for name, w in wide.items()}
