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
from jlrp import network, sweep
from jlrp._backend.devices import GPU, assuming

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


@pytest.mark.quick_cases()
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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "countsketch"])
def test_32_padded_ks_share_a_few_programs(key, rng, compilations, family):
    X, ks, widths = rng.standard_normal((5, 800), np.float32), range(24, 769, 24), set()

    def metric(key, Y, data):
        widths.add(Y.shape[1])
        return jnp.sum(Y != 0, axis=1).max() + data

    how = {"ks": ks, "trials": 3, "family": family, "pad": True}
    sweep.over_images(key, metric, X, 0, **how)
    assert len(widths) <= math.log2(32) + 1
    other = jax.random.key(1)
    compilations.clear()
    found = sweep.over_images(other, metric, X, 1, **how)
    assert not compilations
    if family == "gaussian":
        np.testing.assert_array_equal(found[0], np.array(ks) + 1)


@pytest.mark.parametrize("family", ["gaussian", "countsketch"])
def test_y_has_exactly_k_columns(key, X, family):
    found = sweep.over_images(
        key, lambda key, Y, _: Y.shape[1], X, ks=[6, 7, 8], trials=1, family=family
    )
    assert found.tolist() == [[6, 7, 8]]


@pytest.mark.slow
def test_a_call_measures_the_function_as_it_is_now(key, X):
    now, how = {}, {"ks": [4], "trials": 2}
    net = network.DeepNet(X[:3], lambda z: now["gain"] * z.sum(axis=1))

    def metric(key, subject, data):
        return now["gain"] + jnp.sum(now["array"])

    errors = []
    for gain, array in [
        (1.0, np.zeros(500, "f4")),
        (2.0, np.zeros(500, "f4")),
        (2.0, np.ones(500, "f4")),
    ]:
        now.update(gain=gain, array=array)
        assert sweep.over_images(key, metric, X, **how)[0, 0] == gain + array.sum()
        assert sweep.over_maps(key, metric, d=D, **how)[0, 0] == gain + array.sum()
        errors.append(sweep.network_errors(key, net, X, **how))
    np.testing.assert_allclose(errors[1], 2 * errors[0], rtol=1e-5)


@pytest.mark.slow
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


@pytest.mark.slow
def test_batches_shrink_to_the_budget_and_halve_when_a_warm_program_runs_out(key, X):
    how, sizes = {"ks": [4], "trials": 16}, []
    expected = sweep.over_images(key, hungry, X, **how)

    def device(values):
        sizes.append(values.size)
        is_warm = len(sizes) > 1
        if sizes[0] == 1 or (is_warm and values.size == sizes[0]):
            raise RuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return values

    def metric(key, Y, data):
        shape = jax.ShapeDtypeStruct((), "f4")
        return jax.pure_callback(device, shape, hungry(key, Y, data), vmap_method="expand_dims")

    with assuming(GPU):
        found = sweep.over_images(key, metric, X, memory=2 * 10**6, **how)
        np.testing.assert_allclose(found, expected, 1e-5)
        assert 2 <= sizes[0] == sizes[1] <= 10  # a trial holds at least 200 kB
        assert max(sizes[2:]) <= sizes[0] // 2
        sizes.clear()
        with pytest.raises(MemoryError, match="one trial does not fit"):
            sweep.over_images(key, metric, X, ks=[4], trials=1)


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
