"""Points in the coordinates of their own span. A Gaussian map's law is the same there."""

from typing import Any

import numpy as np

from jlrp import hardware
from jlrp.base import HostMatrix, dense, is_sparse
from jlrp.measure import centred, distinct_rows


def _by_qr(X: HostMatrix) -> np.ndarray:
    """Slower than the Gram matrix, but it keeps all the digits of close pairs."""
    n, columns = X.shape[0], X.T.tocsr() if is_sparse(X) else X.T
    if is_sparse(columns):
        columns = columns[np.flatnonzero(np.diff(columns.indptr))]
    R: Any = np.zeros((n, n))
    for first in range(0, columns.shape[0], 4 * n):
        block = dense(columns[first : first + 4 * n])
        R = np.linalg.qr(np.vstack([R, block - block.mean(axis=1, keepdims=True)]), mode="r")
    _, s, Vt = np.linalg.svd(R)
    return (Vt.T * s) @ Vt


def _root(X: HostMatrix) -> np.ndarray:
    """The symmetric square root of the centred Gram matrix: one answer, however X is stored."""
    gram = dense(X @ X.T)
    norms = np.diagonal(gram)
    squares = norms[:, None] + norms - 2 * gram
    if np.sum(squares <= 1e-8 * norms.max()) > len(gram):
        return _by_qr(X)
    gram = gram - gram.mean(axis=0)
    values, vectors = np.linalg.eigh(gram - gram.mean(axis=1, keepdims=True))
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def in_own_span(X: HostMatrix) -> np.ndarray:
    """Dense rows with the same distances, in min(n, d) columns or fewer."""
    (n, d), (first, place) = X.shape, distinct_rows(X)
    side = min(len(first), d)
    hardware.require_memory(64 * n * side, f"the law of {n:,} points in {side:,} dimensions")
    if d <= n:
        return dense(X)
    rows, unit = centred(X[first])
    return unit * _root(rows)[place]
