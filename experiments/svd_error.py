"""How far the randomized SVD is from the best approximation, against the rank."""

import functools
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jlrp
from experiments.harness import main, sized, stem
from jlrp import figures

RANKS = sized([10, 20, 50, 100, 200], [10, 50])
ITERATIONS = sized([0, 1, 2, 4], [0, 4])


def excess_errors(
    key: jax.Array, ks: list[int], trials: range, family: str, A: np.ndarray, iterations: int
) -> np.ndarray:
    """Here k is the rank."""
    values = np.linalg.svd(A.astype(float), compute_uv=False)

    def excess(trial: int, rank: int) -> float:
        own = jax.random.fold_in(key, trial)
        factors = jlrp.randomized_svd(own, A, rank, power_iterations=iterations)
        U, s, Vt = (np.asarray(factor, float) for factor in factors)
        return np.linalg.norm(A - (U * s) @ Vt) / np.linalg.norm(values[rank:]) - 1

    return np.array([[excess(trial, rank) for rank in ks] for trial in trials])


def compute() -> pd.DataFrame:
    sweep = functools.partial(excess_errors, A=jlrp.data.mnist().dense(sized(5000, 500)))
    grid = {"iterations": ITERATIONS}
    return jlrp.runs.run(stem(), sweep, ks=RANKS, trials=sized(20, 3), grid=grid, block=20)


def draw(table: pd.DataFrame, stem: Path) -> None:
    with figures.figure(stem) as (ax,):
        ax.set(xscale="log", yscale="log", xlabel="rank", title="MNIST, oversampling by 10")
        ax.set_ylabel("relative excess Frobenius error")
        for marker, (count, rows) in zip("v^so", table.groupby("iterations"), strict=False):
            look = {"marker": marker, "label": f"power iterations: {count}"}
            figures.spread(ax, rows, "gaussian", **look)


if __name__ == "__main__":
    main(compute, draw)
