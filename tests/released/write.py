"""Write the fixtures of a release: `python write.py FOLDER`, with that release installed.

A release's folder is written once and never again. Every later version must open all of it.
"""

import contextlib
import dataclasses
import functools
import importlib
import inspect
import io
import json
import os
import pickle
import re
import shutil
import sys
from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import scipy.sparse
from flax import nnx

import jlrp
from jlrp import network
from jlrp.cli import main

D, K = 6, 4
MODULES = ["", ".bounds", ".bounds.inequalities", ".bounds.subgaussian", ".network", ".sweep"]
MODULES += [".neighbors", ".sklearn", ".data", ".figures", ".runs", ".baselines", ".codes"]
COMMANDS = ["dim", "project", "sweep network", "sweep distances", "sweep tails", "plot"]
COMMANDS += ["certify", "sweep neighbors"]
SOFTSIGN = network.Activation("softsign", jax.nn.soft_sign, lipschitz=1, curvature=2, span=2)
_NETWORK = "--label-file y.npy --hidden 3 --steps 20 --ks 2 4 100"
RUNS = {
    "network": f"sweep network --data X.npy {_NETWORK}",
    "distances": "sweep distances --data X.npy --ks 2 4 100 --families gaussian sparse_jl",
    "tails": "sweep tails --data X.npy --ks 2 4 --eps 0.5 --rs 0 --families gaussian srht",
    "sparse_network": f"sweep network --data sparse.npz {_NETWORK} --fits",
    "sparse_distances": "sweep distances --data sparse.npz --ks 2 100",
    "deep_network": (
        "sweep network --data X.npy --label-file y.npy --hidden 3 2 --activation relu --steps 20 "
        "--ks 2 4 100 --fits least_squares --fit-trials 3 --sampling law"
    ),
    "fast_distances": (
        "sweep distances --data X.npy --ks 2 4 --families srht2 sparse_jl very_sparse "
        "--nonzeros 2 --density 0.5"
    ),
    "certified_network": f"sweep network --data X.npy {_NETWORK} --fits --rate 0.9",
    "neighbors": "sweep neighbors --data X.npy --ks 2 4 --bits 2 32 --count 3",
}


def spread(key, Y, data):
    return {"spread": data * jnp.sum(Y * Y), "noise": jax.random.normal(key)}


def own_run(out, trials, ks=(2, 3, 5), families=("gaussian", "countsketch")):
    """A run of a user's own sweep, in a folder that has X.npy."""
    X = np.load("X.npy")
    sweep = functools.partial(jlrp.sweep.over_images, metric=spread, X=X, data=0.5)
    settings = {"note": "a fixture", "weights": np.arange(3.0)}
    return jlrp.runs.run(out, sweep, ks=ks, trials=trials, families=families, settings=settings)


def draw_signs(key, d, k):
    return jax.random.rademacher(key, (k, d)) / k**0.5


def grid_run(out, trials):
    """A run with a grid, a user's family, a baseline and a metric that is an array."""
    X = np.load("X.npy")

    def sweep(key, weight, form, **cells):
        def metric(key, Y, data):
            squares = jnp.sum(Y * Y, axis=1)[:2]
            return {"squares": data * (jnp.sqrt(squares) if form == "root" else squares)}

        return jlrp.sweep.over_images(key, metric, X, weight, **cells)

    families = [
        jlrp.Family("signs", draw_signs),
        jlrp.with_options("sparse_jl", nonzeros=2),
        jlrp.baselines.largest(X),
    ]
    grid = {"weight": [1, 0.5], "form": ["root", None]}
    return jlrp.runs.run(out, sweep, ks=[2, 3], trials=trials, families=families, grid=grid)


OWN_RUNS = {"own": own_run, "grid": grid_run}


class Classifier(nnx.Module):
    def __init__(self):
        self.fc1 = nnx.Linear(D, 3, rngs=nnx.Rngs(0))
        self.fc2 = nnx.Linear(3, 2, rngs=nnx.Rngs(1))

    def __call__(self, x):
        return self.fc2(nnx.leaky_relu(self.fc1(x), 0.2))


def layers(seed, families):
    """One layer of each family, and a Linear behind them."""

    class Model(nnx.Module):
        def __init__(self):
            for family in families:
                S = jlrp.draw(jax.random.key(seed), family, d=D, k=K)
                setattr(self, family, network.RandomProjection(S))
            self.out = nnx.Linear(K, 2, rngs=nnx.Rngs(seed))

        def __call__(self, x):
            return self.out(sum(getattr(self, family)(x) for family in families))

    return Model()


