"""An exact search of points in memory. Without the kernel, no scan of their codes is faster.

One matrix product gives every cost but for rounding. Less an allowance for that, these are lower
bounds, and the few rows that they leave in doubt are measured in float64.
"""

import numpy as np

from jlrp._core.checks import is_sparse
from jlrp._core.rows import dense, row_norms
from jlrp.neighbors._costs import Costs, Found, Probes
from jlrp.neighbors._points import centered, check_sizes

_BLOCK = 2**20  # numbers of the points, at a time


class ExactSearch:
    def __init__(self, costs: Costs) -> None:
        points = costs.points
        n, d = points.shape
        size = n if is_sparse(points) else max(1, _BLOCK // d)
        blocks = (centered(costs.centre, points[at : at + size]) for at in range(0, n, size))
        norms = np.concatenate([row_norms(block.astype(float)) for block in blocks])
        check_sizes("the points", norms)
        terms = np.diff(points.indptr).max() if is_sparse(points) else d
        # Of v·row, as a share of Σ|vⱼ·rowⱼ|. That is at most |v|·|centre| + ‖v‖·‖row − centre‖.
        self._rounding = (terms + 8) * float(np.finfo(np.float32).eps)
        # Twice the last product is at most ‖v‖² + ‖x‖², or 2‖x‖ for an inner product's short v.
        if costs.is_distance:
            bases = norms**2 * (1 - 2 * self._rounding)
        else:
            bases = -2 * self._rounding * norms
        self._bases = bases.astype(points.dtype)
        self._costs = costs

    def search(self, probes: Probes, count: int) -> Found:
        points, centre = self._costs.points, self._costs.centre.astype(float)
        vectors = -2 * probes.vectors.astype(points.dtype)
        bounds = dense(points @ vectors.T).T if is_sparse(points) else vectors @ points.T
        bounds += self._bases
        rounding = abs(vectors) @ abs(centre) + self._costs.is_distance * probes.norms**2
        shifts = probes.shifts - vectors @ centre - self._rounding * rounding
        return self._costs.each_by_bounds(probes._replace(shifts=shifts), bounds, count)
