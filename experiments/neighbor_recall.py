"""Figure 9b: the recall of ten neighbours against the speed-up over an exact search."""

import functools
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from experiments.harness import KEY, main, patches, race, recall, sized
from jlrp import figures, neighbors

N, QUERIES = sized((20_000, 500), (2000, 50))
KS, CANDIDATES = sized([32, 64, 128, 256], [32, 128]), sized([10, 20, 50, 100, 200], [10, 50])


@jax.jit
def exact(X: jax.Array, norms: jax.Array, queries: jax.Array) -> jax.Array:
    return jax.lax.top_k(2 * jax.numpy.matmul(queries, X.T, precision="highest") - norms, 10)[1]


def compute() -> pd.DataFrame:
    X, queries = jax.device_put(np.split(patches(N + QUERIES), [N]))
    rows, norms, found = [], (X * X).sum(axis=1), []
    for k in KS:
        search = functools.partial(
            neighbors.search, neighbors.build(KEY, X, k=k), queries, count=10
        )
        entrants = {str(c): functools.partial(search, candidates=c) for c in CANDIDATES}
        warm, _ = race(3, exact=lambda: exact(X, norms, queries), **entrants)
        rows += [(k, c, warm["exact"] / warm[c]) for c in entrants]
        found += [run()[1] for run in entrants.values()]
    table = pd.DataFrame(rows, columns=["k", "candidates", "speed_up"])
    return table.assign(recall=recall(X, queries, *found))


def draw(table: pd.DataFrame, stem: Path) -> None:
    with figures.figure(stem) as (ax,):
        ax.set(xlabel="speed-up over an exact search in JAX", ylabel="recall of ten neighbours")
        ax.set_title(f"{N:,} image patches; {CANDIDATES[0]} to {CANDIDATES[-1]} candidates")
        for marker, (k, rows) in zip("v^so", table.groupby("k"), strict=False):
            look = {"marker": marker, "label": f"Gaussian, $k = {k}$", "linewidth": 0.7}
            figures.line(ax, rows["speed_up"], rows["recall"], "gaussian", **look)


if __name__ == "__main__":
    main(compute, draw)
