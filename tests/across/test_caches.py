"""No program, map or family may be stale, and none is made again without need."""

import dataclasses
import os
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from flax import nnx
from helpers import matrix, trial_matrix

import jlrp
from jlrp import baselines, network, sweep
from jlrp.cli import _process

D = 40
X = np.random.default_rng(0).standard_normal((7, D), np.float32)


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=2e-4, atol=1e-4)


def test_a_metric_reads_a_large_array_as_it_is_now(key):
    table = np.zeros(5000, np.float32)
    other = np.ones(5000, np.float32)

    def total(array):
        def metric(key, Y, data):
            return jax.jit(lambda y: jnp.sum(y * array))(1 + 0 * Y[0, 0])

        return sweep.over_images(key, metric, X, ks=[2], trials=1).item()

    assert total(table) == 0
    table += 2
    assert [total(table), total(other), total(np.zeros(5000, np.float32))] == [10000, 5000, 0]


@pytest.mark.parametrize("kind", ["mask", "inner jit", "params", "number"])
def test_a_function_map_is_the_function_as_it_was(kind):
    mask = np.arange(D) < 4
    A = np.eye(D, 4, dtype=np.float32)
    now = {"first": 0}
    f = {
        "mask": lambda _, rows: rows[:, mask],
        "inner jit": lambda _, rows: jax.jit(lambda x: x @ A)(rows),
        "params": lambda A, rows: rows @ A,
        "number": lambda _, rows: rows[:, now["first"] : now["first"] + 4],
    }[kind]
    old = jlrp.from_function(f, A if kind == "params" else None, d=D, k=4)
    close(jlrp.project(old, X), X[:, :4])
    mask[:] = mask[::-1]
    A[:] = np.eye(D, 4, 4 - D)
    now["first"] = D - 4
    new = jlrp.from_function(f, A if kind == "params" else None, d=D, k=4)
    for rows in X, X[:3]:
        close(jlrp.project(new, rows), rows[:, -4:])
        close(jlrp.project(old, rows), rows[:, :4])
    close(jlrp.adjoint(old, np.ones(4)), np.arange(D) < 4)
    if kind != "params":  # another precision needs the function itself
        with pytest.raises(ValueError, match="has changed since"):
            jlrp.project(old, X, precision="default")
    close(jlrp.project(new, X, precision="default"), X[:, -4:])


def test_a_custom_derivative_must_be_the_transpose():
    def doubled(slope):
        f = jax.custom_jvp(lambda x: 2 * x)
        f.defjvp(lambda x, dx: (2 * x[0], slope * dx[0]))
        return jlrp.from_function(lambda _, rows: f(rows), None, d=3, k=3)

    close(matrix(doubled(2)), 2 * np.eye(3))
    with pytest.raises(ValueError, match="not its transpose"):
        doubled(1)


def halved(_, rows):
    return rows[:, ::2] / 2


