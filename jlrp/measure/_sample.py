"""The share of pairs that a map distorts, from a sample of them."""

import jax
import numpy as np
from jax import Array

from jlrp import hardware
from jlrp.base import Points, checks, is_sparse, on_host
from jlrp.bounds import Rate, clopper_pearson
from jlrp.measure._points import unit_differences
from jlrp.projections import Projection, check_projection, project


@hardware.off_mesh
def pair_failure_rate(
    key: Array,
    S: Projection,
    X: Points,
    eps: float,
    *,
    pairs: int = 100_000,
    confidence: float = 0.95,
) -> Rate:
    """The measured share of pairs of rows whose squared distance S moves by more than eps.

    The `pairs` are drawn at random and projected one by one, so the cost does not grow with n.
    Equal rows are not a pair. The interval covers the share among all pairs of these rows; to
    learn how a fitted map does on new points, pass rows that it was not fitted to.
    """
    checks.key(key)
    check_projection(S)
    rows, eps = on_host(checks.points(X, S.d, least=2)), checks.number("eps", eps, 0)
    n, count = rows.shape[0], checks.size("pairs", pairs)
    width = S.k + (2 * rows.nnz // n if is_sparse(rows) else S.d)
    size, failures, trials = min(count, max(1, hardware.current().product // width)), 0, 0
    for first in range(0, count, size):
        own = jax.random.fold_in(key, first)
        i, step = np.asarray(
            jax.random.randint(own, (size, 2), 0, np.array([[n, n - 1]])), np.int64
        ).T
        directions, distinct = unit_differences(rows, i, (i + step + 1) % n)
        images = np.asarray(project(S, directions.astype(np.float32)), float)
        errors = np.abs(np.sum(images**2, axis=1) - 1)[distinct & (np.arange(size) < count - first)]
        failures, trials = failures + np.sum(~(errors <= eps)), trials + len(errors)
    if not trials:
        raise ValueError("every pair that was drawn has equal rows, so there is nothing to measure")
    return clopper_pearson(failures, trials, confidence=confidence)