def linen(seed):
    class Model(nn.Module):
        @nn.compact
        def __call__(self, x):
            S = jlrp.draw(jax.random.key(seed), "srht", d=D, k=K)
            return nn.Dense(2)(nnx.bridge.to_linen(network.RandomProjection, S)(x))

    return Model()


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [f"{p.name} {p.kind.name} {'' if p.default is p.empty else _plain(p)}" for p in found]


def _plain(parameter):
    return "function" if callable(parameter.default) else repr(parameter.default)


def signatures():
    """The parameters of every public function, class and method, and the other names."""
    found = {}
    for module in (importlib.import_module(f"jlrp{name}") for name in MODULES):
        for name in module.__all__:
            item, place = getattr(module, name), f"{module.__name__}.{name}"
            found[place] = []
            if not inspect.isclass(item):
                found[place] = parameters(item) if callable(item) else []
                continue
            own = [vars(c) for c in item.__mro__[::-1] if c.__module__.startswith("jlrp")]
            fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
            found |= {f"{place}.{field.name}": [] for field in fields}
            for member in (member for members in own for member in members):
                if member in ("__init__", "__new__", "__call__") or member[0] != "_":
                    value = getattr(item, member)
                    found[f"{place}.{member}"] = (
                        parameters(value) if inspect.isroutine(value) else []
                    )
    return found


def command(line):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
        assert main(line.split()) == 0
    return out.getvalue()


def flags():
    return {
        c: sorted(set(re.findall(r"--[a-z][a-z-]*[a-z]|--[a-z]\b", _help(c)))) for c in COMMANDS
    }


def _help(name):
    return re.sub(r"-\s*│?\n│?\s+(?=[a-z])", "-", command(f"{name} --help"))


def _saved(X):
    key, rng = jax.random.key(0), np.random.default_rng(1)
    for family in jlrp.FAMILIES:
        yield family, jlrp.draw(key, family, d=D, k=K)
        with contextlib.suppress(ValueError):
            yield f"{family}_unstored", jlrp.draw(key, family, d=D, k=K, stored=False)
    w, v, b = (rng.standard_normal(shape, np.float32) for shape in ((3, D), (3, 2), 3))
    make = network.SigmoidNet.from_weights
    nets = {
        "sigmoid": make(w, v[:, 0]),
        "biased": make(w, v, 0.5, b=b, activation="bipolar_logistic"),
        "custom": make(w, v, activation=SOFTSIGN),
        "bfloat16": make(w.astype(jnp.bfloat16), v),
        "radial": network.RadialNet(X[:3], v, gamma=0.3),
        "relu": make(w, v, b=b, activation="relu"),
        "deep": network.DeepNet(w, jax.nn.gelu, nnx.Linear(3, 2, rngs=nnx.Rngs(0)), jnp.tanh),
        "own": network.DeepNet.from_model(Classifier(), "fc1"),
    }
    yield from ((f"net_{name}", net) for name, net in nets.items())
    S = jlrp.draw(key, "gaussian", d=D, k=K)
    for name in ("biased", "radial", "deep"):
        yield f"net_{name}_projected", network.compress(nets[name], S)
    yield "net_origin", network.ProjectedNet(S, make(w[:, :K], v), origin=X[5])
    yield "net_shrunk", network.shrink(key, nets["own"], X, 0.9, ks=[K], progress=False).net
    yield "dense_matrix", jlrp.from_matrix(w)
    yield "sparse_matrix", jlrp.from_matrix(scipy.sparse.csr_array(np.where(w > 0, w, 0)))
    for method in ("principal", "descent"):
        yield method, jlrp.certify(key, X[:8], 0.6, method=method)[0]


def _products():
    key = jax.random.key(0)
    S, R = jlrp.draw(key, "srht2", d=D, k=K), jlrp.draw(key, "sparse_jl", d=K, k=3, nonzeros=2)
    return {"product": R @ S, "transpose": S.T, "product_of_a_transpose": S.T @ S}


