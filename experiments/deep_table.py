"""The k that two hidden layers of 64 need on MNIST, by each account, as a table."""

from pathlib import Path

import jax
import pandas as pd
from flax import nnx

from experiments.harness import EPS, KEY, digits, main, sized
from jlrp import network, sweep
from jlrp.network._deep import new_network


def compute() -> pd.DataFrame:
    task = digits()
    rows = []
    for activation in sized(["tanh", "relu"], ["tanh"]):
        net = new_network(784, (64, 64), None, activation, False, nnx.Rngs(0))
        net = network.train(jax.random.key(1), net, *task.train, steps=sized(1000, 10))
        found = sweep.report(KEY, net, task.test[0], EPS, trials=sized(400, 40))
        rows.append((activation, found.measured, found.predicted, found.best))
    return pd.DataFrame(rows, columns=["activation", "measured", "predicted", "proved"])


def draw(table: pd.DataFrame, stem: Path) -> None:
    lines = ["| Activation | Measured k | Predicted | Proved |", "|---|---|---|---|"]
    for activation, k, *others in table.itertuples(index=False):
        cells = " | ".join(f"{other:,} ({other / k:.2f}×)" for other in others)
        lines.append(f"| {activation} | {k:,} | {cells} |")
    stem.with_suffix(".md").write_text("\n".join(lines) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main(compute, draw)
