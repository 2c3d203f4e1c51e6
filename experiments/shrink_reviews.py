"""The least certified k for a network on wide sparse data, as a table."""

import resource
import sys
import time
from pathlib import Path

import pandas as pd

import jlrp
from experiments.harness import KEY, main, sized, trained
from jlrp import data, network

RATE = sized(0.05, 0.4)


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def compute() -> pd.DataFrame:
    points = sized(5000, 200)
    task = data.split(data.reviews(held_out=points), points=points)
    net = trained(task, weight_decay=1e-5)
    fitting = task.train[0]
    X, y = task.test
    rows = [("original", net.d, 0.0, float(network.score(net(X), y)), 0.0, peak_gigabytes())]
    for family in ["countsketch", jlrp.baselines.largest(fitting), network.low_rank(net, fitting)]:
        start = time.perf_counter()
        found = network.shrink(
            KEY, net, X, RATE, family=family, fit_to=fitting, ks=sized(None, [1024])
        )
        seconds = time.perf_counter() - start
        right = [
            network.score(found.net(X[at : at + 100]), y[at : at + 100])
            for at in range(0, len(y), 100)
        ]
        name = getattr(family, "name", family)
        rows.append(
            (name, found.k, found.measured, sum(right) / len(right), seconds, peak_gigabytes())
        )
    return pd.DataFrame(rows, columns=["map", "k", "changed", "accuracy", "seconds", "peak"])


def draw(table: pd.DataFrame, stem: Path) -> None:
    lines = ["| Map | Certified k | Changed | Accuracy | Time | Peak so far |", "|---" * 6 + "|"]
    lines += [
        f"| {name} | {k:,} | {changed:.1%} | {accuracy:.3f} | {seconds:.0f} s | {peak:.1f} GB |"
        for name, k, changed, accuracy, seconds, peak in table.itertuples(index=False)
    ]
    stem.with_suffix(".md").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main(compute, draw)
