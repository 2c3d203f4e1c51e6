"""Derives the integers of jlrp/bounds/_sparse_moments.json. Run it to print that file.

The trace of (PΔ)ᵖ has 2p index slots round a circle. Δ joins slots 2i and 2i + 1, and P joins
2i + 1 and 2i + 2. docs/fast-proofs.md has the argument.
"""

import functools
import itertools
import json
import math
from collections import Counter, defaultdict


@functools.cache
def even_partitions(size):
    """All ways to divide range(size) into blocks of even size, as a block's number for each."""
    if size == 0:
        return [()]
    ways = []
    for count in range(1, size, 2):
        for mates in itertools.combinations(range(1, size), count):
            others = [i for i in range(1, size) if i not in mates]
            for inner in even_partitions(len(others)):
                labels = [0] * size
                for slot, label in zip(others, inner, strict=True):
                    labels[slot] = label + 1
                ways.append(tuple(labels))
    return ways


def edges_of(labels):
    return tuple(
        sorted(tuple(sorted(pair)) for pair in zip(labels[::2], labels[1::2], strict=True))
    )


def degrees(edges):
    return Counter(itertools.chain(*edges))


@functools.cache
def least_labelling(edges):
    """One name for all graphs that differ only in the names of their vertices."""
    vertices = list(degrees(edges))
    slots = [vertices.index(vertex) for edge in edges for vertex in edge]
    orders = itertools.permutations(range(len(vertices)))
    return min(edges_of([order[slot] for slot in slots]) for order in orders)


@functools.cache
def contracted(edges):
    """Since P² = P, a vertex that merely joins two edges can go."""
    for vertex, degree in degrees(edges).items():
        if degree == 2 and (vertex, vertex) not in edges:
            kept = [end for edge in edges if vertex not in edge for end in edge]
            joined = [end for edge in edges if vertex in edge for end in edge if end != vertex]
            return contracted(edges_of(kept + joined))
    return least_labelling(edges)


def component_sizes(edges):
    component = {vertex: {vertex} for vertex in degrees(edges)}
    for a, b in edges:
        merged = component[a] | component[b]
        component.update(dict.fromkeys(merged, merged))
    return sorted(map(len, set(map(frozenset, component.values()))))


def sharings(edges):
    """The ways to share edges among unnamed bands, with every degree even in every band."""
    if not edges:
        yield []
    for count in range(1, len(edges)):
        for mates in itertools.combinations(range(1, len(edges)), count):
            band = [edges[i] for i in (0, *mates)]
            if all(degree % 2 == 0 for degree in degrees(band).values()):
                rest = [edge for i, edge in enumerate(edges) if i and i not in mates]
                yield from ([band, *others] for others in sharings(rest))


@functools.cache
def mean(edges):
    """sᵖ times the mean of the product of Δ over the edges, when the vertices are distinct."""
    if any(a == b for a, b in edges):
        return Counter()
    return Counter(
        " ".join(sorted("".join(map(str, component_sizes(band))) for band in bands))
        for bands in sharings(edges)
    )


@functools.cache
def cumulant(edges):
    """Möbius inversion of `mean`, over all the ways to split the vertices evenly."""
    ends = [vertex for edge in edges for vertex in edge]
    blocks = [[i for i, end in enumerate(ends) if end == vertex] for vertex in set(ends)]
    total = Counter()
    for splits in itertools.product(*(even_partitions(len(block)) for block in blocks)):
        labels, used, mobius = [0] * len(ends), 0, 1
        for block, split in zip(blocks, splits, strict=True):
            for slot, part in zip(block, split, strict=True):
                labels[slot] = used + part
            used += max(split) + 1
            mobius *= (-1) ** max(split) * math.factorial(max(split))
        for term, count in mean(edges_of(labels)).items():
            total[term] += mobius * count
    return total


def derive(p):
    """For each graph of P's edges, the integer in front of each term."""
    pairs = Counter(
        (least_labelling(edges_of(labels)), contracted(edges_of(labels[1:] + labels[:1])))
        for labels in even_partitions(2 * p)
    )
    table = defaultdict(Counter)
    for (delta_edges, p_edges), times in pairs.items():
        for term, count in cumulant(delta_edges).items():
            table[" ".join(f"{a}{b}" for a, b in p_edges)][term] += times * count
    return {
        graph: {term: count for term, count in sorted(terms.items()) if count}
        for graph, terms in sorted(table.items())
        if any(terms.values())
    }


if __name__ == "__main__":
    parts = []
    for p in (2, 4, 6):
        rows = [f'  "{graph}": {json.dumps(terms)}' for graph, terms in derive(p).items()]
        parts.append(f' "{p}": {{\n' + ",\n".join(rows) + "\n }")
    print("{\n" + ",\n".join(parts) + "\n}")
