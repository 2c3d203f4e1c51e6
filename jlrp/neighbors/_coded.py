"""Searching an index by its codes. Rows are measured on the host, where they may be on disk."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jlrp._core.checks import is_sparse
from jlrp._core.conversion import to_rows
from jlrp._core.rows import dense, on_host, row_norms
from jlrp._core.types import HostMatrix
from jlrp.codes._encoding import Codes, in_row_blocks, levels_of, row_arrays
from jlrp.codes._estimates import (
    Law,
    Queries,
    against_rows,
    check_covered,
    law_of,
    prepared,
    projected_squares,
    upper_cosines,
    widths,
)
from jlrp.codes._units import ratio
from jlrp.neighbors._index import Index, coded
from jlrp.neighbors._points import centered, check_sizes, is_on_disk, measured_rows
from jlrp.neighbors._scan import SLACK, UNDERFLOW, Found, Scan, can_scan

_PAIRS = 2**23  # of a query and a row, at a time
_BITS = 4  # for an index that has no codes
_MEASURED = 2**21  # numbers of the points, at a time


def query_block(n: int) -> int:
    return max(1, _PAIRS // n)


@functools.partial(jax.jit, static_argnames="count")
def nearest_by_codes(C: Codes, queries: Queries, count: int) -> Array:
    return lax.top_k(-against_rows(projected_squares, C, queries), count)[1]


def _lower_bounds(law: Law, C: Codes, levels: Array, products: Array, queries: Queries) -> Array:
    """On squared distances. Each fails with the chance that the law was made for."""
    w, blur = (part[:, None] for part in widths(law, C, levels))
    r = jnp.minimum(products * ratio(1, C.matches)[:, None], 1)
    rows, others = C.norms[:, None], queries.norms[None, :]
    cross = 2 * rows * others * upper_cosines(r, w, blur)
    return (rows**2 + others**2) * (1 - SLACK) - cross - UNDERFLOW


@jax.jit
def _all_lower_bounds(law: Law, C: Codes, queries: Queries) -> Array:
    return against_rows(functools.partial(_lower_bounds, law), C, queries)


@jax.jit
def _row_numbers(law: Law, C: Codes) -> tuple[Array, ...]:
    """For the kernel: each row's norm, gain, width and blur."""

    def block(arrays: tuple[Array, ...]) -> tuple[Array, ...]:
        some = Codes(C.projection, C.bits, *arrays)
        levels = levels_of(some.packed, C.projection.k, C.bits)
        return some.norms, ratio(1, some.matches), *widths(law, some, levels)

    return in_row_blocks(block, row_arrays(C), 4 * C.projection.k)


class _Level(NamedTuple):
    recall: float
    law: Law
    numbers: list[np.ndarray] | None  # for the kernel


class Searcher:
    """What the searches of one index share. It lives as long as the index, which cannot change."""

    def __init__(self, index: Index) -> None:
        self._points = index.points if is_on_disk(index.points) else on_host(index.points)
        self._centre = np.asarray(index.centre)
        self._normalises = index.metric == "cosine" and not index.is_normalised
        self._codes = index.codes or coded(
            index.projection, self._points, self._centre, _BITS, self._normalises
        )
        self._level: _Level | None = None

    @classmethod
    def of(cls, index: Index) -> "Searcher":
        if "_searcher" not in vars(index):
            vars(index)["_searcher"] = cls(index)
        return vars(index)["_searcher"]

    @functools.cached_property
    def _scan(self) -> Scan:
        return Scan.of(self._codes)

    def _at(self, recall: float, scans: bool) -> _Level:
        level = self._level
        if level is None or level.recall != recall or (scans and level.numbers is None):
            law = law_of(self._codes.projection, 1 - recall)
            numbers = map(np.asarray, _row_numbers(law, self._codes)) if scans else ()
            level = self._level = _Level(
                recall, law, self._scan.padded(*numbers) if scans else None
            )
        return level

    def _blocks(self, rows: HostMatrix, size: int) -> Iterator[tuple[HostMatrix, Queries]]:
        for first in range(0, rows.shape[0], size):
            block = rows[first : first + size]
            block = scipy.sparse.csr_array(block) if is_sparse(self._points) else dense(block)
            centred = centered(self._centre, block)
            queries = prepared(
                self._codes.projection, to_rows(centred) if is_sparse(block) else centred
            )
            check_sizes("the queries", np.maximum(np.asarray(queries.norms), 1))
            yield block, queries

    def _squares(self, query: HostMatrix, picks: np.ndarray) -> np.ndarray:
        """Exact squared distances from a query of shape (1, d), in float64."""

        def part(some: np.ndarray) -> np.ndarray:
            rows = measured_rows(self._points, some, self._normalises).astype(float)
            return (
                row_norms(
                    rows - query[np.zeros(len(some), int)] if is_sparse(rows) else rows - query
                )
                ** 2
            )

        count = -(-len(picks) * (1024 if is_sparse(query) else query.shape[1]) // _MEASURED)
        return np.concatenate(
            [part(some) for some in np.array_split(picks, min(count, len(picks)))]
        )

    def _ranked(self, query: HostMatrix, picks: np.ndarray, count: int) -> Found:
        squares = self._squares(query, picks)
        order = np.lexsort((picks, squares))[:count]
        return Found(squares[order], picks[order], np.array(len(picks)))

    def _in_order(self, query: HostMatrix, bounds: np.ndarray, count: int) -> Found:
        """Measure rows in the order of their bounds, a few at a time, until none can be nearer."""
        best = self._ranked(query, np.argpartition(bounds, count - 1)[:count], count)
        is_waiting = bounds < best.squares[-1]
        is_waiting[best.rows] = False
        waiting = np.flatnonzero(is_waiting)
        waiting = waiting[np.argsort(bounds[waiting])]
        while len(waiting := waiting[: np.searchsorted(bounds[waiting], best.squares[-1])]):
            some, waiting = np.split(waiting, [max(count, int(best.measured) // 2)])
            squares = np.append(best.squares, self._squares(query, some))
            rows = np.append(best.rows, some)
            order = np.lexsort((rows, squares))[:count]
            best = Found(squares[order], rows[order], best.measured + len(some))
        return best

    def by_shortlist(self, rows: HostMatrix, count: int, candidates: int) -> Found:
        found = [
            self._ranked(block[at : at + 1], picks, count)
            for block, queries in self._blocks(rows, query_block(len(self._codes)))
            for at, picks in enumerate(
                np.asarray(nearest_by_codes(self._codes, queries, candidates))
            )
        ]
        return Found(*map(np.stack, zip(*found, strict=True)))

    def with_recall(self, rows: HostMatrix, count: int, recall: float) -> Found:
        C = self._codes
        level = self._at(recall, scans := can_scan(C, self._points))
        if not scans:
            found = [
                self._in_order(block[at : at + 1], bounds, count)
                for block, queries in self._blocks(rows, query_block(len(C)))
                for at, bounds in enumerate(np.asarray(_all_lower_bounds(level.law, C, queries)))
            ]
            return Found(*map(np.stack, zip(*found, strict=True)))
        assert level.numbers is not None
        points = np.asarray(self._points)
        found = [
            self._scan.search(level.numbers, points, self._normalises, (block, *queries), count)
            for block, queries in self._blocks(rows, query_block(max(C.projection.shape)))
        ]
        return Found(*map(np.concatenate, zip(*found, strict=True)))


def check_proved(index: Index) -> None:
    if not index.is_built_in:
        raise ValueError(
            f"no recall is proved for {index.projection.family!r}, which is a baseline or a map of "
            "your own; give candidates instead"
        )
    check_covered(index.projection)
