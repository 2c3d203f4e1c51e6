"""What a search on the host minimises, and measuring it exactly.

A row's cost is its squared distance from the query, or −2 times their inner product. With x the row
less the centre, either cost is α‖x‖² − 2v·x + shift. For a distance, α is 1, v is the query less
the centre, and the shift is ‖v‖². For an inner product, α is 0, v is the query, and the shift is
−2v·centre. So an upper limit on v·x gives a lower bound on both.
"""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse

from jlrp._core.checks import is_sparse
from jlrp._core.rows import dense, on_host, row_norms
from jlrp._core.types import HostMatrix
from jlrp.neighbors._index import Index
from jlrp.neighbors._points import centered, check_sizes, is_on_disk, measured_rows

SLACK = 1e-5  # of a squared distance, as a share of the two squared norms about the centre
UNDERFLOW = 2e-36  # what float32 may lose of a cost
_MEASURED = 2**21  # numbers of the points, at a time
_GROUPS = 1024  # whose minima tell how low the least bounds are


class Found(NamedTuple):
    costs: np.ndarray  # (queries, count)
    rows: np.ndarray
    measured: np.ndarray  # (queries,): how many rows were read


def stacked(each: Iterable[Found]) -> Found:
    """The results of single queries, as those of a block."""
    return Found(*map(np.stack, zip(*each, strict=True)))


class Probes(NamedTuple):
    """A block of queries, in the terms above."""

    points: HostMatrix
    vectors: HostMatrix  # v, in float32
    norms: np.ndarray  # of v, in float64
    shifts: np.ndarray  # lowered by an allowance for rounding


def _least(values: np.ndarray, count: int) -> np.ndarray:
    """The places of the `count` least values. It is several times as fast as a partition of all."""
    groups = max(_GROUPS, 4 * count)
    if len(values) < 4 * groups:
        return np.argpartition(values, count - 1)[:count]
    minima = values[: len(values) // groups * groups].reshape(-1, groups).min(axis=0)
    near = np.flatnonzero(values <= np.partition(minima, count - 1)[count - 1])
    return near[np.argpartition(values[near], count - 1)[:count]]


@dataclasses.dataclass(frozen=True)
class Costs:
    """The points of an index, on the host."""

    points: HostMatrix
    centre: np.ndarray
    is_distance: bool
    normalises: bool  # the rows get a length of 1 as they are read

    @classmethod
    def of(cls, index: Index) -> Self:
        """Points in memory are made ready once: normalised, and in at least float32."""
        normalises = index.metric == "cosine" and not index.is_normalised
        points = index.points
        if not is_on_disk(points):
            points = on_host(points)
            dtype = np.promote_types(points.dtype, np.float32)
            points = measured_rows(points, slice(None), True) if normalises else points
            points, normalises = points.astype(dtype, copy=False), False
        return cls(points, np.asarray(index.centre), index.metric != "inner_product", normalises)

    def probes(self, queries: HostMatrix) -> Probes:
        points = scipy.sparse.csr_array(queries) if is_sparse(self.points) else dense(queries)
        vectors = centered(self.centre, points) if self.is_distance else points.astype(np.float32)
        norms = row_norms(vectors.astype(float))
        check_sizes("the queries", np.maximum(norms, 1))
        if self.is_distance:
            shifts = norms**2 * (1 - SLACK)
        else:
            shifts = -2 * (points.astype(float) @ self.centre.astype(float))
        return Probes(points, vectors, norms, shifts - UNDERFLOW)

    def _measured(self, query: HostMatrix, picks: np.ndarray) -> np.ndarray:
        """In float64, for a query of shape (1, d)."""

        def part(some: np.ndarray) -> np.ndarray:
            rows = measured_rows(self.points, some, self.normalises).astype(float)
            others = query[np.zeros(len(some), int)] if is_sparse(rows) else query
            if self.is_distance:
                return row_norms(rows - others) ** 2
            return -2 * (rows * others).sum(axis=1)

        size = max(1, _MEASURED // (1024 if is_sparse(query) else query.shape[1]))
        return np.concatenate([part(picks[at : at + size]) for at in range(0, len(picks), size)])

    def best_of(self, query: HostMatrix, picks: np.ndarray, count: int) -> Found:
        costs = self._measured(query, picks)
        order = np.lexsort((picks, costs))[:count]
        return Found(costs[order], picks[order], np.array(len(picks)))

    def best_by_bounds(
        self, query: HostMatrix, bounds: np.ndarray, shift: float, count: int
    ) -> Found:
        """Measure rows in the order of their bounds, a few at a time, until none can be better.

        A row's cost is at least its bound plus the shift.
        """
        best = self.best_of(query, _least(bounds, count), count)
        is_waiting = bounds <= np.float32(best.costs[-1] - shift)
        is_waiting[best.rows] = False
        waiting = np.flatnonzero(is_waiting)
        waiting = waiting[np.argsort(bounds[waiting])]
        while len(waiting := waiting[: np.searchsorted(bounds[waiting], best.costs[-1] - shift)]):
            some, waiting = np.split(waiting, [max(count, int(best.measured) // 2)])
            costs = np.append(best.costs, self._measured(query, some))
            rows = np.append(best.rows, some)
            order = np.lexsort((rows, costs))[:count]
            best = Found(costs[order], rows[order], best.measured + len(some))
        return best

    def each_by_bounds(self, probes: Probes, bounds: np.ndarray, count: int) -> Found:
        return stacked(
            self.best_by_bounds(probes.points[at : at + 1], bounds[at], shift, count)
            for at, shift in enumerate(probes.shifts)
        )
