"""Figure 5: a trained network's largest error against k, and how close each account of k comes."""

import warnings
from pathlib import Path

import pandas as pd

from experiments.harness import DELTA, EPS, KEY, digits, long, main, sized, trained
from jlrp import figures, network, sweep

KS = [round(10 ** (power / 2)) for power in range(2, 19, sized(1, 2))]
DRAWS = sized(4000, 40)


def compute() -> pd.DataFrame:
    warnings.simplefilter("ignore", network.NotAGuarantee)  # the legend says so
    net, X = trained(task := digits()), task.test[0]
    curves = {"measured": sweep.network_errors(KEY, net, X, ks=KS, trials=DRAWS, sampling="law")}
    for method in ("lipschitz", "second_order", "best", "paper"):
        curves[method] = [network.error_bound(net, X, k, DELTA, method=method) for k in KS]
    curves["predicted"] = [network.predicted_error(net, X, k, DELTA) for k in KS]
    return pd.concat(long(v, KS, family="gaussian", curve=name) for name, v in curves.items())


def draw(table: pd.DataFrame, stem: Path) -> None:
    measured, label = table[table["curve"] == "measured"], "largest output error $|y - y_S|$"
    title = f"MNIST, even against odd, 32 tanh units, {DRAWS:,} draws, δ = {DELTA}"
    with figures.figure(stem, 2, title=title) as (left, right):
        figures.error_panel(left, measured, table[table["curve"] == "best"], d=784, ylabel=label)
        figures.account_panel(right, measured, table, eps=EPS, delta=DELTA)


if __name__ == "__main__":
    main(compute, draw)
