"""Figure 4: the worst distortion against k for every family, on digits and on sparse data."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist

import jlrp
from experiments.harness import KEY, long, main, sized
from jlrp import figures

N, KS = sized(1000, 200), sized([16, 32, 64, 128, 256, 512], [32, 256])
SPARSE_D = sized(4096, 784)


def pca_distortions(X: np.ndarray) -> list[float]:
    U, s, _ = np.linalg.svd(X - X.mean(axis=0, dtype=float), full_matrices=False)
    true = pdist(X, "sqeuclidean")
    return [np.abs(pdist((U * s)[:, :k], "sqeuclidean") / true - 1).max() for k in KS]


def compute() -> pd.DataFrame:
    sets = {
        f"{N:,} MNIST digits, $d = 784$": jlrp.data.mnist().dense(N),
        f"{N:,} one-hot vectors, $d = {SPARSE_D}$": np.eye(N, SPARSE_D, dtype=np.float32),
    }
    frames = []
    for name, X in sets.items():
        for family in jlrp.FAMILIES:
            worst = jlrp.sweep.distortions(KEY, X, ks=KS, trials=sized(32, 4), family=family)
            frames.append(long(worst, KS, data=name, family=family))
        frames.append(long(pca_distortions(X), KS, data=name, family="pca"))
    return pd.concat(frames)


def draw(table: pd.DataFrame, stem: Path) -> None:
    with figures.figure(stem, 2) as axes:
        for ax, (name, panel) in zip(axes, table.groupby("data", sort=False), strict=True):
            ax.set(xscale="log", yscale="log", xlabel="target dimension $k$", title=name)
            ax.set_ylabel("median worst distortion")
            for family, rows in panel.groupby("family", sort=False):
                figures.spread(ax, rows, family, zorder=1.9 if family == "pca" else 2)
            ax.set_ylim(0.1, 20)  # on digits, PCA runs off the bottom


if __name__ == "__main__":
    main(compute, draw)
