"""Where Theorem 1 breaks. M equal units, y = 10·M·tanh(x/10), at x = 1."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.harness import DELTA, KEY, main, sized
from jlrp import figures, network, sweep

EPS = 0.5
X = [[1.0]]
UNITS = sized([1, 2, 3, 5, 10, 20, 50, 100], [1, 3, 30])


def compute() -> pd.DataFrame:
    warnings.simplefilter("ignore", network.NotAGuarantee)  # which is this figure's point
    rows = []
    for M in UNITS:
        net = network.SigmoidNet.from_weights(np.full((M, 1), 0.1), np.full(M, 10.0))
        for method in ("paper", "lipschitz", "best"):
            k = network.min_dim(net, X, EPS, DELTA, method=method)
            rate = sweep.failure_rate(KEY, net, X, EPS, k=k, trials=sized(50_000, 2000))
            rows.append({"units": M, "method": method, "k": k, **rate._asdict()})
    return pd.DataFrame(rows)


def draw(table: pd.DataFrame, stem: Path) -> None:
    with figures.figure(stem, 2) as (rates, dims):
        axes = {"xscale": "log", "yscale": "log", "xlabel": "hidden units $M$"}
        rates.set(ylabel="measured failure rate at that $k$", **axes)
        dims.set(ylabel=rf"$k$ for $\varepsilon = {EPS}$ and $\delta = {DELTA}$", **axes)
        for method, rows in table.groupby("method", sort=False):
            figures.line(dims, rows["units"], rows["k"], method)
            figures.line(rates, rows["units"], rows["rate"], method, marker="o", label=None)
            interval = rows["units"], rows["low"], rows["high"]
            figures.band(rates, *interval, method, "95% Clopper-Pearson interval")
        rates.axhline(DELTA, color="0.6", linewidth=0.7, label=rf"promised: $\delta = {DELTA}$")


if __name__ == "__main__":
    main(compute, draw)
