"""The intrinsic dimension of Li, Farkhoor, Liu and Yosinski (ICLR 2018), for MNIST.

A 784-200-200-10 network is trained in a random k-dimensional subspace of its 199,210 parameters.
They report that k = 750 reaches 90% of the full network's accuracy, which they take to be 1.

It uses the 5,000 built-in digits. For all of MNIST, give the folder of its four IDX files:

    python -m experiments.intrinsic_dimension FOLDER
"""

import functools
import math
import sys
from pathlib import Path

import jax
import numpy as np
import optax
from flax import nnx

import jlrp
from experiments.harness import sized, stem

KS = sized([250, 500, 750, 1000, 1500], [50, 200])
STEPS = sized(4000, 10)
BATCH = 128
FAMILY = "countsketch"


def read(folder: Path, part: str) -> tuple[np.ndarray, np.ndarray]:
    images, labels = (next(folder.glob(f"{part}-{kind}*"), None) for kind in ("images", "labels"))
    if images is None or labels is None:
        sys.exit(f"{folder} lacks {part}-images-idx3-ubyte or its labels")
    digits = jlrp.data.load(images, jlrp.data.ReadOptions(label_file=str(labels)))
    return digits.dense() / np.float32(255), digits.labels.astype(np.int32)


def digits() -> tuple[tuple[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """The training pair and the test pair."""
    if len(sys.argv) > 1:
        return read(Path(sys.argv[1]), "train"), read(Path(sys.argv[1]), "t10k")
    sample = jlrp.data.mnist()
    X, y = sample.dense(), sample.labels
    return (X[:4000], y[:4000]), (X[4000:], y[4000:])


def perceptron(rngs: nnx.Rngs) -> nnx.Module:
    linear = functools.partial(nnx.Linear, kernel_init=nnx.initializers.he_normal(), rngs=rngs)
    return nnx.Sequential(linear(784, 200), nnx.relu, linear(200, 200), nnx.relu, linear(200, 10))


def accuracy(key: jax.Array, S: jlrp.Projection, data: tuple) -> dict[str, jax.Array]:
    (X, y), (X_test, y_test) = data
    start_key, batch_key = jax.random.split(key)
    graph, start = nnx.split(perceptron(nnx.Rngs(start_key)))

    def network(z: jax.Array) -> nnx.Module:
        offsets = jlrp.adjoint_tree(S, z * math.sqrt(S.k / S.d), start)  # rows of length 1
        return nnx.merge(graph, optax.apply_updates(start, offsets))

    def loss(z: jax.Array, rows: jax.Array) -> jax.Array:
        return optax.softmax_cross_entropy_with_integer_labels(network(z)(X[rows]), y[rows]).mean()

    # Each parameter then moves by about 0.003 in a step, whatever k is.
    adam = optax.adam(optax.cosine_decay_schedule(0.003 * math.sqrt(S.d / S.k), STEPS))

    def step(state: tuple, rows: jax.Array) -> tuple[tuple, None]:
        z, moments = state
        updates, moments = adam.update(jax.grad(loss)(z, rows), moments)
        return (z + updates, moments), None

    z = jax.numpy.zeros(S.k)
    batches = jax.random.randint(batch_key, (STEPS, BATCH), 0, len(y))
    (z, _), _ = jax.lax.scan(step, (z, adam.init(z)), batches)
    return {"accuracy": jlrp.network.score(network(z)(X_test), y_test)}


if __name__ == "__main__":
    data = digits()
    count = len(data[0][1])
    name = f"MNIST, trained on {count:,} digits and tested on {len(data[1][1]):,}"
    out = stem() / f"{count}_digits"
    d = sum(leaf.size for leaf in jax.tree.leaves(nnx.state(perceptron(nnx.Rngs(0)))))
    table = jlrp.runs.run(
        out,
        functools.partial(jlrp.sweep.over_maps, metric=accuracy, data=data, d=d),
        ks=KS,
        trials=sized(4, 2),
        families=[FAMILY, jlrp.baselines.identity(d)],
        settings={"steps": STEPS},
        repeat_baselines=True,
        block_ks=1,
        figure=False,
    )
    labels = {FAMILY: "in a random subspace", "identity": "all the parameters"}
    print(jlrp.figures.table(table, out, scale=100, labels=labels | {"accuracy": name}))
    full = table.loc[table["family"] == "identity", "value"].mean()
    for what, target in {"an accuracy of 0.9": 0.9, f"90% of {full:.3f}": 0.9 * full}.items():
        _, _, k, low, high, note = jlrp.runs.crossing(table, target).iloc[0]
        place = "" if math.isnan(k) else f"k = {k:.0f}, from {low:.0f} to {high:.0f}. "
        print(f"{what}: {place}{note}")

    labels |= {"k": "dimension of the subspace, $k$", "reference": "90% of the full accuracy"}
    fig = jlrp.figures.plot(table, out, labels=labels, band="mean", reference=0.9 * full)
    fig.axes[0].set_title(name)
    jlrp.figures.save(fig, out)
