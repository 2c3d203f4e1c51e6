"""Moments of a hashing map on a subspace. docs/fast-proofs.md derives them.

With M = VᵀSᵀSV − I and s bands, sᵖ·E tr Mᵖ is a sum over graphs. The JSON file beside this one has
each graph's edges, as in "00 01 01 11", and the integer in front of each of its terms. The term
"22 3" takes two distinct bands: two pairs of columns meet in one, and three columns in the other.
"""

import functools
import itertools
import json
import math
from collections import Counter
from collections.abc import Callable, Mapping
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

from jlrp.bounds._proofs import collision_chance

Bands = Mapping[int, int]  # how many bands have each number of rows
Meeting = Callable[[int, int], Fraction]  # (rows, columns) to the chance that they share a row


class Graph(NamedTuple):
    edges: list[str]
    terms: dict[str, int]
    components: int
    is_square: bool  # every edge but the loops is doubled, so its sum cannot be negative


def _graph(name: str, terms: dict[str, int]) -> Graph:
    edges = name.split()
    components: list[set[str]] = []
    for ends in map(set, edges):
        apart = [component for component in components if not component & ends]
        components = [*apart, ends.union(*(c for c in components if c & ends))]
    is_square = all(edge[0] == edge[1] or count % 2 == 0 for edge, count in Counter(edges).items())
    return Graph(edges, terms, len(components), is_square)


@functools.cache
def graphs() -> dict[int, list[Graph]]:
    """For each even p that we have."""
    table = json.loads(Path(__file__).with_suffix(".json").read_text(encoding="utf-8"))
    return {int(p): [_graph(*row) for row in rows.items()] for p, rows in table.items()}


def bands_of(k: int, nonzeros: int) -> Bands:
    rows, taller = divmod(k, nonzeros)
    return {rows: nonzeros - taller, rows + 1: taller}


def _term(term: str, bands: Bands, meeting: Meeting) -> Fraction:
    """The sum, over all choices of distinct bands, of the chance of the term's meetings."""
    groups = term.split()
    total = Fraction(0)
    for heights in itertools.product(bands, repeat=len(groups)):
        ways = math.prod(math.perm(bands[rows], n) for rows, n in Counter(heights).items())
        placed = zip(heights, groups, strict=True)
        total += ways * math.prod(meeting(rows, int(v)) for rows, group in placed for v in group)
    return total


def coefficients(p: int, bands: Bands, meeting: Meeting = collision_chance) -> list[Fraction]:
    """Of each graph in E tr Mᵖ. They cancel heavily, so they are exact."""
    value = functools.cache(lambda term: _term(term, bands, meeting))
    scale = Fraction(1, sum(bands.values()) ** p)
    return [scale * sum(n * value(term) for term, n in G.terms.items()) for G in graphs()[p]]


def moment_bound(p: int, k: int, nonzeros: int, r: int) -> Fraction:
    """At least E tr Mᵖ, for every subspace of r dimensions."""
    total = Fraction(0)
    for G, coefficient in zip(graphs()[p], coefficients(p, bands_of(k, nonzeros)), strict=True):
        if coefficient > 0 or not G.is_square:
            total += abs(coefficient) * r**G.components
    return total


def subspace_tail(k: int, nonzeros: int, r: int, eps: float) -> float:
    """Markov's bound on P(‖M‖ > eps), at the best of the moments."""
    return float(min(moment_bound(p, k, nonzeros, r) / Fraction(eps) ** p for p in graphs()))
