"""Speed and memory, as ratios to a peer in the same run. docs/benchmarks.md gives the method."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
from threadpoolctl import threadpool_info

from experiments.harness import race

# FAISS ships an old OpenBLAS, which takes a newer CPU for a Pentium 4 and would flatter us. It is
# imported after this, so it can be told what NumPy's has found.
for pool in threadpool_info():
    if pool["internal_api"] == "openblas":
        os.environ.setdefault("OPENBLAS_CORETYPE", pool["architecture"])


def compare(
    title: str, ours: Callable[[], Any], rounds: int = 5, **peers: Callable[[], Any]
) -> None:
    warm, cold = race(rounds, jlrp=ours, **peers)
    print(f"\n{title}: {1000 * warm['jlrp']:,.1f} ms warm, {cold['jlrp']:.2f} s on the first call")
    for name in peers:
        times = f"{1000 * warm[name]:,.1f} ms, and {cold[name]:.2f} s at first"
        print(f"  {warm[name] / warm['jlrp']:7.2f}x  {name} ({times})", flush=True)


def exact_search(X: np.ndarray, count: int) -> Callable[[np.ndarray], np.ndarray]:
    """Careful NumPy as a peer: the norms once, one matrix product, and a partial sort."""
    halves = np.einsum("ij,ij->i", X, X) / 2

    def search(queries: np.ndarray) -> np.ndarray:
        scores = queries @ X.T
        scores -= halves
        return np.argpartition(scores, -count, axis=-1)[..., -count:]

    return search
