"""A user's own metric, under the same engine as the built-in sweeps."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from flax import nnx
from helpers import FOUR_DEVICES, finish, start, trial_matrix

import jlrp
from jlrp import engine, hardware, network, sweep
from jlrp.engine import _batches

D = 20


@pytest.fixture
def X(rng):
    return rng.standard_normal((9, D), np.float32)


def of_images(key, Y, data):
    return {
        "gram": Y[:2] @ Y[:3].T,
        "top": jnp.abs(Y).max() * data["gain"],
        "own": jax.random.normal(key),
    }


def of_maps(key, S, data):
    return of_images(key, jlrp.project(S, data["X"]), data)


@pytest.mark.parametrize("family", ["gaussian", "orthogonal", "sparse_jl", "srht"])
def test_cells_equal_a_calculation_by_hand(key, X, family):
    ks, data = [17, 9, 23, 10, 17], {"gain": 2.0, "X": X}
    how = {"ks": ks, "trials": range(1, 3), "family": family}
    Ys = [[X @ trial_matrix(key, t, family, D, k).T for k in ks] for t in (1, 2)]
    own = [
        [jax.random.normal(jax.random.fold_in(jax.random.fold_in(key, t), 1))] * 5 for t in (1, 2)
    ]
    for found in (
        sweep.over_images(key, of_images, X, data, **how),
        sweep.over_maps(key, of_maps, data, d=D, **how),
    ):
        np.testing.assert_allclose(
            found["gram"], [[Y[:2] @ Y[:3].T for Y in row] for row in Ys], 1e-4, 1e-4
        )
        np.testing.assert_allclose(
            found["top"], [[2 * np.abs(Y).max() for Y in row] for row in Ys], 1e-4
        )
        np.testing.assert_allclose(found["own"], own, 1e-5)


ON_FOUR = """
import jax, numpy as np, jlrp
from flax import nnx
X, key, how = np.load("X.npy"), jax.random.key(0), {"ks": [5, 9], "trials": 7}
def norm(key, Y, data):
    return {"norm": (Y * Y).sum(), "device": jax.lax.axis_index("trial")}
