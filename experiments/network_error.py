"""Figure 5: a trained network's largest error against k, beside every curve."""

import warnings
from pathlib import Path

import pandas as pd

from experiments.harness import DELTA, KEY, digits, long, main, sized, trained
from jlrp import figures, network, sweep

KS = [round(10 ** (power / 2)) for power in range(2, 17, sized(1, 2))]


def compute() -> pd.DataFrame:
    warnings.simplefilter("ignore", network.NotAGuarantee)  # the legend says so
    net, X = trained(task := digits()), task.test[0]
    curves = {"measured": sweep.network_errors(KEY, net, X, ks=KS, trials=sized(200, 8))}
    for method in ("lipschitz", "second_order", "best", "paper"):
        curves[method] = [network.error_bound(net, X, k, DELTA, method=method) for k in KS]
    curves["predicted"] = [network.predicted_error(net, X, k, DELTA) for k in KS]
    return pd.concat(long(v, KS, family="gaussian", curve=name) for name, v in curves.items())


def draw(table: pd.DataFrame, stem: Path) -> None:
    measured, label = table["curve"] == "measured", "largest output error $|y - y_S|$"
    with figures.figure(stem) as (ax,):
        figures.error_panel(ax, table[measured], table[~measured], d=784, ylabel=label)
        ax.set_title(rf"MNIST, even against odd; curves at $\delta = {DELTA}$")


if __name__ == "__main__":
    main(compute, draw)