def _coded(X):
    """Codes and indexes. Those named on_disk leave their points in X.npy."""
    key = jax.random.key(0)
    for bits in (1, 3, 8):
        yield f"codes_{bits}", jlrp.codes.encode(jlrp.draw(key, "gaussian", d=D, k=K), X, bits)
    yield "codes_of_a_product", jlrp.codes.encode(_products()["product"], X)
    forms = {"dense": X, "sparse": scipy.sparse.csr_array(X), "on_disk": np.load("X.npy", "r")}
    build = functools.partial(jlrp.neighbors.build, key, k=K, family="orthogonal")
    for metric in ("euclidean", "cosine"):
        for form, rows in forms.items():
            yield f"index_{metric}_{form}", build(rows, bits=2, metric=metric)
            if form != "on_disk":
                yield f"index_{metric}_{form}_floats", build(rows, metric=metric)


def answers(saved, X):
    """What anything that can be saved gives for some rows."""
    if isinstance(saved, jlrp.codes.Codes):
        return jlrp.codes.inner_products(saved, X)
    if isinstance(saved, jlrp.neighbors.Index):
        ways = {"recall": 0.999}, {"candidates": 8}
        return np.array([jlrp.neighbors.search(saved, X + 0.1, count=3, **way) for way in ways])
    return saved(X) if callable(saved) else jlrp.to_matrix(saved)


def _pickles(X):
    """A pickle holds the rows of a mapped file, so these need no file beside them."""
    indexes = {name: index for name, index in _coded(X) if "cosine" in name}
    Path("indexes.pickle").write_bytes(pickle.dumps(indexes))


def _checkpoints(rows):
    X = rows[:3]
    model, variables = layers(0, jlrp.FAMILIES), linen(0).init(jax.random.key(0), X)
    state = nnx.state(model)
    how = {"layer": "fc1", "family": "srht2", "ks": [K], "progress": False}
    shrunk = network.shrink(jax.random.key(0), Classifier(), rows, 0.9, eps=1, **how).net
    with ocp.StandardCheckpointer() as checkpointer:
        for name, tree in [
            ("state", state),
            ("pure", nnx.to_pure_dict(state)),
            ("linen", variables),
            ("shrunk", nnx.state(shrunk)),
            ("shrunk_pure", nnx.to_pure_dict(nnx.state(shrunk))),
        ]:
            checkpointer.save(Path("orbax", name).resolve(), tree)
    for marker in Path("orbax").glob("*/commit_success.txt"):
        marker.write_text("")  # it names the folder
    shutil.make_archive("orbax", "zip", "orbax")
    shutil.rmtree("orbax")
    return {
        "orbax": model(X),
        "orbax_linen": linen(0).apply(variables, X),
        "orbax_shrunk": shrunk(X),
    }


def write():
    X = np.random.default_rng(0).standard_normal((20, D), np.float32)
    np.save("X.npy", X)
    np.save("y.npy", X[:, 0] > 0)
    scipy.sparse.save_npz("sparse.npz", scipy.sparse.csr_array(np.where(X > 0.2, X, 0)))
    outputs = _checkpoints(X)
    Path("saved").mkdir()
    for name, saved in (*_saved(X), *_products().items(), *_coded(X)):
        jlrp.save(f"saved/{name}.jlrp", saved)
        outputs[name] = answers(saved, X[:3])
    _pickles(X)
    jlrp.save("huge.jlrp", jlrp.draw(jax.random.key(0), "countsketch", d=2**31, k=K, stored=False))
    np.savez_compressed("outputs.npz", **outputs)
    for name, line in RUNS.items():
        command(f"{line} --trials 2 --out runs/{name}")
        command(f"{line} --trials 4 --out longer")
        shutil.copy("longer/results.csv", f"runs/{name}-extended.csv")
        shutil.rmtree("longer")
    for name, run in OWN_RUNS.items():
        run(f"runs/{name}", 2)
        run("longer", 4)
        shutil.copy("longer/results.csv", f"runs/{name}-extended.csv")
        shutil.rmtree("longer")
    for path in Path("runs").glob("*/*"):
        if path.suffix in (".pdf", ".png") or path.name == ".lock":
            path.unlink()
    Path("dim.json").write_text(command("dim --n 1000 --eps 0.2 --d 784 --json"))
    entries = (signatures() | {f"jlrp {name}": found for name, found in flags().items()}).items()
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(found)}" for name, found in entries)
    Path("interface.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    os.makedirs(sys.argv[1])
    os.chdir(sys.argv[1])
    write()
