"""Codes and the search with a proved recall, beside FAISS's RaBitQ, on sentences and images.

With JLRP_KERNELS=0 it times the search that has no kernel.
"""

import itertools
import tracemalloc
from functools import partial

import faiss
import numpy as np

import jlrp
from experiments.benchmarks import compare, exact_search
from experiments.harness import KEY, recall
from experiments.sentences import points_and_queries
from jlrp import neighbors
from jlrp._backend import kernels
from jlrp.neighbors._coded import Searcher

COUNT = 10
RECALL = 0.999


def rabitq(X: np.ndarray, description: str) -> faiss.Index:
    index = faiss.index_factory(X.shape[1], f"RR{X.shape[1]},{description}")
    index.train(X)
    index.add(X)
    return index


def ours(X: np.ndarray, bits: int) -> neighbors.Index:
    return neighbors.build(KEY, X, k=X.shape[1], family="orthogonal", bits=bits)


def without_ranking(X: np.ndarray, Q: np.ndarray, bits: int) -> None:
    """FAISS rounds each query to `qb` bits. Its default of 4 costs it recall, so it gets 8."""
    peer = rabitq(X, f"RaBitQ{bits if bits > 1 else ''}")
    faiss.downcast_index(peer.index).qb = 8
    index = ours(X, bits)
    found = neighbors.search(index, Q, count=COUNT, candidates=COUNT)[1], peer.search(Q, COUNT)[1]
    print(
        "\n{} bits, no second ranking: {:.4f}, and FAISS {:.4f}".format(bits, *recall(X, Q, *found))
    )
    encode = partial(jlrp.codes.encode, index.projection, X, bits)
    compare("  encoding", encode, 3, faiss=partial(peer.sa_encode, X))


def tuned(X: np.ndarray, Q: np.ndarray, bits: int) -> faiss.Index:
    """With the shortest list that reaches the recall on these very queries."""
    peer = rabitq(X, f"RaBitQfs{bits if bits > 1 else ''},RFlat")
    peer.k_factor = 1
    while (found := recall(X, Q, peer.search(Q, COUNT)[1])[0]) < RECALL and peer.k_factor < 500:
        peer.k_factor = np.ceil(1.15 * peer.k_factor)
    print(f"\n{bits} bits: FAISS needs {COUNT * peer.k_factor:.0f} candidates, for {found:.4f}")
    return peer


def with_recall(X: np.ndarray, Q: np.ndarray, bits: int) -> None:
    peer = tuned(X, Q, bits)
    index = ours(X, bits)
    search = partial(neighbors.search, index, count=COUNT, recall=RECALL)
    read = Searcher.of(index).with_recall(Q, COUNT, RECALL).measured.mean()
    print(f"  ours reads {read:.0f} rows for each query, for {recall(X, Q, search(Q)[1])[0]:.4f}")
    exact = exact_search(X, COUNT)
    compare(
        f"  {len(Q):,} queries",
        partial(search, Q),
        faiss=partial(peer.search, Q, COUNT),
        numpy=partial(exact, Q),
    )
    compare(
        "  200 queries, one at a time",
        lambda: [np.asarray(search(q)[1]) for q in Q[:200]],
        faiss=lambda: [peer.search(q[None], COUNT) for q in Q[:200]],
        numpy=lambda: [exact(q) for q in Q[:200]],
    )
    tracemalloc.start()
    search(np.tile(Q, (10, 1)))
    print(
        f"  {10 * len(Q):,} queries take {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB in NumPy"
    )
    tracemalloc.stop()


def shifted_digits() -> list[np.ndarray]:
    """60,000 points from 4,000 of the built-in digits, by 15 small shifts. The rest are queries."""
    digits = jlrp.data.mnist().dense().reshape(-1, 28, 28)
    shifts = itertools.product(range(-1, 2), range(-2, 3))
    points = np.concatenate([np.roll(digits[:4000], shift, (1, 2)) for shift in shifts])
    return [part.reshape(-1, 784) for part in (points, digits[4000:])]


if __name__ == "__main__":
    print(kernels.described())
    points, queries = points_and_queries(50_000, 1000)
    if not kernels.search():  # then the bits make no difference
        with_recall(points, queries, 1)
        raise SystemExit
    for depth in 1, 2, 4:
        without_ranking(points, queries, depth)
    for depth in 1, 2, 4:
        with_recall(points, queries, depth)
    print("\n60,000 images of 784 pixels")
    for depth in 1, 2:
        with_recall(*shifted_digits(), depth)
