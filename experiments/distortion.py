"""Figure 4: each family's worst distortion over the Gaussian's, on digits and on sparse data."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist

import jlrp
from experiments.harness import FAMILIES, KEY, long, main, sized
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
        f"{N:,} one-hot vectors, $d$ = {SPARSE_D:,}": np.eye(N, SPARSE_D, dtype=np.float32),
    }
    frames = []
    for name, X in sets.items():
        for family in FAMILIES:
            worst = jlrp.sweep.distortions(KEY, X, ks=KS, trials=sized(64, 4), family=family)
            frames.append(long(worst, KS, data=name, family=family))
        frames.append(long(pca_distortions(X), KS, data=name, family="pca"))
    return pd.concat(frames)


def draw(table: pd.DataFrame, stem: Path) -> None:
    with figures.figure(stem, 2, 2) as axes:
        for at, (name, panel) in enumerate(table.groupby("data", sort=False)):
            axes[at].set(xscale="log", yscale="log", xlabel="target dimension $k$", title=name)
            axes[at].set(ylabel="median worst distortion", ylim=(0.1, 20))  # PCA runs off it
            for family in ("gaussian", "pca"):
                figures.spread(axes[at], panel[panel["family"] == family], family)
            figures.relative_panel(axes[at + 2], panel[panel["family"] != "pca"], "gaussian")


if __name__ == "__main__":
    main(compute, draw)
