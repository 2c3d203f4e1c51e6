"""A checksum of arrays, by their numbers alone."""

import hashlib

import numpy as np

from jlrp._core.checks import is_sparse
from jlrp._core.conversion import as_points
from jlrp._core.types import Matrix


def checksum(*arrays: Matrix) -> str:
    """Equal numbers hash alike in any dtype. A sparse array hashes its non-zeros."""
    digest = hashlib.sha256()
    for array in arrays:
        for part in _entries(array) if is_sparse(array) else [array]:
            rows = 2**20 * len(part) // max(part.size, 1) + 1
            for first in range(0, len(part), rows):
                digest.update((part[first : first + rows].astype("<f8") + 0.0).tobytes())
    return digest.hexdigest()


def _entries(X: Matrix) -> list[np.ndarray]:
    coo = as_points(X, name="a sparse setting").tocoo()
    return [part[coo.data != 0] for part in (*coo.coords, coo.data)]
