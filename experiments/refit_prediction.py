"""The error after least squares behind a Gaussian map, as predicted and as measured."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import pandas as pd
from flax import nnx

import jlrp
from experiments.harness import KEY, digits, main, sized, stem
from jlrp import figures, network

KS = sized([16, 32, 64, 128, 256, 512], [16, 64])
LABELS = {"rms": "root mean square error of the outputs", "changed": "share of classes changed"}


def errors(key: jax.Array, S: jlrp.Projection, data: Any) -> dict[str, jax.Array]:
    net, fitting, X = data
    before = net(X)
    after = network.compress(net, S, fit_to=fitting)(X)
    moved = jnp.argmax(before, axis=1) != jnp.argmax(after, axis=1)
    return {"rms": jnp.sqrt(jnp.mean((after - before) ** 2)), "changed": moved.mean()}


def compute() -> pd.DataFrame:
    task = digits("classes")
    start = network.SigmoidNet(784, 256, outputs=10, activation="relu", bias=True, rngs=nnx.Rngs(0))
    net = network.train(
        jax.random.key(1), start, *task.train, steps=sized(1000, 50), learning_rate=0.01
    )

    def sweep(key: jax.Array, **cells: Any) -> Any:
        return jlrp.sweep.over_maps(key, errors, (net, task.train[0], task.test[0]), d=784, **cells)

    table = jlrp.runs.run(stem(), sweep, ks=KS, trials=sized(16, 2))
    found = network.predicted_refit(KEY, net, task.test[0], ks=KS, fit_to=task.train[0])
    predicted = pd.DataFrame({"k": KS, **found})
    return table.merge(predicted.melt("k", var_name="metric", value_name="predicted"))


def draw(table: pd.DataFrame, stem: Path) -> None:
    means = table.groupby(["metric", "k"])[["value", "predicted"]].mean()
    predicted = means["predicted"].rename("value").reset_index().assign(family="predicted", trial=0)
    both = pd.concat([table.drop(columns="predicted").assign(family="measured"), predicted])
    print(figures.table(both, stem, labels=LABELS))
    with figures.figure(stem, 2, title="MNIST, ten classes, 256 ReLU units") as axes:
        for ax, (metric, label) in zip(axes, LABELS.items(), strict=True):
            ax.set(xscale="log", yscale="log", xlabel="target dimension $k$", ylabel=label)
            figures.spread(ax, table[table["metric"] == metric], "least_squares", linestyle="")
            figures.line(ax, means.loc[metric].index, means.loc[metric, "predicted"], "predicted")


if __name__ == "__main__":
    main(compute, draw)
