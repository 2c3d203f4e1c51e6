"""The recall of ten neighbours against the speed-up over an exact search."""

import functools
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from experiments.harness import main, patches, race, recall, sized, stem
from jlrp import figures, neighbors, runs

N, QUERIES = sized((20_000, 500), (2000, 50))
KS = sized([32, 64, 128, 256], [32, 128])
# Ten is slower than twenty: with no spare candidate, a near tie must be ranked again with care.
CANDIDATES = sized([10, 20, 50, 100, 200], [10, 50])


@jax.jit
def exact(X: jax.Array, norms: jax.Array, queries: jax.Array) -> jax.Array:
    return jax.lax.top_k(2 * jax.numpy.matmul(queries, X.T, precision="highest") - norms, 10)[1]


def searches(
    key: jax.Array, ks: list[int], trials: range, family: str, X: jax.Array, queries: jax.Array
) -> dict[str, np.ndarray]:
    """Each metric has an entry for each number of candidates."""
    baseline = functools.partial(exact, X, (X * X).sum(axis=1), queries)

    def cell(trial: int, k: int) -> tuple[list[float], list[float]]:
        index = neighbors.build(jax.random.fold_in(key, trial), X, k=k, family=family)
        search = functools.partial(neighbors.search, index, queries, count=10)
        entrants = {str(c): functools.partial(search, candidates=c) for c in CANDIDATES}
        warm, _ = race(3, exact=baseline, **entrants)
        found = [run()[1] for run in entrants.values()]
        return [warm["exact"] / warm[name] for name in entrants], recall(X, queries, *found)

    cells = np.array([[cell(trial, k) for k in ks] for trial in trials])
    return {"speed_up": cells[:, :, 0], "recall": cells[:, :, 1]}


def compute() -> pd.DataFrame:
    X, queries = jax.device_put(np.split(patches(N + QUERIES), [N]))
    sweep = functools.partial(searches, X=X, queries=queries)
    # A time is never the same twice, so a stored one cannot be checked.
    table = runs.run(stem(), sweep, ks=KS, trials=1, check=False)
    return table.pivot_table("value", ["k", "index"], "metric").reset_index()


def draw(table: pd.DataFrame, stem: Path) -> None:
    with figures.figure(stem) as (ax,):
        ax.set(xlabel="speed-up over an exact search in JAX", ylabel="recall of ten neighbours")
        ax.set_title(f"{N:,} image patches; {CANDIDATES[0]} to {CANDIDATES[-1]} candidates")
        for marker, (k, rows) in zip("v^so", table.groupby("k"), strict=False):
            look = {"marker": marker, "label": f"Gaussian, $k = {k}$", "linewidth": 0.7}
            figures.line(ax, rows["speed_up"], rows["recall"], "gaussian", **look)


if __name__ == "__main__":
    main(compute, draw)
