"""Sketches of a convolutional network's per-example gradients: what they keep and cost."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from flax import nnx
from jax.flatten_util import ravel_pytree

import jlrp
from experiments.harness import KEY, digits, main, race, sized, stem
from jlrp import figures

COUNT = sized(1000, 50)  # gradients that are compared
FITTING = sized(500, 50)  # other gradients, to which the baselines are fitted
BATCH = 50
KS = sized([64, 256, 1024, 4096], [16, 64])
PCA_KS = sized([64, 256, FITTING], [16])
PANELS = {
    "error": "r.m.s. error of a cosine",
    "kept": "share of ten nearest kept",
    "megabytes": f"the map and {COUNT:,} sketches (MB)",
    "time": "time, over that of the gradients",
}


class Network(nnx.Module):
    def __init__(self, width: int, rngs: nnx.Rngs) -> None:
        self.first = nnx.Conv(1, width, (3, 3), rngs=rngs)
        self.second = nnx.Conv(width, 2 * width, (3, 3), rngs=rngs)
        self.hidden = nnx.Linear(2 * width * 49, 8 * width, rngs=rngs)
        self.last = nnx.Linear(8 * width, 10, rngs=rngs)

    def __call__(self, x: jax.Array) -> jax.Array:
        x = x.reshape(-1, 28, 28, 1)
        for layer in self.first, self.second:
            x = nnx.avg_pool(nnx.relu(layer(x)), (2, 2), (2, 2))
        return self.last(nnx.relu(self.hidden(x.reshape(len(x), -1))))


@dataclasses.dataclass(frozen=True, eq=False)
class Gradient:
    """Of one example's loss."""

    graph: nnx.GraphDef
    params: nnx.State

    def loss(self, params: nnx.State, x: jax.Array, y: jax.Array) -> jax.Array:
        return -jax.nn.log_softmax(nnx.merge(self.graph, params)(x))[0, y]

    def __call__(self, x: jax.Array, y: jax.Array) -> nnx.State:
        return jax.grad(self.loss)(self.params, x, y)

    def sketch(self, S: jlrp.Projection, x: jax.Array, y: jax.Array) -> jax.Array:
        return jlrp.project_grad(S, self.loss)(self.params, x, y)

    def family(self, name: str) -> jlrp.Family:
        return jlrp.Family(
            name, lambda key, d, k: jlrp.draw_tree(key, self.params, k=k, family=name)
        )


def cosines(Y: jax.Array) -> jax.Array:
    gram = jnp.matmul(Y, Y.T, precision="highest")
    lengths = jnp.sqrt(jnp.maximum(jnp.diagonal(gram), 1e-30))
    return gram / lengths[:, None] / lengths[None, :]


def kept(found: jax.Array, true: jax.Array) -> jax.Array:
    """The share of each row's ten largest cosines, apart from its own, that are found."""
    others = (jnp.fill_diagonal(c, -jnp.inf, inplace=False) for c in (found, true))
    ours, theirs = (jax.lax.top_k(c, 10)[1] for c in others)
    return jnp.any(ours[:, :, None] == theirs[:, None, :], axis=2).mean()


def quality(key: jax.Array, Y: jax.Array, true: jax.Array) -> dict[str, jax.Array]:
    found = cosines(Y)
    return {"error": jnp.sqrt(jnp.mean((found - true) ** 2)), "kept": kept(found, true)}


def in_batches(f: Callable[..., Any], X: np.ndarray, y: np.ndarray) -> list[Any]:
    return [f(X[at : at + BATCH], y[at : at + BATCH]) for at in range(0, len(X), BATCH)]


def costs(gradient: Gradient, S: jlrp.Projection, *examples: np.ndarray) -> dict[str, float]:
    """The sketch is taken inside the program that computes the gradients, as a user would."""
    alone = jax.jit(jax.vmap(gradient))
    both = jax.jit(jax.vmap(gradient.sketch, (None, 0, 0)))
    few = [part[: 4 * BATCH] for part in examples]
    seconds, _ = race(
        sized(5, 1),
        alone=functools.partial(in_batches, alone, *few),
        both=functools.partial(in_batches, functools.partial(both, S), *few),
    )
    held = sum(array.nbytes for array in jax.tree.leaves(S)) + 4 * COUNT * S.k
    return {"megabytes": held / 1e6, "time": seconds["both"] / seconds["alone"]}


def trained_gradient() -> tuple[Gradient, jlrp.data.Task]:
    """That of a trained network, and the digits."""
    task = digits("classes", input_scale=8.0)
    start = Network(sized(16, 2), nnx.Rngs(0))
    net = jlrp.network.train(KEY, start, *task.train, steps=sized(200, 5), learning_rate=0.003)
    return Gradient(*nnx.split(net)), task


def flat_gradients(gradient: Callable[..., Any], *examples: np.ndarray) -> jax.Array:
    flat = jax.jit(jax.vmap(lambda x, y: ravel_pytree(gradient(x, y))[0]))
    return jnp.concatenate(in_batches(flat, *examples))


def compute() -> pd.DataFrame:
    gradient, task = trained_gradient()
    examples = [part[:COUNT] for part in task.test]
    G = flat_gradients(gradient, *examples)
    others = np.asarray(flat_gradients(gradient, *(part[:FITTING] for part in task.train)))
    families = [
        "srht2",
        gradient.family("tensor_sketch"),
        "countsketch",
        jlrp.baselines.coordinates(),
        jlrp.baselines.largest(others),
    ]
    grids = [(family, KS) for family in families] + [(jlrp.baselines.pca(others), PCA_KS)]
    sweep = functools.partial(jlrp.sweep.over_images, metric=quality, X=G, data=cosines(G))
    frames = []
    for family, ks in sized(grids, grids[1::4]):
        table = jlrp.runs.run(
            stem(), sweep, ks=ks, trials=sized(4, 2), families=[family], check=False, figure=False
        )
        timed = [
            {"k": k, **costs(gradient, jlrp.draw(KEY, family, d=G.shape[1], k=k), *examples)}
            for k in ks
        ]
        frames += [
            table,
            pd.DataFrame(timed).melt("k", var_name="metric").assign(family=table["family"][0]),
        ]
    return pd.concat(frames).assign(d=G.shape[1])


def draw(table: pd.DataFrame, stem: Path) -> None:
    d = table["d"][0]
    with figures.figure(
        stem, 2, 2, title=f"Gradients of {COUNT:,} digits, each of {d:,} numbers"
    ) as axes:
        for ax, (metric, label) in zip(axes, PANELS.items(), strict=True):
            scale = "log" if metric in ("error", "megabytes") else "linear"
            ax.set(xscale="log", yscale=scale, xlabel="target dimension $k$", ylabel=label)
            for family, rows in table[table["metric"] == metric].groupby("family", sort=False):
                figures.spread(ax, rows, family)
        for ax, level in (axes[2], 4e-6 * COUNT * d), (axes[3], 1):
            ax.axhline(level, color="0.5", linestyle=(0, (8, 2)), label="whole gradients")
        axes[3].set_ylim(bottom=0)


if __name__ == "__main__":
    main(compute, draw)
