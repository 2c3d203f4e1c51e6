"""Held-out accuracy against k, for each way of compressing."""

import functools
from pathlib import Path

import pandas as pd

from experiments.harness import digits, long, main, sized, stem, trained
from jlrp import figures, network, runs, sweep

KS = sized([10, 25, 50, 100, 200, 400, 784], [25])
TASKS = {"parity": "MNIST, even against odd", "classes": "MNIST, ten classes"}


def scores_of(name: str) -> pd.DataFrame:
    task = digits(name)
    net = trained(task)
    given = functools.partial(sweep.scores, net=net, train=task.train, test=task.test)
    grid = {"method": ["projected", "least_squares", "trained"]}
    drawn = runs.run(stem() / name, given, ks=KS, trials=sized(40, 4), grid=grid)
    pca = sweep.pca_scores(net, task.train, task.test, ks=KS)
    full = [network.score(net(task.test[0]), task.test[1])] * len(KS)
    frames = [
        drawn.replace({"method": {"projected": "gaussian"}}),
        long(pca, KS, method="pca"),
        long(full, KS, method="full"),
    ]
    return pd.concat(frames).assign(task=name)


def compute() -> pd.DataFrame:
    return pd.concat(map(scores_of, sized([*TASKS], ["classes"])))


def draw(table: pd.DataFrame, stem: Path) -> None:
    with figures.figure(stem, table["task"].nunique()) as axes:
        for ax, (name, rows) in zip(axes, table.groupby("task", sort=False), strict=True):
            figures.score_panel(ax, rows, d=784, ylabel="median held-out accuracy")
            ax.set_title(TASKS[name])


if __name__ == "__main__":
    main(compute, draw)
