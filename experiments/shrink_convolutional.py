"""The large dense layer of a convolutional network, shrunk behind three maps, as a table."""

import functools
import time
from pathlib import Path

import jax
import numpy as np
import optax
import pandas as pd
from flax import nnx

import jlrp
from experiments.harness import KEY, main, race, sized
from jlrp import network

RATE = sized(0.02, 0.3)
DRAWS = sized(3, 1)


class ConvNet(nnx.Module):
    def __init__(self, rngs: nnx.Rngs) -> None:
        self.conv1 = nnx.Conv(1, 16, (3, 3), rngs=rngs)
        self.conv2 = nnx.Conv(16, 32, (3, 3), rngs=rngs)
        self.norm1 = nnx.BatchNorm(16, momentum=0.9, rngs=rngs)
        self.norm2 = nnx.BatchNorm(32, momentum=0.9, rngs=rngs)
        self.fc1 = nnx.Linear(7 * 7 * 32, 512, rngs=rngs)
        self.dropout = nnx.Dropout(0.3, rngs=rngs)
        self.fc2 = nnx.Linear(512, 10, rngs=rngs)

    def __call__(self, x: jax.Array, train: bool = True) -> jax.Array:
        x = x / 255
        for conv, norm in (self.conv1, self.norm1), (self.conv2, self.norm2):
            x = nnx.relu(norm(conv(x), use_running_average=not train))
            x = nnx.max_pool(x, (2, 2), (2, 2))
        x = nnx.relu(self.fc1(x.reshape(len(x), -1)))
        return self.fc2(self.dropout(x, deterministic=not train))


@nnx.jit
def predict(model: ConvNet, X: jax.Array) -> jax.Array:
    return model(X, train=False)


@nnx.jit
def step(model: ConvNet, optimizer: nnx.Optimizer, X: jax.Array, y: jax.Array) -> None:
    def loss(model: ConvNet) -> jax.Array:
        return optax.softmax_cross_entropy_with_integer_labels(model(X), y).mean()

    optimizer.update(model, nnx.grad(loss)(model))


def trained(X: np.ndarray, y: np.ndarray) -> ConvNet:
    model = ConvNet(nnx.Rngs(0))
    steps = sized(400, 30)
    adam = optax.adam(optax.cosine_decay_schedule(2e-3, steps))
    optimizer = nnx.Optimizer(model, adam, wrt=nnx.Param)
    for batch in np.random.default_rng(0).integers(len(X), size=(steps, 64)):
        step(model, optimizer, X[batch], y[batch])
    return jax.block_until_ready(model)


def size(model: nnx.Module, kind: type) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(nnx.state(model, kind)))


def compute() -> pd.DataFrame:
    digits = jlrp.data.mnist()
    images = (255 * digits.dense()).round().astype("uint8").reshape(-1, 28, 28, 1)
    X_train, X = images[: sized(4000, 500)], images[4000:]
    y_train, y = digits.labels[: len(X_train)], digits.labels[4000:]
    model = trained(X_train, y_train)
    where = {"layer": "fc1", "call": lambda model, X: model(X, train=False)}
    families = {
        "srht2": lambda: "srht2",
        "PCA": lambda: jlrp.baselines.pca(network.layer_inputs(model, X_train, **where)),
        "low rank": lambda: network.low_rank(model, X_train, **where),
    }
    nets = {("none", 0): model}
    rows = [{"k": model.fc1.in_features}]
    for name, family in families.items():
        for trial in range(DRAWS if name == "srht2" else 1):
            key = jax.random.fold_in(KEY, trial)
            chosen = {"family": family(), "fit_to": X_train, "ks": sized(None, [64])}
            start = time.perf_counter()
            found = network.shrink(key, model, X, RATE, progress=False, **where, **chosen)
            seconds = time.perf_counter() - start
            nets[name, trial] = found.net
            rows.append({"k": found.k, "tested": len(found.tested), "search": seconds})

    def times(inputs: jax.Array, part: object) -> list[float]:
        calls = {str(name): functools.partial(part, net, inputs) for name, net in nets.items()}
        return list(race(sized(9, 1), **calls)[0].values())

    seen = jax.device_put(network.layer_inputs(model, X, **where))
    plain = race(sized(3, 1), eager=lambda: model(X, train=False))[0]["eager"]
    table = pd.DataFrame(rows).assign(
        family=[name for name, _ in nets],
        trained=[size(net, nnx.Param) for net in nets.values()],
        frozen=[size(net, network.Frozen) for net in nets.values()],
        accuracy=[float(network.score(predict(net, X), y)) for net in nets.values()],
        whole=times(jax.device_put(X), predict),
        layer=times(seen, nnx.jit(lambda net, rows: net.fc1(rows))),
    )
    # The search calls each network, the original and the result on X, and the original on X_train.
    return table.assign(passes=plain * (table["tested"] + 2 + len(X_train) / len(X)))


def draw(table: pd.DataFrame, stem: Path) -> None:
    columns = {
        "Certified k": "{k:,.0f}",
        "Parameters": "{trained:,.0f}",
        "The map's numbers": "{frozen:,.0f}",
        "Accuracy": "{accuracy:.3f}",
        "That layer": "{layer:.1f} ms",
        "Forward pass": "{whole:.0f} ms",
        "Search": "{search:.1f} s",
        "Its forward passes": "{passes:.1f} s",
    }
    table[["whole", "layer"]] *= 1000
    lines = [["Map", *columns], ["---"] * (len(columns) + 1)]
    for name, row in table.groupby("family", sort=False).median().iterrows():
        cells = (form.format(**row) for form in columns.values())
        lines.append([str(name), *("" if "nan" in cell else cell for cell in cells)])
    stem.with_suffix(".md").write_text("".join(f"| {' | '.join(line)} |\n" for line in lines))


if __name__ == "__main__":
    main(compute, draw)
