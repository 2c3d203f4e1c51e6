import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from helpers import matrix

import jlrp
from jlrp import network

D, K = 10, 4


@pytest.fixture
def X(rng):
    return rng.standard_normal((200, D)).astype(np.float32)


@pytest.fixture
def S(key):
    return jlrp.draw(key, "gaussian", d=D, k=K)


@pytest.mark.parametrize(
    ("name", "f"),
    [("tanh", np.tanh), ("bipolar_logistic", lambda t: (1 - np.exp(-t)) / (1 + np.exp(-t)))],
)
def test_equations_1_and_2(rng, X, S, name, f):
    w, v, M = rng.standard_normal((3, D)), rng.standard_normal(3), matrix(S)
    net = network.SigmoidNet.from_weights(w, v, 0.5, activation=name)
    net.activation._verify()
    small = network.compress(net, S)
    np.testing.assert_allclose(net(X), 0.5 + f(X @ w.T) @ v, atol=1e-5)
    np.testing.assert_allclose(small(X), 0.5 + f(X @ M.T @ M @ w.T) @ v, atol=1e-5)
    fitted = np.linalg.lstsq(X @ M.T, X @ w.T)[0]
    found = network.compress(net, S, fit_to=X)(X)
    np.testing.assert_allclose(found, 0.5 + f(X @ M.T @ fitted) @ v, atol=1e-4)
    rate = network.point_failure_rate(net, small, X, 1.0)
    assert rate.low < rate.rate == np.mean(np.abs(net(X) - small(X)) > 1) < rate.high


def test_least_squares_survives_data_of_low_rank(X, S):
    net, flat = network.SigmoidNet(D, 3, rngs=nnx.Rngs(0)), X[:, :2] @ X[:2]
    np.testing.assert_allclose(network.compress(net, S, fit_to=flat)(flat), net(flat), atol=1e-4)


def test_radial_network(X):
    net = network.RadialNet(X[:3] + 100, [1.0, -2, 3], 0.5, gamma=0.1)
    squares = np.sum((X[:, None] - X[:3]) ** 2, axis=-1)
    np.testing.assert_allclose(net(X + 100), 0.5 + np.exp(-0.1 * squares) @ [1, -2, 3], atol=1e-4)


@pytest.mark.quick_cases()
@pytest.mark.parametrize("task", ["binary", "signs", "classes", "regression"])
def test_training_learns_and_leaves_the_original(key, X, task):
    y = {
        "binary": X[:, 0] > 0,
        "signs": np.where(X[:, 0] > 0, 1, -1),
        "classes": np.argmax(X[:, :3], axis=1),
        "regression": np.tanh(X[:, 0]),
    }[task]
    net = network.SigmoidNet(D, 8, outputs=3 if task == "classes" else None, rngs=nnx.Rngs(0))
    trained = network.train(key, net, X, y, steps=200)
    assert network.score(net(X), y) < 0.8 < 0.95 < network.score(trained(X), y)


def test_fine_tuning_with_adamw_keeps_the_projection(key, X, S):
    net = network.SigmoidNet(D, 8, bias=True, rngs=nnx.Rngs(0))
    small, y = network.compress(net, S), np.asarray(net(X))
    tuned = network.train(
        key, small, X, y, optimizer=optax.adamw(0.01, weight_decay=0.1), steps=200
    )
    np.testing.assert_array_equal(matrix(tuned.S), matrix(S))
    assert network.score(tuned(X), y) > network.score(small(X), y) + 0.1


@pytest.mark.slow
def test_training_behind_projections_is_batched_over_seeds(key, X):
    def trained(key):
        return network.train_behind(key, X, X[:, 0], k=K, hidden=3, family="srht", steps=30)

    keys = jax.random.split(key, 3)
    outputs = jax.vmap(lambda net: net(X))(jax.jit(jax.vmap(trained))(keys))
    np.testing.assert_allclose(outputs[2], trained(keys[2])(X), atol=1e-3)
    assert not np.allclose(outputs[0], outputs[1], atol=0.1)


def test_the_layer_is_frozen_inside_any_nnx_model(X, S):
    model = nnx.Sequential(network.RandomProjection(S), nnx.Linear(K, 1, rngs=nnx.Rngs(0)))
    optimizer = nnx.Optimizer(model, optax.adamw(0.1, weight_decay=0.5), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        loss, grads = nnx.value_and_grad(lambda model: jnp.mean(model(X) ** 2))(model)
        optimizer.update(model, grads)
        return loss

    losses = [step(model, optimizer) for _ in range(5)]
    assert losses[-1] < losses[0]
    np.testing.assert_array_equal(matrix(model.layers[0].S), matrix(S))


def test_the_layer_works_from_linen(key, X, S):
    class Model(nn.Module):
        @nn.compact
        def __call__(self, x):
            return nn.Dense(1)(nnx.bridge.to_linen(network.RandomProjection, S)(x))

    variables = Model().init(key, X)
    (dense,) = variables["params"].values()
    expected = X @ matrix(S).T @ np.asarray(dense["kernel"])
    np.testing.assert_allclose(jax.jit(Model().apply)(variables, X), expected, atol=1e-5)


def test_bad_shapes_and_labels(key, X, S):
    net = network.SigmoidNet(D, 3, outputs=3, rngs=nnx.Rngs(0))
    for call, message in [
        (lambda: network.SigmoidNet.from_weights(np.ones((3, 2)), np.ones(2)), "w must have shape"),
        (lambda: network.SigmoidNet.from_weights([[np.nan]], [1.0]), "w holds NaN"),
        (lambda: network.SigmoidNet(2, 2, activation="relux", rngs=nnx.Rngs(0)), "unknown activ"),
        (lambda: net(X[:, :3]), r"shape \(..., 10\)"),
        (lambda: network.compress(net, jlrp.draw(key, "gaussian", d=3, k=2)), "d = 10"),
        (lambda: network.min_dim(network.compress(net, S), X, 0.1), "not been projected"),
        (lambda: network.train(key, net, X, np.full(200, 3)), r"\[0, 2\], got 3"),
        (lambda: network.train(key, net, X, X[:, 0]), "cannot pair"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
