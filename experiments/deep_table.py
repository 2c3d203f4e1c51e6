"""The k that hidden layers of 64 need on MNIST, by each account, as a table."""

from pathlib import Path

import jax
import pandas as pd
from flax import nnx

from experiments.harness import EPS, KEY, digits, main, sized
from jlrp import network, sweep

NETWORKS = [("tanh", 2), ("relu", 2), ("relu", 3), ("leaky_relu", 2)]


def untrained(activation: str, depth: int) -> network.DeepNet:
    rngs = nnx.Rngs(0)
    layers = []
    for inputs in [784, *[64] * (depth - 1)]:
        layers += [nnx.Linear(inputs, 64, use_bias=False, rngs=rngs), getattr(jax.nn, activation)]
    return network.DeepNet(*layers, nnx.Linear(64, 1, rngs=rngs))


def compute() -> pd.DataFrame:
    task = digits()
    rows = []
    for activation, depth in sized(NETWORKS, NETWORKS[1:2]):
        net = untrained(activation, depth)
        net = network.train(jax.random.key(1), net, *task.train, steps=sized(1000, 10))
        found = sweep.report(KEY, net, task.test[0], EPS, trials=sized(1000, 40))
        rows.append((f"{depth} × {activation}", found.measured, found.predicted, found.best))
    return pd.DataFrame(rows, columns=["activation", "measured", "predicted", "proved"])


def draw(table: pd.DataFrame, stem: Path) -> None:
    lines = ["| Layers | Measured k | Predicted | Proved |", "|---|---|---|---|"]
    for activation, k, *others in table.itertuples(index=False):
        cells = " | ".join(f"{other:,} ({other / k:.2f}×)" for other in others)
        lines.append(f"| {activation} | {k:,} | {cells} |")
    stem.with_suffix(".md").write_text("\n".join(lines) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main(compute, draw)
