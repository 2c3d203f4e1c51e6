"""The k of each method of `certify`, and how its map does on other digits."""

import time
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.random_projection import johnson_lindenstrauss_min_dim

import jlrp
from experiments.harness import KEY, main, sized
from jlrp import figures
from jlrp.figures._style import LOOKS

N = sized(2000, 40)
EPS = 0.3
METHODS = sized(["random", "principal", "descent"], ["principal"])


def compute() -> pd.DataFrame:
    X, others = np.split(jlrp.data.mnist().dense(2 * N), 2)
    rows = [
        {"method": "scikit-learn", "k": johnson_lindenstrauss_min_dim(N, eps=EPS)},
        {"method": "proved, orthogonal", "k": jlrp.min_dim(N, EPS, family="orthogonal", d=784)},
    ]
    for method in METHODS:
        start = time.perf_counter()
        S, _ = jlrp.certify(KEY, X, EPS, method=method)
        rows.append({"method": method, "k": S.k, "seconds": time.perf_counter() - start})
        rows[-1]["held_out"] = float(jlrp.distortion(S, others).worst)
        rows[-1]["beyond"] = float(jlrp.pair_failure_rate(KEY, S, others, EPS).rate)
    return pd.DataFrame(rows)


def draw(table: pd.DataFrame, stem: Path) -> None:
    fitted = table["held_out"].notna()
    with figures.figure(stem, 2, title=f"{N:,} MNIST digits, every pair within {EPS}") as axes:
        for ax, column, form in zip(axes, ("k", "held_out"), ("%d", "%.2f"), strict=True):
            for rows, colour, label in [
                (table[~fitted], "0.65", "from a formula"),
                (table[fitted], LOOKS["measured"].color, "from certify (measured)"),
            ]:
                rows = rows.dropna(subset=column)
                bars = ax.barh(rows.index, rows[column], 0.6, color=colour, label=label)
                ax.bar_label(bars, fmt=form, padding=2)
            ax.set_yticks(table.index, table["method"] if column == "k" else [""] * len(table))
            ax.set(ylim=(len(table) - 0.5, -0.5), xlim=(0, 1.1 * table[column].max()))
            ax.grid(False)
        axes[0].set(xlabel="$k$")
        axes[1].set(xlabel=f"worst distortion on {N:,} other digits")
        axes[1].axvline(EPS, color="0.5", linewidth=0.7, zorder=0, label=rf"$\varepsilon = {EPS}$")


if __name__ == "__main__":
    main(compute, draw)
