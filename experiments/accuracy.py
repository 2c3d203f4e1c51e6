"""Figure 8: held-out accuracy against k, for each way of compressing."""

from pathlib import Path

import pandas as pd

from experiments.harness import KEY, digits, long, main, sized, trained
from jlrp import figures, network, sweep

KS = sized([10, 25, 50, 100, 200, 400, 784], [25])
TASKS = {"parity": "MNIST, even against odd", "classes": "MNIST, ten classes"}


def compute() -> pd.DataFrame:
    frames = []
    for name in sized([*TASKS], ["classes"]):
        net = trained(task := digits(name))
        sets, grid = (task.train, task.test), {"ks": KS, "trials": sized(40, 4)}
        scores = {
            "gaussian": sweep.scores(KEY, net, *sets, **grid),
            "least_squares": sweep.scores(KEY, net, *sets, method="least_squares", **grid),
            "trained": sweep.scores(KEY, net, *sets, method="trained", **grid),
            "pca": sweep.pca_scores(net, *sets, ks=KS),
            "full": [network.score(net(task.test[0]), task.test[1])] * len(KS),
        }
        frames += [long(values, KS, task=name, method=m) for m, values in scores.items()]
    return pd.concat(frames)


def draw(table: pd.DataFrame, stem: Path) -> None:
    with figures.figure(stem, table["task"].nunique()) as axes:
        for ax, (name, rows) in zip(axes, table.groupby("task", sort=False), strict=True):
            figures.score_panel(ax, rows, d=784, ylabel="median held-out accuracy")
            ax.set_title(TASKS[name])


if __name__ == "__main__":
    main(compute, draw)
