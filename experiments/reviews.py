"""Accuracy on wide sparse data, against k, parameters and multiplications."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy import sparse

import jlrp
from experiments.harness import main, sized, stem, trained
from jlrp import data, figures, network
from jlrp.figures._style import LOOKS

KS = sized([256, 1024, 4096, 16_384, 65_536], [256, 1024])
DRAWS = sized(3, 1)
HIDDEN = 32
TRAINING = {"steps": sized(1000, 10), "weight_decay": 1e-5}
# The largest k of each family. A Gaussian map costs k for each non-zero, so it stops early.
FAMILIES = sized({"countsketch": 65_536, "sparse_jl": 65_536, "gaussian": 1024}, {"sparse_jl": 256})
AXES = {
    "k": "inputs of the network, $k$",
    "parameters": "trained parameters",
    "products": "multiplications for a review",
}


def nonzeros(X: object) -> float:
    return (X != 0).sum() / X.shape[0]


def on_columns(task: data.Task, kept: np.ndarray, seed: int) -> tuple[float, float]:
    """The multiplications before the units, and the accuracy, with only these columns."""
    train, (X, y) = ((X[:, kept], y) for X, y in (task.train, task.test))
    net = trained(task._replace(train=train), seed, **TRAINING)
    return HIDDEN * nonzeros(X), float(network.score(net(X), y))


def behind(task: data.Task, key: jax.Array, family: str, k: int) -> tuple[float, float]:
    """The same behind a map. It has its own cost, and only a sketch's non-zeros meet weights."""
    X, y = task.test
    net = network.train_behind(key, *task.train, k=k, hidden=HIDDEN, family=family, **TRAINING)
    outputs = np.concatenate([net(X[at : at + 1000]) for at in range(0, len(y), 1000)])
    own = nonzeros(np.asarray(jlrp.project(net.S, sparse.eye_array(64, X.shape[1]).tocsr())))
    seen = nonzeros(np.asarray(jlrp.project(net.S, X[:1000])))
    return own * nonzeros(X) + HIDDEN * seen, float(network.score(outputs, y))


def compute() -> pd.DataFrame:
    task = data.split(data.reviews(), points=sized(5000, 200))
    d = task.train[0].shape[1]
    order = np.argsort(-np.bincount(task.train[0].indices, minlength=d), kind="stable")

    def run(method: str, ks: list[int], draws: int) -> pd.DataFrame:
        def cell(key: jax.Array, trial: int, k: int) -> tuple[float, float]:
            if method in FAMILIES:
                return behind(task, jax.random.fold_in(key, trial), method, k)
            return on_columns(task, np.sort(order[:k]), trial)

        def sweep(key: jax.Array, ks: list[int], trials: range, family: str) -> dict:
            cells = np.array([[cell(key, trial, k) for k in ks] for trial in trials])
            return {"products": cells[..., 0] + HIDDEN, "value": cells[..., 1]}

        # Checking a stored trial would mean training it again.
        table = jlrp.runs.run(stem() / method, sweep, ks=ks, trials=draws, block=1, check=False)
        return (
            table.pivot_table("value", ["k", "trial"], "metric").reset_index().assign(method=method)
        )

    frames = [run("full", [d], 1), run("commonest", KS, DRAWS)]
    frames += [run(name, [k for k in KS if k <= most], DRAWS) for name, most in FAMILIES.items()]
    table = pd.concat(frames)
    return table.assign(parameters=(table["k"] + 1) * HIDDEN + 1)


def draw(table: pd.DataFrame, stem: Path) -> None:
    title = f"IMDb reviews, {table['k'].max():,} words and word pairs, {HIDDEN} tanh units"
    labels = {"commonest": "the $k$ commonest words and pairs", "full": "full network"}
    scores = table[["k", "trial", "value"]].assign(family=table["method"], metric="accuracy")
    scores.attrs["levels"] = ["full"]
    print(figures.table(scores, stem, best="max", labels=labels))
    with figures.figure(stem, 3, title=title) as axes:
        for ax, (x, label) in zip(axes, AXES.items(), strict=True):
            ax.set(xscale="log", xlabel=label, ylabel="held-out accuracy" * (x == "k"))
            for method, rows in table.groupby("method", sort=False):
                at = rows.groupby("k")[x].mean()
                found = rows.groupby("k")["value"]
                look = {"label": labels.get(method) or f"trained behind {LOOKS[method].label}"}
                look |= {"marker": "*", "markersize": 7} if method == "full" else {}
                figures.line(ax, at, found.median(), method, **look)
                figures.band(ax, at, found.min(), found.max(), method, f"range over {DRAWS} seeds")
            ax.axhline(table["value"][0], color="0.6", linewidth=0.6, zorder=0)


if __name__ == "__main__":
    main(compute, draw)
