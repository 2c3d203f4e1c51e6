"""Naming a column in an option, and telling one of identifiers from one of data."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from jlrp.data._text import tidy

UNEVEN = "the list is not as long as those before it"
_INDEX = re.compile(r"(.*[ _])?(id|idx|index|name)|row|sample|no\.?|#", re.I)
_LABEL = re.compile(r"labels?|class|target", re.I)
_ID_WORD = re.compile(r"(.*[\W_])?(ids?|uid|uuid)([\W_].*)?", re.I)
_ID_NAME = re.compile(
    r"(probe(set)?|gene|entrez(gene)?|sample|subject|patient|case|user|item|doc|node|cell|row|record)"
    r"[\W_]?(id|no\.?|nr\.?|num|number|#)?|key|barcode|accession|identifier|nr\.?|pmid",
    re.I,
)


def find_column(name: str, wanted: str, names: Sequence[str] | None, width: int) -> int:
    """A column by its name, in any letter case if that is unique, or by its number from 1."""
    kind, _, text = wanted.partition(":")
    if kind not in ("name", "number") or wanted in (names or ()):
        kind = ""
        text = wanted
    is_number = kind != "name" and text.isdecimal() and 1 <= int(text) <= width
    numbered = int(text) - 1 if is_number else None
    for fold in (str, str.casefold) if kind != "number" else ():
        places = [at for at, column in enumerate(names or ()) if fold(column) == fold(tidy(text))]
        if len(places) > 1:
            raise ValueError(f"{name} has {len(places)} columns named {text!r}; give a number")
        if places and numbered not in (None, places[0]):
            raise ValueError(
                f"{name} has a column named {text!r}, which is not column number {text}; "
                f"say which is meant, as name:{text} or number:{text}"
            )
        if places:
            return places[0]
    if numbered is not None:
        return numbered
    known = f"one of {', '.join(map(repr, names[:20]))}, or " if names else ""
    raise ValueError(f"{name} has no column {wanted!r}; give {known}a number from 1 to {width}")


def spelled(at: int, names: Sequence[str] | None) -> str:
    """A column's number, as an option must be given it."""
    return f"number:{at + 1}" if str(at + 1) in (names or ()) else str(at + 1)


def is_id(name: str) -> bool:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return any(pattern.fullmatch(words) for pattern in (_INDEX, _ID_WORD, _ID_NAME))


def feature_remarks(names: Sequence[str], features: Iterable[int]) -> list[str]:
    """Point out the first few features whose names suggest that they are no features."""
    remarks: list[str] = []
    for at in features if names else ():
        lead = f"column {at + 1} ({names[at]!r}) is read as a feature"
        if _LABEL.fullmatch(names[at]):
            remarks.append(f"{lead} (--labels sets it aside)")
        elif len(remarks) < 5 and is_id(names[at]):
            remarks.append(f"{lead} (--drop leaves it out)")
    return remarks


def check_index(place: str, X: np.ndarray, name: str | None) -> None:
    """Refuse a first column that may be an index."""
    if X.shape[1] < 2:
        return
    first = X[:, 0].astype(float)
    if name is None:
        doubt = len(X) > 3 and first[0] in (0, 1) and bool(np.all(np.diff(first) == 1))
    else:
        distinct = is_id(name) and not np.any(first % 1) and len(np.unique(first)) == len(X) > 1
        doubt = distinct or bool(_INDEX.fullmatch(name))
    if doubt:
        raise ValueError(
            f"{place}: this column looks like an index; say whether it is with --row-names yes or "
            "--row-names no"
        )
