"""Figure 10: accuracy on wide sparse data, against k, parameters and multiplications."""

from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jlrp
from experiments.harness import KEY, main, sized, trained
from jlrp import data, figures, network
from jlrp.projections import cost_of, specify

KS, DRAWS, HIDDEN = sized([256, 1024, 4096, 16_384, 65_536], [256, 1024]), sized(3, 1), 32
TRAINING = {"steps": sized(1000, 10), "weight_decay": 1e-5}
# The largest k of each family. A Gaussian map costs k for each non-zero, so it stops early.
FAMILIES = sized({"countsketch": 65_536, "sparse_jl": 65_536, "gaussian": 1024}, {"sparse_jl": 256})
AXES = {
    "k": "inputs of the network, $k$",
    "parameters": "trained parameters",
    "products": "multiplications for a review",
}
Row = tuple[str, int, float, float]  # method, k, multiplications before the units, accuracy


def nonzeros(X: object) -> float:
    return (X != 0).sum() / X.shape[0]


def on_columns(task: data.Task, kept: np.ndarray, method: str, seeds: int) -> Iterator[Row]:
    train, (X, y) = ((X[:, kept], y) for X, y in (task.train, task.test))
    for seed in range(seeds):
        net = trained(task._replace(train=train), seed, **TRAINING)
        yield method, len(kept), HIDDEN * nonzeros(X), float(network.score(net(X), y))


def behind(task: data.Task, family: str, k: int) -> Iterator[Row]:
    """The map's own cost, and then only the non-zeros of an image meet the weights."""
    X, y = task.test
    own = cost_of(specify(family, X.shape[1], k, {})).nonzero * nonzeros(X)
    for t in range(DRAWS):
        how = {"k": k, "hidden": HIDDEN, "family": family, **TRAINING}
        net = network.train_behind(jax.random.fold_in(KEY, t), *task.train, **how)
        outputs = np.concatenate([net(X[at : at + 1000]) for at in range(0, len(y), 1000)])
        seen = nonzeros(np.asarray(jlrp.project(net.S, X[:1000])))
        yield family, k, own + HIDDEN * seen, float(network.score(outputs, y))


def compute() -> pd.DataFrame:
    task = data.split(data.reviews(), points=sized(5000, 200))
    d = task.train[0].shape[1]
    order = np.argsort(-np.bincount(task.train[0].indices, minlength=d), kind="stable")
    rows = [*on_columns(task, np.arange(d), "full", 1)]
    for k in KS:
        rows += on_columns(task, np.sort(order[:k]), "commonest", DRAWS)
        rows += (row for f, most in FAMILIES.items() if k <= most for row in behind(task, f, k))
    table = pd.DataFrame(rows, columns=["method", "k", "products", "value"])
    return table.assign(
        parameters=(table["k"] + 1) * HIDDEN + 1, products=table["products"] + HIDDEN
    )


def draw(table: pd.DataFrame, stem: Path) -> None:
    title = f"IMDb reviews, {table['k'].max():,} words and word pairs, {HIDDEN} tanh units"
    labels = {"commonest": "the $k$ commonest words and pairs", "full": "full network"}
    with figures.figure(stem, 3, title=title) as axes:
        for ax, (x, label) in zip(axes, AXES.items(), strict=True):
            ax.set(xscale="log", xlabel=label, ylabel="held-out accuracy" * (x == "k"))
            for method, rows in table.groupby("method", sort=False):
                at, found = rows.groupby("k")[x].mean(), rows.groupby("k")["value"]
                look = {
                    "label": labels.get(method) or f"trained behind {figures.STYLES[method].label}"
                }
                look |= {"marker": "*", "markersize": 7} if method == "full" else {}
                figures.line(ax, at, found.median(), method, **look)
                figures.band(ax, at, found.min(), found.max(), method, f"range over {DRAWS} seeds")
            ax.axhline(table["value"][0], color="0.6", linewidth=0.6, zorder=0)


if __name__ == "__main__":
    main(compute, draw)
