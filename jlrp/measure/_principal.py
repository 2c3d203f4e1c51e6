"""Leading principal directions, and a random map of the rest (Błasiok and Tsourakakis's ADAGIO)."""

import math

import numpy as np
import scipy.linalg
from jax import Array

from jlrp.base import HostMatrix
from jlrp.measure._points import centred
from jlrp.projections import normals

_ITERATIONS, _OVERSAMPLE = 3, 10


def principal_axes(key: Array, X: HostMatrix, count: int) -> np.ndarray:
    """About the leading `count` axes, as columns, by subspace iteration. Sparse X stays sparse."""
    rows = centred(X)[0]

    def scores(Q: np.ndarray) -> np.ndarray:
        found = rows @ Q
        return found - found.mean(axis=0)

    Q = np.asarray(normals(key, X.shape[1], min(count + _OVERSAMPLE, *X.shape)), float)
    for _ in range(_ITERATIONS):
        Q = np.linalg.qr(rows.T @ scores(Q))[0]
    return Q @ np.linalg.svd(scores(Q), full_matrices=False)[2][:count].T


def principal_map(axes: np.ndarray, noise: np.ndarray, k: int, share: float) -> np.ndarray:
    """A (d, k) matrix: that `share` of k in axes, and orthonormal `noise` off them, unbiased."""
    kept = axes[:, : round(share * k)]
    d, rest = len(axes), k - kept.shape[1]
    if not rest:
        return kept
    others = noise[:, :rest] - kept @ (kept.T @ noise[:, :rest])
    others = scipy.linalg.qr(others, mode="economic", check_finite=False)[0]
    return np.hstack([kept, others * math.sqrt((d - kept.shape[1]) / rest)])
