"""A ten-class network behind fewer inputs: the certified k, its size, and its measured speed."""

import functools
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from flax import nnx

import jlrp
from experiments.harness import KEY, digits, main, race, sized
from jlrp import figures, network

HIDDEN = sized(1024, 64)
RATE = sized(0.05, 0.2)
DRAWS = sized(5, 1)
LABELS = {
    "original": "original",
    "srht2": "srht2",
    "distilled": "srht2, distilled",
    "gaussian": "Gaussian",
    "coordinates": "random pixels",
    "pca": "PCA",
    "low_rank": "low rank",
}
PANELS = {
    "k": "certified $k$",
    "numbers": "parameters (thousands)",
    "ms": "forward pass of 4,000 rows (ms)",
}


def size(tree: object) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def compute() -> pd.DataFrame:
    task = digits("classes")
    fitting = task.train[0]
    start = network.SigmoidNet(
        784, HIDDEN, outputs=10, activation="relu", bias=True, rngs=nnx.Rngs(0)
    )
    net = network.train(
        jax.random.key(1), start, *task.train, steps=sized(2000, 100), learning_rate=0.01
    )
    # The arguments of `shrink` for each bar.
    drawn = {
        "srht2": {"family": "srht2"},
        "distilled": {"family": "srht2", "fit": "distil"},
        "gaussian": {"family": "gaussian"},
        "coordinates": {"family": jlrp.baselines.coordinates()},
    }
    fitted = {
        "pca": {"family": jlrp.baselines.pca(fitting)},
        "low_rank": {"family": network.low_rank(net, fitting)},
    }
    arguments = drawn | fitted
    nets = {("original", 0): net}
    for name in sized(list(arguments), ["srht2", "low_rank"]):
        for trial in range(DRAWS if name in drawn else 1):
            key = jax.random.fold_in(KEY, trial)
            found = network.shrink(
                key, net, task.test[0], RATE, fit_to=fitting, progress=False, **arguments[name]
            )
            nets[name, trial] = found.net

    forward = jax.jit(lambda net, X: net(X))
    X = jax.device_put(fitting)
    calls = {str(name): functools.partial(forward, small, X) for name, small in nets.items()}
    seconds, _ = race(sized(9, 1), **calls)
    return pd.DataFrame(
        {
            "family": name[0],
            "k": 784 if small is net else small.S.k,
            "weights": size(nnx.state(small, nnx.Param)) / 1000,
            "numbers": size(nnx.state(small)) / 1000,
            "ms": 1000 * seconds[str(name)],
            "accuracy": float(network.score(small(task.test[0]), task.test[1])),
        }
        for name, small in nets.items()
    )


def draw(table: pd.DataFrame, stem: Path) -> None:
    groups = table.groupby("family", sort=False)
    middle = groups.median()
    places = np.arange(len(middle))
    promise = f"with probability 0.95, at most {RATE:.0%} of new predictions change"
    title = f"MNIST, ten classes, {HIDDEN:,} ReLU units: {promise}"
    with figures.figure(stem, 3, title=title) as axes:
        for ax, (column, label) in zip(axes, PANELS.items(), strict=True):
            high = groups[column].max()
            ax.barh(places, middle[column], 0.6, color="#88CCEE")
            ax.hlines(places, groups[column].min(), high, "black", label=f"range over {DRAWS} maps")
            for place, value, end in zip(places, middle[column], high, strict=True):
                ax.annotate(f" {value:,.{int(column == 'ms')}f}", (end, place), va="center")
            ax.set(xlabel=label, xlim=(0, 1.25 * high.max()), ylim=(len(places) - 0.5, -0.5))
            ax.set_yticks(places, [LABELS[name] * (column == "k") for name in middle.index])
            ax.grid(False)
        own = middle["numbers"] - middle["weights"]
        axes[1].barh(
            places, own, 0.6, middle["weights"], color="#332288", label="the map's own numbers"
        )


if __name__ == "__main__":
    main(compute, draw)
