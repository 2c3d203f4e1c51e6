"""Labels: as numbers or as text, and paired with the rows that they belong to."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jlrp.data import _text
from jlrp.data._text import Row

_CLASSES = 100  # more distinct numbers than this are a quantity, however they are spelled


def typed(
    labels: np.ndarray,
    place: Callable[[int], str],
    decimal: str | None,
    delimiter: str,
    kind: str | None,
) -> np.ndarray:
    """Numbers if all are numbers and that merges no two classes, and otherwise text.

    A few words among numbers are refused, since they may be broken numbers.
    """
    if kind in ("text", "line"):
        return labels.astype(str)
    codes, spellings = pd.factorize(labels)
    rows = (Row(at + 1, [label]) for at, label in enumerate(spellings))
    decimal = decimal or _text.find_decimal("the labels", rows, [0], delimiter) or "point"
    numbers = np.array([_text.number(label, decimal) for label in spellings], float)
    words = np.isnan(numbers)
    if not words.any():
        merged = len(np.unique(numbers)) < len(numbers) <= _CLASSES
        inexact = any(
            label.lstrip("+-").isdecimal() and int(label) != float(label)
            for label in spellings[np.abs(numbers) >= 2**53]
        )
        return labels.astype(str) if kind is None and (merged or inexact) else numbers[codes]
    gaps = all(map(_text.is_missing, spellings[words])) and not words.all()
    if kind or gaps or words[codes].mean() < 0.1:
        at = int(words[codes].argmax())
        raise ValueError(
            f"{place(at)}: the label {labels[at]!r} is not a number like the others; mend it, or "
            "keep all labels as text with --label-type text"
        )
    return labels.astype(str)


def as_type(labels: np.ndarray, kind: str) -> np.ndarray:
    """Labels of any format as `--label-type` asks for them."""
    if kind != "number":
        return labels.astype(str)
    if labels.dtype.kind in "biuf":
        return labels
    return typed(labels.astype(object), lambda at: f"row {at + 1}", "point", ",", kind)


class Labels(NamedTuple):
    """Those of a file of their own."""

    file: str
    values: np.ndarray  # as the file has them
    typed: Callable[[np.ndarray], np.ndarray] = lambda labels: labels
    names: np.ndarray | None = None  # of its rows
    title: str = "label"
    note: str = ""
    rows_are: str | None = None  # "cells" or "genes", if the file says


def check_subjects(file: str, labels_are: str | None, rows_are: str | None, advice: str) -> None:
    """Refuse the labels of cells for genes, and the reverse. In a square matrix they would fit."""
    if labels_are and rows_are and labels_are != rows_are:
        raise ValueError(
            f"these labels of {file} describe {labels_are}, but the rows are {rows_are}; {advice}"
        )


def _is_count(names: np.ndarray) -> bool:
    return any(list(names) == [str(at + first) for at in range(len(names))] for first in (0, 1))


def paired(
    labels: Labels, n: int, names: np.ndarray | None, by: str | None
) -> tuple[np.ndarray, str]:
    """For each of the data's n rows, the row of its label; and how they were paired."""
    given = labels.names
    count = len(labels.values)
    if by == "name" and (given is None or names is None):
        raise ValueError(f"--pair-by name needs row names in both the data and {labels.file}")
    if by != "position" and given is not None and names is not None and list(given) != list(names):
        index = pd.Index(given)
        absent = names[~pd.Index(names).isin(index)]
        if not len(absent) and index.is_unique:
            return index.get_indexer(names), "by name"
        # Numbers that a program gave the rows, or names of another kind, say nothing.
        unrelated = len(absent) == n or (len(absent) and (_is_count(given) or _is_count(names)))
        if by or not unrelated:
            twice = given[index.duplicated()]
            flaw = f"no row named {absent[0]!r}" if len(absent) else f"two rows named {twice[0]!r}"
            way = ", or give --pair-by position if its rows are in the data's order" * (count == n)
            raise ValueError(f"{labels.file} has {flaw}; mend it{way}")
        if not (_is_count(given) or _is_count(names)) and count == n:
            warnings.warn(
                f"{labels.file} and the data both name their rows, but share no name, so the "
                "labels go by position; give --pair-by position if that is right",
                stacklevel=2,
            )
    if labels.values.shape != (n,):
        raise ValueError(
            f"{labels.file} has {count} rows of labels, of shape {labels.values.shape}, but the "
            f"data has {n} rows"
        )
    return np.arange(n), "by position"
