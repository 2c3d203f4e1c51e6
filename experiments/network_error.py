"""A trained network's largest error against k, and how close each account of k comes."""

import functools
import warnings
from pathlib import Path

import pandas as pd

from experiments.harness import DELTA, EPS, digits, long, main, sized, stem, trained
from jlrp import figures, network, runs, sweep
from jlrp.figures._panels import required_k_panel

KS = [round(10 ** (power / 2)) for power in range(2, 19, sized(1, 2))]
DRAWS = sized(4000, 40)


def compute() -> pd.DataFrame:
    warnings.simplefilter("ignore", network.NotAGuarantee)  # the legend says so
    net = trained(task := digits())
    X = task.test[0]
    errors = functools.partial(sweep.network_errors, net=net, X=X, sampling="law")
    measured = runs.run(stem(), errors, ks=KS, trials=DRAWS).assign(curve="measured")
    curves = {}
    for method in ("lipschitz", "second_order", "best", "paper"):
        curves[method] = [network.error_bound(net, X, k, DELTA, method=method) for k in KS]
    curves["predicted"] = [network.predicted_error(net, X, k, DELTA) for k in KS]
    frames = [long(values, KS, family="gaussian", curve=name) for name, values in curves.items()]
    return pd.concat([measured, *frames])


def draw(table: pd.DataFrame, stem: Path) -> None:
    measured = table[table["curve"] == "measured"]
    label = "largest output error $|y - y_S|$"
    title = f"MNIST, even against odd, 32 tanh units, {DRAWS:,} draws, δ = {DELTA}"
    with figures.figure(stem, 2, title=title) as (left, right):
        figures.error_panel(left, measured, table[table["curve"] == "best"], d=784, ylabel=label)
        required_k_panel(right, measured, table, eps=EPS, delta=DELTA)


if __name__ == "__main__":
    main(compute, draw)
