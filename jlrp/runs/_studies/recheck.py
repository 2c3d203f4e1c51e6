"""Measuring some stored cells again, to notice that a user's sweep has changed."""

import math
import warnings
from collections.abc import Callable, Collection
from pathlib import Path

import numpy as np

from jlrp.runs._results import Results
from jlrp.runs._study import Block

Metrics = dict[str, np.ndarray]  # each of shape (trials, ks, ...)
_FEW_VALUES = 4
_COARSE_CELLS = 64


def check_shapes(before: dict[str, tuple[int, ...]], metrics: Metrics) -> None:
    now = {name: values.shape[2:] for name, values in metrics.items()}
    if now != before:
        raise ValueError(
            f"the run holds metrics of the shapes {before}, but the sweep now gives {now}; "
            "choose another folder"
        )


def _stored(results: Results, asked: Collection[int]) -> tuple[tuple[int, ...], range, Metrics]:
    """The first trials in a row that some ks share. They are ks that are asked for, if possible."""
    every = {series.k for series in results}
    chosen = every.intersection(asked) or every
    first = min(int(results[series].trials[0]) for series in results if series.k in chosen)
    columns = {
        s: column for s, column in results.items() if s.k in chosen and column.trials[0] == first
    }
    count = min(int(np.sum(t == first + np.arange(len(t)))) for t, _ in columns.values())
    by_metric: dict[str, list[np.ndarray]] = {}
    for series, column in columns.items():  # in order of k
        by_metric.setdefault(series.metric, []).append(column.values[:count])
    ks = tuple(sorted({series.k for series in columns}))
    metrics = {name: np.stack(parts, axis=1) for name, parts in by_metric.items()}
    return ks, range(first, first + count), metrics


def _is_coarse(values: np.ndarray) -> bool:
    """Whether some entry has so few values that a change may show in only a few cells."""
    for entry in np.moveaxis(values.reshape(*values.shape[:2], -1), -1, 0):
        kinds = np.unique(entry)
        varies = np.any(entry != entry[:1])
        if np.isin(kinds, (0, 1)).all() or (
            varies and len(kinds) <= min(_FEW_VALUES, entry.size / 2)
        ):
            return True
    return False


def _differences(a: np.ndarray, b: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The places at which they differ by more than rounding."""
    return np.argwhere(~np.isclose(b, a, rtol=1e-4, atol=1e-5 * scale, equal_nan=True))


def _scale(values: np.ndarray) -> np.ndarray:
    """Each entry of an array has a scale of its own."""
    return np.abs(np.where(np.isfinite(values), values, 0)).max(axis=(0, 1))


def warn_if_random(family: str, first: Metrics, second: Metrics) -> None:
    """For a baseline that is measured once, from two trials of it."""
    check_shapes({name: values.shape[2:] for name, values in first.items()}, second)
    if varying := [n for n in first if len(_differences(first[n], second[n], _scale(first[n])))]:
        warnings.warn(
            f"{family} uses no key, so it is measured once, but its {varying[0]!r} changes with "
            "the trial; give repeat_baselines=True to measure it in every trial",
            stacklevel=8,
        )


def recheck(
    results: Results, asked: Collection[int], measure: Callable[[Block], Metrics], out: Path
) -> None:
    """Refuse a sweep that no longer gives the results of this one family and point."""
    family, point, _, _ = next(iter(results))
    ks, trials, stored = _stored(results, asked)
    count = math.ceil(_COARSE_CELLS / len(ks)) if any(map(_is_coarse, stored.values())) else 1
    block = Block(family, point, ks, trials[:count])
    first = measure(block)
    check_shapes({name: values.shape[2:] for name, values in stored.items()}, first)
    second: Metrics = {}
    for name, values in sorted(stored.items()):
        scale = _scale(values)
        if values.shape[1] < len(ks):
            raise ValueError(f"{out} has lost some values of {name!r}; choose another folder")
        if not len(changed := _differences(values[:count], first[name], scale)):
            continue
        second = second or measure(block)
        if len(_differences(first[name], second[name], scale)):
            message = f"{name!r} differs from call to call, so a change in it cannot be noticed"
            warnings.warn(message, stacklevel=5)
            continue
        at = tuple(changed[0])
        raise ValueError(
            f"the sweep has changed since {out} was written: for {family} at k = {ks[at[1]]} in "
            f"trial {trials[at[0]]}, {name!r} was {values[at]:.9g} and is now "
            f"{first[name][at]:.9g}. Choose another folder, or pass check=False to keep both"
        )
