"""The k needed against input scale and weight decay, and for radial-basis networks."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from experiments.harness import DELTA, EPS, KEY, digits, main, sized, trained
from jlrp import data, figures, network, sweep

SEEDS = sized(5, 1)
LABELS = {"scale": "r.m.s. input norm", "decay": "weight decay", "gamma": r"sharpness $\gamma$"}


def needs(net: Any, task: data.Task, axis: str, x: float) -> dict[str, Any]:
    X, y = task.test
    return {
        "axis": axis,
        "x": x,
        "accuracy": float(network.score(net(X), y)),
        "best": network.min_dim(net, X, EPS, DELTA),
        "measured": sweep.measured_dim(KEY, net, X, EPS, DELTA, trials=sized(200, 40)),
    }


def compute() -> pd.DataFrame:
    return pd.DataFrame(row for seed in range(SEEDS) for row in networks(seed))


def networks(seed: int) -> list[dict[str, Any]]:
    rows = []
    task = digits()
    for scale in sized([0.25, 0.5, 1, 2, 4, 8], [1]):
        scaled = digits(input_scale=scale)
        rows.append(needs(trained(scaled, seed), scaled, "scale", scale))
    for decay in sized([1e-6, 1e-5, 1e-4, 1e-3, 3e-3], [1e-3]):
        rows.append(needs(trained(task, seed, weight_decay=decay), task, "decay", decay))
    for gamma in sized([0.25, 1, 4], [0.5]):
        centres = task.train[0][32 * seed : 32 * seed + 32]
        start = network.RadialNet(centres, np.zeros(32), gamma=gamma)
        net = network.train(jax.random.key(seed), start, *task.train, steps=sized(1000, 100))
        rows.append(needs(net, task, "gamma", gamma))
    return rows


def over_seeds(ax: Axes, rows: pd.DataFrame, column: str, name: str, **look: Any) -> None:
    found = rows.groupby("x")[column].agg(["min", "median", "max"])
    figures.line(ax, found.index, found["median"], name, **look)
    label = f"range over {SEEDS} trainings, about their median"
    figures.band(ax, found.index, found["min"], found["max"], name, label)


def draw(table: pd.DataFrame, stem: Path) -> None:
    usual = table[(table["axis"] == "scale") & (table["x"] == 1)].median(numeric_only=True)
    with figures.figure(stem, 3, 2) as axes:
        for at, (axis, rows) in enumerate(table.groupby("axis", sort=False)):
            dims = axes[at]
            accuracy = axes[at + 3]
            name, kind = (
                ("radial", "radial-basis") if axis == "gamma" else ("measured", "sigmoidal")
            )
            dims.set(xscale="log", yscale="log", xlabel=LABELS[axis], title=f"32 {kind} units")
            dims.set(ylabel=rf"$k$ for $\varepsilon = {EPS}$, $\delta = {DELTA}$")
            dims.set_ylim(table["measured"].min() / 2, table["best"].max() * 2)
            accuracy.set(xscale="log", xlabel=LABELS[axis], ylabel="accuracy before projection")
            accuracy.set_ylim(table["accuracy"].min() - 0.02, 1)
            over_seeds(dims, rows, "best", "best")
            over_seeds(dims, rows, "measured", name, label=f"measured, {kind}")
            over_seeds(accuracy, rows, "accuracy", name, label=None)
        for ax, column in ((dims, "measured"), (accuracy, "accuracy")):
            level = {"marker": "", "linewidth": 0.6, "label": "sigmoidal, same scale and decay"}
            figures.line(ax, rows["x"], [usual[column]] * len(rows), "measured", **level)


if __name__ == "__main__":
    main(compute, draw)