images = jlrp.sweep.over_images(key, norm, X, **how)
maps = jlrp.sweep.over_maps(key, lambda k, S, X: norm(k, jlrp.project(S, X), 0), X, d=20, **how)
net = jlrp.network.DeepNet(X[:4] / 9, jax.nn.relu, lambda z: jax.numpy.sin(z).sum(axis=1))
deep = jlrp.sweep.network_errors(key, net, X, **how)
np.savez("four.npz", **images, maps=maps["norm"], deep=deep)
"""


def test_four_devices_share_the_trials(key, X, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("X.npy", X)
    finish(start("-c", ON_FOUR, **FOUR_DEVICES))
    maps = [[trial_matrix(key, t, "gaussian", D, k) for k in (5, 9)] for t in range(7)]

    def outputs(M):
        return np.sin(np.maximum(X @ M.T @ M @ X[:4].T / 9, 0)).sum(axis=1)

    with np.load("four.npz") as found:
        assert found["device"][:, 0].tolist() == [0, 0, 1, 1, 2, 2, 3]
        for name in ("norm", "maps"):
            np.testing.assert_allclose(
                found[name], [[np.sum((X @ M.T) ** 2) for M in row] for row in maps], 1e-5
            )
        errors = [[np.abs(outputs(M) - outputs(np.eye(D))).max() for M in row] for row in maps]
        np.testing.assert_allclose(found["deep"], errors, 1e-4)


@pytest.mark.parametrize("family", ["gaussian", "countsketch"])
def test_32_ks_share_a_few_programs(key, rng, compilations, monkeypatch, family):
    X, ks, widths, drawn = rng.standard_normal((5, 800), np.float32), range(24, 769, 24), [], []
    draw = engine.Maps.draw
    monkeypatch.setattr(engine.Maps, "draw", lambda *a: drawn.append(a[0].spec.k) or draw(*a))

    def metric(key, Y, data):
        widths.append(Y.shape[1])
        return jnp.sum(Y != 0, axis=1).max() + data

    for seed in (0, 1):
        found = sweep.over_images(
            jax.random.key(seed), metric, X, seed, ks=ks, trials=3, family=family
        )
    assert sum("_launch" in name for name in compilations) <= len(widths) <= math.log2(32) + 1
    if family == "gaussian":
        assert drawn == [768]
        np.testing.assert_array_equal(found[0], np.array(ks) + 1)


def test_a_metric_may_train_a_model(key, rng):
    X = rng.standard_normal((200, D), np.float32)

    def accuracy(key, Y, y):
        net = network.SigmoidNet(Y.shape[1], 4, rngs=nnx.Rngs(key))
        return network.score(network.train(key, net, Y[:150], y[:150], steps=60)(Y[150:]), y[150:])

    found = sweep.over_images(
        key, accuracy, X, X[:, 0] > 0, ks=[2, 19, 20], trials=4, family="orthogonal"
    )
    assert found[:, 0].mean() < 0.7 < 0.85 < found[:, 2].mean()


def test_sparse_rows_and_tracing(key, X):
    X, how = np.where(X > 0.5, X, 0), {"ks": [3, 4], "trials": 2}
    expected = sweep.over_images(key, of_images, X, {"gain": 1.0}, **how)["top"]
    sparse = sweep.over_images(key, of_images, scipy.sparse.csr_array(X), {"gain": 1.0}, **how)
    np.testing.assert_allclose(sparse["top"], expected, 1e-5)
    slope = jax.jit(
        jax.grad(lambda g: sweep.over_images(key, of_images, X, {"gain": g}, **how)["top"].sum())
    )
    assert float(slope(3.0)) == pytest.approx(float(expected.sum()), rel=1e-5)


def hungry(key, Y, data):
    return jnp.sort(jax.random.normal(key, (50_000,)) * Y[0, 0])[7]


def test_batches_shrink_to_what_the_compiler_says_and_halve_on_failure(key, X, monkeypatch):
    how, launch, sizes = {"ks": [4], "trials": 16}, _batches._launch, []
    expected = sweep.over_images(key, hungry, X, **how)

    def limited(kernel, mesh, key, ids, data):
        sizes.append(len(ids))
        if len(ids) > most:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return launch(kernel, mesh, key, ids, data)

    limited.lower = launch.lower
    monkeypatch.setattr(_batches, "_launch", limited)
    with hardware.assuming(hardware.GPU):
        most = 16
        np.testing.assert_allclose(
            sweep.over_images(key, hungry, X, memory=10**6, **how), expected, 1e-5
        )
        assert 1 <= max(sizes) <= 5  # a trial holds at least 200 kB
        most, sizes[:] = 8, []
        np.testing.assert_allclose(sweep.over_images(key, hungry, X, **how), expected, 1e-5)
        assert sizes == [16, 8, 8]
        most = 0
        with pytest.raises(MemoryError, match="one trial does not fit"):
            sweep.over_images(key, hungry, X, ks=[4], trials=1)


@pytest.mark.parametrize(
    ("metric", "data", "message"),
    [
        (lambda key, Y, data: None, None, "must return an array.*got NoneType"),
        (lambda key, Y, data: (Y.sum(), Y.max()), None, "or a dict.*got tuple"),
        (lambda key, Y, data: {"a": {"b": 1.0}}, None, "got dict under 'a'"),
        (lambda key, Y, data: {1: 1.0}, None, r"got the keys \[1\]"),
        (lambda key, Y, data: Y.sum() * 1j, None, "real numbers"),
        (lambda key, Y, data: Y[0], None, "same names and shapes at every k"),
        (lambda key, Y, data: float(Y.sum()), None, "must use jax.numpy"),
        (lambda Y: Y.sum(), None, r"function of \(key, Y, data\)"),
        (lambda key, Y, data: Y.sum(), {"name": "x"}, r"data\['name'\] is of type str"),
    ],
)
def test_a_wrong_metric_is_told_what_is_expected(key, X, metric, data, message):
    with pytest.raises(ValueError, match=message):
        sweep.over_images(key, metric, X, data, ks=[2, 9], trials=1)