def test_a_function_map_can_be_pickled():
    S = pickle.loads(pickle.dumps(jlrp.from_function(halved, None, d=D, k=D // 2)))
    close(jlrp.project(S, X), X[:, ::2] / 2)


def test_a_baseline_is_fitted_to_the_rows_as_they_were(key):
    rows = X.copy()
    family = baselines.pca(rows)
    rows /= np.geomspace(1, 100, D, dtype=np.float32)
    close(*(matrix(jlrp.draw(key, one, d=D, k=2)) for one in (family, baselines.pca(X))))


def test_an_optimiser_reads_its_schedule_as_it_is_now(key):
    now = {}
    sgd = optax.sgd(lambda step: now["rate"])
    net = network.SigmoidNet(D, 2, rngs=nnx.Rngs(0))
    moves = []
    for now["rate"] in 0.1, 0.2:
        trained = network.train(key, net, X, X[:, 0], steps=1, optimizer=sgd)
        moves.append(trained.w[...] - net.w[...])
    close(2 * moves[0], moves[1])


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_matrix_must_fit_float32(form):
    with pytest.raises(ValueError, match="too large for float32"):
        jlrp.from_matrix(form([[1.0, -1e39]]))


def test_a_family_that_ignores_its_key_is_remarked_on(key):
    fixed = jlrp.Family("fixed", lambda key, d, k: np.eye(k, d))
    with pytest.warns(UserWarning, match="ignores its key"):
        sweep.distortions(key, X, ks=[3], trials=2, family=fixed)
    assert sweep.distortions(key, X, ks=[3], trials=1, family=fixed).shape == (1, 1)


# Plain Python metrics


def rng_of(key):
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def with_params(key, d, k):
    signs = jax.random.rademacher(key, (d,), float)
    return jlrp.from_function(lambda s, rows: jnp.fft.rfft(rows * s).real[:, :k], signs, d=d, k=k)


def with_closure(key, d, k):
    A, gain = rng_of(key).normal(size=(d, k)), rng_of(key).random()
    return jlrp.from_function(lambda _, rows: gain * rows @ A, None, d=d, k=k)


def with_a_drawn_map(key, d, k):
    inner = jlrp.draw(key, "srht", d=d, k=k)
    return jlrp.from_function(lambda _, rows: jlrp.project(inner, rows), None, d=d, k=k)


def with_scipy(key, d, k):
    return scipy.sparse.csr_array((rng_of(key).random((k, d)) < 0.6) * 1.0)


@pytest.mark.quick_cases()
@pytest.mark.parametrize("draw", [with_params, with_closure, with_a_drawn_map, with_scipy])
def test_plain_metrics_compile_nothing_for_each_cell(key, compilations, draw):
    family = jlrp.Family("own", draw)

    def both(trials):
        how = {"ks": [2, 4], "trials": trials, "family": family, "jit": False}
        return [
            sweep.over_images(key, lambda key, Y, _: Y.sum(), X, **how),
            sweep.over_maps(key, lambda key, S, X: np.sum(np.asarray(S @ X.T)), X, d=D, **how),
        ]

    both(range(4))
    compilations.clear()
    found = both(range(4, 8))
    assert not compilations
    by_hand = [
        [np.sum(X @ trial_matrix(key, t, family, D, k).T) for k in (2, 4)] for t in range(4, 8)
    ]
    close(found, [by_hand, by_hand])


@pytest.mark.quick_cases()
@pytest.mark.parametrize("family", ["countsketch", "sparse_jl"])
@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_a_map_drawn_on_the_host_is_the_keys_own(compilations, family, impl):
    key = jax.random.key(7, impl=impl)
    how = {"ks": [3, 11, 50], "trials": range(2, 4), "family": family}

    def metric(key, Y, _):
        return {"row": Y[:, -1], "first": Y[:, 0], "key": jax.random.key_data(key)}

    plain = sweep.over_images(key, metric, np.eye(D, dtype="f4"), jit=False, **how)
    compiled = sweep.over_images(key, metric, np.eye(D, dtype="f4"), **how)
    np.testing.assert_array_equal(plain.pop("key"), compiled.pop("key"))
    jax.tree.map(close, plain, compiled)


def test_a_metric_may_write_over_its_images_and_its_result(key):
    result = np.zeros(1)

    def metric(key, Y, _):
        result[0] = Y.sum()
        Y[:] = 0
        return result

    found = sweep.over_images(key, metric, X, ks=[2, 4], trials=2, jit=False)[..., 0]
    close(
        found,
        [[np.sum(X @ trial_matrix(key, t, "gaussian", D, k).T) for k in (2, 4)] for t in (0, 1)],
    )


# Families are plain values


def every_family():
    net = network.SigmoidNet(D, 3, rngs=nnx.Rngs(0))
    return [
        jlrp.with_options("orthogonal"),
        jlrp.with_options("sparse_jl", nonzeros=2),
        jlrp.Family("own", with_scipy),
        baselines.pca(X),
        baselines.largest(X),
        baselines.coordinates(),
        network.low_rank(net, X),
    ]


def test_a_family_is_compared_pickled_and_renamed(key):
    families = every_family()
    assert families == every_family()
    assert len({*families, *every_family(), baselines.pca(X[1:])}) == len(families) + 1
    for family in families:
        copy = pickle.loads(pickle.dumps(family))
        assert copy == family != family.named("other")
        for same in copy, family.named("other"), dataclasses.replace(family, name="other"):
            close(*(matrix(jlrp.draw(key, one, d=D, k=3)) for one in (same, family)))
    fitted = jlrp.sklearn.RandomProjection(3, family=baselines.pca(X)).fit(X)
    close(pickle.loads(pickle.dumps(fitted)).transform(X), fitted.transform(X))


def test_a_proof_follows_the_draw_and_not_the_name():
    gaussian = jlrp.with_options("gaussian")
    assert jlrp.min_dim(99, 0.5, family=gaussian.named("srht")) == jlrp.min_dim(99, 0.5)
    with pytest.raises(ValueError, match="nothing is proved"):
        jlrp.min_dim(99, 0.5, family=dataclasses.replace(gaussian, draw=with_scipy))


def test_the_commands_cache_keeps_its_newest_programs(tmp_path, monkeypatch):
    monkeypatch.setattr(_process, "_CACHE_BYTES", 250)
    for age, name in enumerate(["a-cache", "b-cache", "c-cache", "notes"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (99 - age, 99 - age))
    _process._prune(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a-cache", "b-cache", "notes"]
