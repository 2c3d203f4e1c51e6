"""Sparse rows give what their dense copies give, and are never made dense."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from flax import nnx
from helpers import matrix, ratios, trial_matrix
from jax.experimental.sparse import BCOO
from scipy.spatial.distance import cdist

import jlrp
from jlrp import data, neighbors, network, sweep
from jlrp.network._deep import new_network

N, D = 230, 300  # more than one tile
csr = scipy.sparse.csr_array


@pytest.fixture
def X(rng):
    X = np.where(rng.random((N, D)) < 0.04, rng.standard_normal((N, D)), 0).astype(np.float32)
    X[1], X[2], X[3], X[-1] = X[0], 0, X[4] * (1 + 1e-5 * rng.standard_normal(D)), X[5]
    X[-1, 7] += 1e-6
    return X


def close(found, expected, rtol=2e-4):
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["plain", "offset", "clusters", "close pairs only"])
def test_distortion(key, X, kind):
    X[:, 0] += 1e4 * (kind == "offset")
    X[: N // 3, 0] += 1e4 * (kind == "clusters")
    X = X[[3, 4, 5, -1]] if kind == "close pairs only" else X
    S = jlrp.draw(key, "gaussian", d=D, k=20)
    true = ratios(matrix(S), X)
    for rows in (csr(X), BCOO.fromdense(X)):
        close(jlrp.distortion(S, rows)[:2], (true.min(), true.max()))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "sparse_jl", "srht"])
def test_sweeps(key, X, family):
    how = {"ks": [9, 24, 400], "trials": 2, "family": family}
    net = network.SigmoidNet(D, 4, bias=True, rngs=nnx.Rngs(0))
    for run in (
        sweep.distortions,
        sweep.pair_errors,
        lambda key, X, **how: sweep.network_errors(key, net, X, **how),
    ):
        close(run(key, csr(X), **how), run(key, X, **how))
    expected = np.abs(ratios(trial_matrix(key, 1, family, D, 9), X) - 1).max()
    close(sweep.distortions(key, csr(X), **how)[1, 0], expected)


@pytest.mark.slow
def test_networks_and_their_bounds(key, X):
    S, how = jlrp.draw(key, "gaussian", d=D, k=8), {"ks": [8, 999], "trials": 2}
    deep = new_network(D, (4, 3), 2, "tanh", True, nnx.Rngs(0))
    for net in (deep, network.RadialNet(X[4:7], [1.0, 2, 3], gamma=0.2)):
        close(net(csr(X)), net(X))
        close(network.compress(net, S)(csr(X)), network.compress(net, S)(X))
        close(network.error_bound(net, csr(X), 1000), network.error_bound(net, X, 1000))
    close(sweep.network_errors(key, net, csr(X), **how), sweep.network_errors(key, net, X, **how))
    close(network.compress(deep, S, fit_to=csr(X))(X), network.compress(deep, S, fit_to=X)(X), 1e-3)
    assert network.predicted_dim(deep, csr(X), 0.1) == network.predicted_dim(deep, X, 0.1)


@pytest.mark.slow
def test_training(key, X):
    X[9], y = 0.1, X[:, :100].sum(axis=1)  # one row is far longer than the rest
    net = network.SigmoidNet(D, 4, rngs=nnx.Rngs(0))
    for fit in (
        lambda X: network.train(key, net, X, y, steps=10),
        lambda X: network.train(key, nnx.Linear(D, 1, rngs=nnx.Rngs(0)), X, y, steps=10),
        lambda X: network.train_behind(key, X, y, k=32, hidden=4, family="countsketch", steps=10),
    ):
        np.testing.assert_allclose(fit(csr(X))(X), fit(X)(X), atol=2e-3)
    seen = []
    np.testing.assert_allclose(
        network.train(key, net, X, y, steps=40, progress=lambda *state: seen.append(state))(X),
        network.train(key, net, X, y, steps=40)(X),
        atol=1e-5,
    )
    assert seen == [(done, 40) for done in range(2, 41, 2)]


@pytest.mark.slow
@pytest.mark.parametrize("columns", [40, D])
def test_pca(X, columns):
    net, X = network.SigmoidNet(columns, 4, rngs=nnx.Rngs(0)), X[:, :columns]
    y = np.asarray(net(X))
    found = [
        sweep.pca_scores(net, (rows[:200], y[:200]), (rows[200:], y[200:]), ks=[3, 30])
        for rows in (csr(X), X)
    ]
    close(*found)


@pytest.mark.slow
def test_neighbours(key, X):
    X[::2, 0] += 1e5
    true = np.sort(cdist(X[:9], X))[:, :3]
    for points, queries in [(csr(X), csr(X[:9])), (csr(X), X[:9]), (X, csr(X[:9]))]:
        index = neighbors.build(key, points, k=D, family="orthogonal")
        np.testing.assert_allclose(
            neighbors.search(index, queries, count=3, candidates=4)[0], true, 1e-5
        )


@pytest.mark.slow
def test_wide_rows_need_little_memory(key, monkeypatch):
    X = scipy.sparse.random_array((400, 3_000_000), density=1e-5, format="csr", dtype="f4", rng=0)
    y, how = X.sum(axis=1) > 15, {"ks": [64], "trials": 1, "family": "countsketch"}
    monkeypatch.setattr("jlrp._backend.memory.host_memory", lambda: 10**9)  # a dense copy is 4.8 GB
    S, found = jlrp.certify(key, X[:40], 0.9, family="countsketch", draws=2)
    assert found.worst <= 0.9 < jlrp.distortion(jlrp.draw(key, "countsketch", d=S.d, k=4), X).worst
    small = network.train_behind(key, X, y, k=4096, hidden=2, family="countsketch", steps=60)
    assert network.score(small(X), y) > 0.9
    index = neighbors.build(key, X, k=64, family="countsketch")
    assert neighbors.search(index, X[:3], count=1, candidates=5)[1].ravel().tolist() == [0, 1, 2]
    net = network.SigmoidNet(S.d, 2, rngs=nnx.Rngs(0))
    assert sweep.network_errors(key, net, X, ks=[10**9], trials=1) < sweep.network_errors(
        key, net, X, **how
    )
    assert sweep.distortions(key, X, ks=[10**6], trials=1, sampling="law") < 0.01


@pytest.mark.slow
def test_the_command_keeps_a_sparse_file_sparse(jlrp_command, X):
    scipy.sparse.save_npz("X.npz", csr(X))
    np.save("X.npy", X)
    np.save("y.npy", X[:, :100].sum(axis=1) > 0)
    for name in ("X.npy", "X.npz"):
        jlrp_command(
            f"sweep distances --data {name} --out {name[-1]} --ks 9 400 --trials 2 --sampling law"
        )
    pd.testing.assert_frame_equal(jlrp.runs.load("y"), jlrp.runs.load("z"), rtol=2e-4)
    line = "sweep network --data X.npz --label-file y.npy --out r --ks 32 200 --steps 20"
    remarks = jlrp_command(f"{line} --families countsketch --trials 2 --fits least_squares").err
    assert "scaled but not centred" in remarks
    assert "20 of 20 training steps" in remarks
    task = data.split(data.Dataset("x", csr(X), np.load("y.npy")))
    assert task.train[0].nnz + task.test[0].nnz == csr(X).nnz
    assert np.mean(task.train[0].power(2).sum(axis=1)) == pytest.approx(1)


@pytest.mark.slow
def test_a_fit_that_would_not_fit_is_skipped(jlrp_command):
    X = scipy.sparse.random_array((3000, 70_000), density=1e-4, format="csr", dtype="f4", rng=0)
    scipy.sparse.save_npz("X.npz", X)
    np.save("y.npy", np.arange(3000) % 2)
    line = "sweep network --data X.npz --label-file y.npy --out r --ks 8 60000 --steps 2 --hidden 2"
    remarks = jlrp_command(f"{line} --families countsketch --trials 1 --fits least_squares").err
    assert "skipping the least_squares fit for countsketch at k = 60,000" in remarks


@pytest.mark.slow
def test_the_reviews():
    reviews = data.reviews()
    assert reviews.n == 25_000 == 2 * reviews.labels.sum()
    assert reviews.d == pytest.approx(440_000, rel=0.02)
    assert reviews.samples.nnz == pytest.approx(7.7e6, rel=0.02)
    assert 0.4 < reviews.labels[:1000].mean() < 0.6
