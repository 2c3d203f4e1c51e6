"""`DeepNet.from_model`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from flax import nnx

import jlrp
from jlrp import network

X = np.random.default_rng(0).standard_normal((400, 6), np.float32) * np.float32([1, 1, 1, 0, 0, 0])


class Model(nnx.Module):
    def __init__(self, forward):
        rngs = nnx.Rngs(0)
        self.fc1 = nnx.Linear(6, 6, bias_init=nnx.initializers.normal(1), rngs=rngs)
        self.norm = nnx.BatchNorm(6, rngs=rngs)
        self.drop = nnx.Dropout(0.5, rngs=rngs)
        self.fc2 = nnx.Linear(6, 6, rngs=rngs)
        self.out = nnx.Linear(6, 3, rngs=rngs)
        self.forward = forward

    def __call__(self, x):
        return self.forward(self, x)


def plain(m, x):
    h = nnx.leaky_relu(m.norm(m.fc1(x.reshape(len(x), -1))), 0.2)
    return m.out(nnx.silu(m.fc2(m.drop(h))))


def residual(m, x):
    h = nnx.relu(m.fc1(x))
    return m.out(h + jnp.tanh(m.fc2(h)))


@pytest.mark.slow
@pytest.mark.parametrize("forward", [plain, residual])
def test_a_model_works_as_it_is(key, forward):
    model = Model(forward)
    model.eval()
    net = network.DeepNet.from_model(model, first="fc1")
    np.testing.assert_allclose(net(X), model(X), atol=1e-5)
    np.testing.assert_allclose(net(scipy.sparse.csr_array(X)), model(X), atol=1e-5)
    np.testing.assert_allclose(net(X[0]), model(X[:1])[0], atol=1e-5)
    sizes = [sum(p.size for p in jax.tree.leaves(nnx.state(m, nnx.Param))) for m in (net, model)]
    assert sizes[0] == sizes[1]
    S = jlrp.draw(jax.random.fold_in(key, 0), "gaussian", d=6, k=4)
    error = np.abs(network.compress(net, S)(X) - model(X)).max()
    assert jlrp.sweep.network_errors(key, net, X, ks=[4], trials=1) == pytest.approx(error, 1e-4)
    assert network.shrink(key, net, X, fit="distil", steps=5, ks=[3], progress=False).k == 3
    assert network.predicted_dim(net, X, 0.5) > 1


@pytest.mark.slow
def test_a_plain_chain_is_proved_and_saved(key, tmp_path):
    model = Model(plain)
    net = network.DeepNet.from_model(model, first="fc1")
    with pytest.raises(ValueError, match="eval"):
        network.min_dim(net, X, 0.5)
    small = network.shrink(key, net, X, progress=False).net
    jlrp.save(tmp_path / "small", small)
    np.testing.assert_allclose(jlrp.load(tmp_path / "small")(X), small(X), atol=1e-5)
    net.eval()
    model.eval()
    leaky = jax.tree_util.Partial(nnx.leaky_relu, negative_slope=0.2)
    by_hand = network.DeepNet(model.fc1, model.norm, leaky, model.fc2, nnx.silu, model.out)
    assert network.min_dim(net, X[:9], 0.5) == pytest.approx(network.min_dim(by_hand, X[:9], 0.5))


@pytest.mark.parametrize(
    "forward",
    [
        residual,
        lambda m, x: 3 * m.out(nnx.relu(m.fc1(x))),
        lambda m, x: m.out(jnp.minimum(nnx.relu(m.fc1(x)), 1e4)),
        lambda m, x: m.out(nnx.relu(m.fc1(x))[::-1]),
    ],
)
def test_nothing_is_proved_for_anything_else(forward):
    with pytest.raises(ValueError, match="no plain chain"):
        network.min_dim(network.DeepNet.from_model(Model(forward), "fc1"), X, 0.5)


@pytest.mark.parametrize(
    ("forward", "message"),
    [
        (lambda m, x: m.out(m.fc1(x) + x), "another way"),
        (lambda m, x: m.out(m.fc1(x)) * (jax.lax.stop_gradient(x.max()) < 1e9), "another way"),
        (lambda m, x: m.out(m.fc1(x / 255)), "unchanged"),
        (lambda m, x: m.out(m.fc1(m.fc2(x))), "unchanged"),
        (lambda m, x: m.out(m.fc1(m.fc1(x))), "2 times"),
        (lambda m, x: m.out(x), "0 times"),
        (lambda m, x: m.fc1(x) @ m.fc1.kernel[...].T, "only by calling it"),
        (lambda m, x: (m.fc1(x), 1.0), "one array"),
    ],
)
def test_other_routes_are_refused(forward, message):
    with pytest.raises(ValueError, match=message):
        network.DeepNet.from_model(Model(forward), first="fc1")


def test_nested_names():
    rngs = nnx.Rngs(0)
    inner = nnx.Sequential(nnx.Linear(6, 4, rngs=rngs), nnx.gelu)
    model = nnx.Sequential(inner, nnx.Linear(4, 2, rngs=rngs))
    net = network.DeepNet.from_model(model, first="layers.0.layers.0")
    np.testing.assert_allclose(net(X), model(X), atol=1e-5)
    with pytest.raises(ValueError, match="'layers.0.layers.0', 'layers.1'"):
        network.DeepNet.from_model(model, first="fc1")


def test_remat_a_tuple_and_a_second_name_are_taken():
    model = Model(lambda m, x: nnx.remat(lambda m, x: m.out(nnx.relu(m.pair[0](x))))(m, x))
    model.pair = nnx.data((model.fc1, model.fc2))
    model.eval()
    by_hand = network.DeepNet(model.fc1, nnx.relu, model.out)
    for name in "fc1", "pair.0":
        net = network.DeepNet.from_model(model, first=name)
        np.testing.assert_allclose(net(X), model(X), atol=1e-5)
        assert network.min_dim(net, X[:9], 0.5) == network.min_dim(by_hand, X[:9], 0.5)


def test_a_later_layer_is_sent_to_shrink():
    rngs = nnx.Rngs(0)
    dense = nnx.Linear(8, 2, rngs=rngs)
    for before in nnx.Conv(1, 8, (3, 3), rngs=rngs), nnx.Linear(5, 8, rngs=rngs), jnp.tanh:
        with pytest.raises(ValueError, match="with layer="):
            network.DeepNet.from_model(nnx.Sequential(before, dense), first="layers.1")


def test_a_deep_net_that_an_earlier_release_pickled_still_runs():
    model = Model(residual)
    net = network.DeepNet.from_model(model, first="fc1")
    net.rest[0].model.fc1 = nnx.data(None)
    np.testing.assert_allclose(net(X), model(X), atol=1e-5)
