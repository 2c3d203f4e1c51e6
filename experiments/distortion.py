"""Each family's worst distortion over the Gaussian's, on digits and on sparse data."""

import functools
from pathlib import Path

import numpy as np
import pandas as pd

import jlrp
from experiments.harness import FAMILIES, main, sized, stem
from jlrp import figures
from jlrp.figures._panels import relative_panel

N = sized(1000, 200)
KS = sized([16, 32, 64, 128, 256, 512], [32, 256])
SPARSE_D = sized(4096, 784)


def compute() -> pd.DataFrame:
    sets = {
        f"{N:,} MNIST digits, $d = 784$": jlrp.data.mnist().dense(N),
        f"{N:,} one-hot vectors, $d$ = {SPARSE_D:,}": np.eye(N, SPARSE_D, dtype=np.float32),
    }
    frames = []
    for at, (name, X) in enumerate(sets.items()):
        sweep = functools.partial(jlrp.sweep.distortions, X=X)
        families = [*FAMILIES, jlrp.baselines.pca(X)]
        table = jlrp.runs.run(
            stem() / str(at), sweep, ks=KS, trials=sized(64, 4), families=families
        )
        frames.append(table.assign(data=name))
    return pd.concat(frames)


def draw(table: pd.DataFrame, stem: Path) -> None:
    with figures.figure(stem, 2, 2) as axes:
        for at, (name, panel) in enumerate(table.groupby("data", sort=False)):
            axes[at].set(xscale="log", yscale="log", xlabel="target dimension $k$", title=name)
            axes[at].set(ylabel="median worst distortion", ylim=(0.1, 4))  # PCA runs off it
            for family in ("gaussian", "pca"):
                figures.spread(axes[at], panel[panel["family"] == family], family)
            relative_panel(axes[at + 2], panel[panel["family"] != "pca"], "gaussian")


if __name__ == "__main__":
    main(compute, draw)
