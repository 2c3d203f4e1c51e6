"""Figure 9c: how far the randomized SVD is from the best approximation, against the rank."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jlrp
from experiments.harness import KEY, main, sized
from jlrp import figures

RANKS, ITERATIONS = sized([10, 20, 50, 100, 200], [10, 50]), sized([0, 1, 2, 4], [0, 4])


def compute() -> pd.DataFrame:
    A, rows = jlrp.data.mnist().dense(sized(5000, 500)), []
    values = np.linalg.svd(A.astype(float), compute_uv=False)
    for rank in RANKS:
        for count in ITERATIONS:
            for key in jax.random.split(KEY, sized(20, 3)):
                factors = jlrp.randomized_svd(key, A, rank, power_iterations=count)
                U, s, Vt = (np.asarray(factor, float) for factor in factors)
                error = np.linalg.norm(A - (U * s) @ Vt) / np.linalg.norm(values[rank:])
                rows.append((rank, count, error - 1))
    return pd.DataFrame(rows, columns=["rank", "iterations", "value"])


def draw(table: pd.DataFrame, stem: Path) -> None:
    with figures.figure(stem) as (ax,):
        ax.set(xscale="log", yscale="log", xlabel="rank", title="MNIST, oversampling by 10")
        ax.set_ylabel("relative excess Frobenius error")
        for marker, (count, rows) in zip("v^so", table.groupby("iterations"), strict=False):
            look = {"marker": marker, "label": f"power iterations: {count}"}
            figures.spread(ax, rows, "gaussian", x="rank", **look)


if __name__ == "__main__":
    main(compute, draw)
