"""The least k against n and against eps, by method."""

from pathlib import Path

import numpy as np
import pandas as pd

import jlrp
from experiments.harness import main, sized
from jlrp import figures

N = 10**6
EPS = 0.1
D = 10_000
METHODS = {  # style: label, and the arguments of min_dim
    "cubic": ("proved: the paper's cubic form", {"method": "cubic"}),
    "chernoff": ("proved: Chernoff", {"method": "chernoff"}),
    "sklearn": ("scikit-learn (proves success $1/n$)", {"method": "dasgupta_gupta"}),
    "gaussian": ("proved: best, Gaussian", {}),
    "orthogonal": ("proved: best, orthogonal", {"family": "orthogonal"}),
    "optimum": (
        "optimum of one pair: orthogonal, rescaled",
        {"family": "orthogonal", "rescale": True},
    ),
}


def compute() -> pd.DataFrame:
    count = sized(40, 8)
    cases = [("n", int(n), EPS) for n in np.geomspace(10, 1e12, count)]
    cases += [("eps", N, eps) for eps in np.geomspace(0.05, 0.49, count)]
    rows = [
        (axis, n, eps, name, jlrp.min_dim(n, eps, d=D, **how))
        for axis, n, eps in cases
        for name, (_, how) in METHODS.items()
    ]
    return pd.DataFrame(rows, columns=["axis", "n", "eps", "method", "k"])


def draw(table: pd.DataFrame, stem: Path) -> None:
    with figures.figure(stem, 2) as axes:
        labels = {"n": "points $n$", "eps": r"tolerance $\varepsilon$"}
        titles = {"n": rf"$\varepsilon = {EPS}$", "eps": "$n = 10^6$"}
        for ax, (axis, panel) in zip(axes, table.groupby("axis", sort=False), strict=True):
            ax.set(xscale="log", xlabel=labels[axis], ylabel="least $k$")
            ax.set_yscale("linear" if axis == "n" else "log")
            ax.set_title(rf"{titles[axis]}, $\delta = 0.05$")
            for name, rows in panel.groupby("method", sort=False):
                figures.line(ax, rows[axis], rows["k"], name, marker="", label=METHODS[name][0])
            ax.axhline(D, color="0.6", linewidth=0.7, label=f"$k = d = {D}$")


if __name__ == "__main__":
    main(compute, draw)
