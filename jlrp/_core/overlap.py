"""Telling whether two sets of rows share more of them than two independent samples would."""

from typing import Self

import numpy as np
from scipy.special import bdtrc

from jlrp._core.checks import is_sparse
from jlrp._core.types import HostMatrix

_CHUNK = 2**20  # numbers at a time
_LEVELS = 31.4159  # of a coarse entry; an odd scale keeps round numbers away from its steps
_CHANCE = 1e-6  # of blaming independent samples
_HARMLESS = 0.01  # of the distinct rows, beyond those that chance would share


def _words(values: np.ndarray) -> np.ndarray:
    return (values + np.float32(0)).view(np.uint32).astype(np.uint64)  # −0 is 0


def _hashes(X: HostMatrix, factors: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):  # infinities and NaNs hash as well as any other bits
        rows = X.astype(np.float32)
        if not is_sparse(rows):
            largest = np.abs(rows).max(axis=1, keepdims=True, initial=1e-37)
            forms = rows, np.rint(rows / largest * np.float32(_LEVELS))
            return np.stack([_words(form) @ factors for form in forms], axis=1)
        largest = np.maximum(abs(rows).max(axis=1).toarray().ravel(), np.float32(1e-37))
        peaks = largest.repeat(np.diff(rows.indptr))
        forms = rows.data, np.rint(rows.data / peaks * np.float32(_LEVELS))
    parts = (type(rows)((_words(form), rows.indices, rows.indptr), rows.shape) for form in forms)
    return np.stack([part @ factors for part in parts], axis=1)


class RowHashes:
    """Two hashes of each row, which are the same in any dtype or layout, dense or sparse.

    One is of its float32 numbers. The other is of a coarse copy, which mostly survives a change of
    scale, or the rounding of a model that was given the row in another batch.
    """

    def __init__(self, values: np.ndarray) -> None:
        self.values = values

    @classmethod
    def of(cls, X: HostMatrix) -> Self:
        n, d = X.shape
        factors = np.asarray(np.random.PCG64(0).random_raw(d) | np.uint64(1))
        size = n if is_sparse(X) else max(1, _CHUNK // d)
        return cls(
            np.concatenate([_hashes(X[at : at + size], factors) for at in range(0, n, size)])
        )

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(np.concatenate([part.values for part in parts]))

    def shared_with(self, other: Self) -> int:
        """How many of these rows the other has too, or 0 if that may be chance or is harmless."""
        these, others = np.sort(self.values[:, 0]), np.sort(other.values[:, 0])
        if np.array_equal(these, others) and 2 * len(np.unique(these)) > len(these):
            return len(these)  # however few they are
        return max(map(_shared, self.values.T, other.values.T))


def _shared(sample: np.ndarray, other: np.ndarray) -> int:
    """Discrete data repeats itself. But then a repeat is as likely within a sample as between."""
    _, kinds, counts = np.unique(np.append(sample, other), return_inverse=True, return_counts=True)
    in_sample = np.bincount(kinds[: len(sample)], minlength=len(counts))
    is_shared = (in_sample > 0) & (in_sample < counts)
    if not is_shared.any():
        return 0
    share = len(sample) / len(kinds)
    repeats = counts[counts > 1]
    chances = 1 - share**repeats - (1 - share) ** repeats
    # A binomial count with the same mean has the heavier tail (Hoeffding, 1956).
    is_unlikely = bdtrc(is_shared.sum() - 1, len(chances), chances.mean()) < _CHANCE
    is_harmful = is_shared.sum() - chances.sum() > _HARMLESS * np.count_nonzero(in_sample)
    return int(in_sample[is_shared].sum()) if is_unlikely and is_harmful else 0
