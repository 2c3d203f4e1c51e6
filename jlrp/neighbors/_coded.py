"""Searching an index by its codes. Rows are measured on the host, where they may be on disk."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike

from jlrp._backend.blocks import in_row_blocks
from jlrp._backend.linalg import blocked_matmul
from jlrp._core.checks import is_sparse
from jlrp._core.conversion import to_rows
from jlrp._core.types import HostMatrix
from jlrp.codes._encoding import Codes, levels_of, row_arrays
from jlrp.codes._estimates import (
    ErrorDistribution,
    Queries,
    against_rows,
    check_covered,
    error_distribution,
    estimated_products,
    prepared,
    projected_squares,
    upper_cosines,
    widths,
)
from jlrp.codes._units import safe_divide
from jlrp.neighbors._costs import SLACK, Costs, Found, Probes, stacked
from jlrp.neighbors._exact import ExactSearch
from jlrp.neighbors._index import Index, coded
from jlrp.neighbors._points import check_sizes, is_on_disk
from jlrp.neighbors._scan import Layout, RowNumbers, Scan, can_scan
from jlrp.neighbors._shortlist import largest_products
from jlrp.projections._dense import Dense

_PAIRS = 2**23  # of a query and a row, at a time
_BITS = 4  # for an index that has no codes
_FEW = 4  # queries that NumPy projects, since a call of JAX would take longer


def query_block(n: int) -> int:
    return max(1, _PAIRS // n)


@functools.partial(jax.jit, static_argnames=("count", "is_distance"))
def nearest_by_codes(C: Codes, queries: Queries, count: int, is_distance: bool = True) -> Array:
    if is_distance:
        return lax.top_k(-against_rows(projected_squares, C, queries), count)[1]
    return lax.top_k(against_rows(estimated_products, C, queries), count)[1]


@functools.partial(jax.jit, static_argnames="is_distance")
def _row_numbers(error: ErrorDistribution, C: Codes, is_distance: bool) -> RowNumbers:
    def block(arrays: tuple[Array, ...]) -> RowNumbers:
        some = Codes(C.projection, C.bits, *arrays)
        levels = levels_of(some.packed, C.projection.k, C.bits)
        bases = some.norms**2 * (1 - SLACK) if is_distance else 0 * some.norms
        gains = safe_divide(1, some.matches)
        return RowNumbers(bases, some.norms, gains, *widths(error, some, levels))

    return in_row_blocks(block, row_arrays(C), 4 * C.projection.k)


@jax.jit
def _lower_bounds(C: Codes, numbers: RowNumbers, sketches: Array, lengths: Array) -> Array:
    """On the costs, less their shifts. Each fails with the chance that the numbers are for."""
    k = C.projection.k

    def block(arrays: tuple[Array, RowNumbers]) -> Array:
        products = blocked_matmul(levels_of(arrays[0], k, C.bits), sketches.T)
        bases, norms, gains, w, errors = (jnp.asarray(part)[:, None] for part in arrays[1])
        cosines = upper_cosines(jnp.minimum(gains * products, 1), w, errors)
        return bases - 2 * norms * lengths[None, :] * cosines

    return in_row_blocks(block, (C.packed, numbers), 4 * max(k, len(sketches))).T


class _Level(NamedTuple):
    recall: float
    numbers: RowNumbers
    scan: Scan | None


class Searcher:
    """What the searches of one index share. It lives as long as the index, which cannot change."""

    def __init__(self, index: Index) -> None:
        self.costs = Costs.of(index)
        self._map = index.projection
        self._given = index.codes
        self._projected = index.images
        self._level: _Level | None = None

    @classmethod
    def of(cls, index: Index) -> "Searcher":
        if "_searcher" not in vars(index):
            vars(index)["_searcher"] = cls(index)
        return vars(index)["_searcher"]

    @functools.cached_property
    def _codes(self) -> Codes:
        if self._given is not None:
            return self._given
        C = coded(self._map, self.costs.points, self.costs.centre, _BITS, self.costs.normalises)
        check_sizes("the points", np.asarray(C.norms))
        return C

    @functools.cached_property
    def _layout(self) -> Layout:
        return Layout.of(self._codes)

    @functools.cached_property
    def _exact(self) -> ExactSearch:
        return ExactSearch(self.costs)

    @functools.cached_property
    def _matrix(self) -> np.ndarray | None:
        is_dense = isinstance(self._map, Dense) and not is_sparse(self.costs.points)
        return np.asarray(self._map.transpose) if is_dense else None  # type: ignore[attr-defined]

    def _at(self, recall: float, scans: bool) -> _Level:
        level = self._level
        if level is None or level.recall != recall or (scans and level.scan is None):
            error = error_distribution(self._map, 1 - recall)
            numbers = _row_numbers(error, self._codes, self.costs.is_distance)
            scan = Scan(self._layout, numbers, self.costs) if scans else None
            level = self._level = _Level(recall, numbers, scan)
        return level

    def _prepared(self, probes: Probes) -> Queries:
        vectors = probes.vectors
        return prepared(self._map, to_rows(vectors) if is_sparse(vectors) else vectors)

    def _sketches(self, probes: Probes) -> ArrayLike:
        """Of the probes' directions."""
        if len(probes.norms) > _FEW or self._matrix is None:
            return self._prepared(probes).sketches
        units = probes.vectors / np.maximum(probes.norms, 1e-300)[:, None]
        return units.astype(np.float32) @ self._matrix

    def _in_blocks(self, f: Callable[[Probes], Found], queries: HostMatrix, size: int) -> Found:
        if queries.shape[0] <= size:
            return f(self.costs.probes(queries))
        blocks = (queries[first : first + size] for first in range(0, queries.shape[0], size))
        parts = [f(self.costs.probes(block)) for block in blocks]
        return Found(*map(np.concatenate, zip(*parts, strict=True)))

    def _shortlists(self, probes: Probes, candidates: int) -> Array:
        if self._given is None:  # inner products, since distances of floats stay on the device
            return largest_products(self._map, self._projected, to_rows(probes.vectors), candidates)
        is_distance = self.costs.is_distance
        return nearest_by_codes(self._given, self._prepared(probes), candidates, is_distance)

    def by_shortlist(self, queries: HostMatrix, count: int, candidates: int) -> Found:
        def block(probes: Probes) -> Found:
            lists = self._shortlists(probes, candidates)
            return stacked(
                self.costs.best_of(probes.points[at : at + 1], picks, count)
                for at, picks in enumerate(np.asarray(lists))
            )

        return self._in_blocks(block, queries, query_block(self.costs.points.shape[0]))

    def with_recall(self, queries: HostMatrix, count: int, recall: float) -> Found:
        """By the kernel if it can run. Or else exactly, unless that would read a whole file."""
        points = self.costs.points
        scans = can_scan(_BITS if self._given is None else self._given.bits, points)

        def block(probes: Probes) -> Found:
            if not scans and not is_on_disk(points):
                return self._exact.search(probes, count)
            level, sketches = self._at(recall, scans), self._sketches(probes)
            if scans and level.scan is not None:
                return level.scan.search(probes, sketches, count)
            bounds = _lower_bounds(self._codes, level.numbers, sketches, np.float32(probes.norms))
            return self.costs.each_by_bounds(probes, np.asarray(bounds), count)

        size = query_block(max(self._map.shape) if scans else points.shape[0])
        return self._in_blocks(block, queries, size)


def check_proved(index: Index) -> None:
    if not index.is_built_in:
        raise ValueError(
            f"no recall is proved for {index.projection.family!r}, which is a baseline or a map of "
            "your own; give candidates instead"
        )
    check_covered(index.projection)
