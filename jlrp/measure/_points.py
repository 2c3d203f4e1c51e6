"""Points on the host, dense or sparse, before they are cut into tiles."""

import itertools
from typing import Any

import numpy as np
import scipy.sparse

from jlrp._backend.devices import profile
from jlrp._core.checks import is_sparse
from jlrp._core.rows import dense, row_norms
from jlrp._core.types import HostMatrix


def unit_of(X: HostMatrix) -> float:
    """A power of two near the largest entry. Dividing by it is exact, and no square overflows."""
    return 2.0 ** np.clip(np.frexp(max(float(X.max()), -float(X.min())))[1], -1000, 1000)


def distinct_rows(X: HostMatrix) -> tuple[np.ndarray, np.ndarray]:
    """The first of each set of equal rows, and each row's place among those."""
    if is_sparse(X):
        spans = (slice(*ends) for ends in itertools.pairwise(X.indptr))
        rows = ((X.indices[span], X.data[span]) for span in spans)
        keys = (at[values != 0].tobytes() + values[values != 0].tobytes() for at, values in rows)
    else:
        keys = ((row + 0).tobytes() for row in X)  # −0 + 0 is 0
    seen: dict[bytes, int] = {}
    place = np.array([seen.setdefault(key, len(seen)) for key in keys])
    return np.unique(place, return_index=True)[1], place


def centred(X: HostMatrix) -> tuple[Any, float]:
    """The rows about their mean, in float64 and in a unit that keeps squares in range; that unit.

    Sparse rows are centred only in columns that are mostly full, so that they stay sparse.
    """
    first = unit_of(X)
    X = X.astype(np.float64) / first
    mean = X.mean(axis=0)
    if is_sparse(X):
        full = 2 * np.bincount(X.indices, minlength=X.shape[1]) > X.shape[0]
        X = X - scipy.sparse.csr_array((mean * full)[None])[np.zeros(X.shape[0], int)]
    else:
        X -= mean
    X /= (second := unit_of(X))
    return X, first * second


def unit_differences(X: HostMatrix, i: np.ndarray, j: np.ndarray) -> tuple[Any, np.ndarray]:
    """Rows i less rows j in float64, each of length 1; and which of them are not 0."""

    def divided(rows: Any, lengths: np.ndarray) -> Any:
        lengths = np.where(lengths > 0, lengths, 1)
        if not is_sparse(rows):
            return rows / lengths[:, None]
        rows.data /= np.repeat(lengths, np.diff(rows.indptr))
        return rows

    halves = X[i].astype(np.float64) / 2 - X[j].astype(np.float64) / 2
    peaks = dense(abs(halves).max(axis=1))
    scaled = divided(halves, peaks)  # so that no square overflows
    return divided(scaled, row_norms(scaled)), peaks > 0


def tile_mask(n: int) -> np.ndarray:
    """Which places hold a point, in the fewest equal tiles that hold n."""
    count = -(-n // profile().tile)
    return np.arange(count * 8 * -(-n // (8 * count))).reshape(count, -1) < n
