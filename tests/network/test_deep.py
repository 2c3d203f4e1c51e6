import functools
import math

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from helpers import Z, matrix, trial_matrix
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jlrp
from jlrp import data, network, sweep
from jlrp.network import DeepNet, _activations
from jlrp.network._base import Affine
from jlrp.network._bounds import global_bounds
from jlrp.network._deep import new_network
from jlrp.network._recognition import linear

D = 12


@pytest.fixture
def X(rng):
    return (rng.standard_normal((60, D)) / 3).astype(np.float32)


@pytest.fixture
def weights(rng):
    return [
        (rng.standard_normal(s) / 2, rng.standard_normal(s[1]) / 2)
        for s in [(D, 5), (5, 4), (4, 2)]
    ]


def build(weights, f=jnp.tanh, g=jax.nn.sigmoid):
    a, b, c = (linear(jnp.asarray(kernel), jnp.asarray(bias)) for kernel, bias in weights)
    return DeepNet(a, f, nnx.Sequential(b, g), c)


def by_hand(weights, z):
    (_, b1), (W2, b2), (W3, b3) = weights
    return 1 / (1 + np.exp(-(np.tanh(z + b1) @ W2 + b2))) @ W3 + b3


def test_outputs_compression_and_cells_by_hand(key, X, weights):
    net, W, S = build(weights), weights[0][0], jlrp.draw(key, "gaussian", d=D, k=6)
    M, true = matrix(S), by_hand(weights, X @ W)
    np.testing.assert_allclose(net(X), true, atol=1e-5)
    np.testing.assert_allclose(
        network.compress(net, S)(X), by_hand(weights, X @ M.T @ M @ W), atol=1e-5
    )
    fitted = X @ M.T @ np.linalg.lstsq(X @ M.T, X @ W)[0]
    np.testing.assert_allclose(
        network.compress(net, S, fit_to=X)(X), by_hand(weights, fitted), atol=1e-4
    )
    maps = [[trial_matrix(key, t, "gaussian", D, k) for k in (3, 9)] for t in range(2)]
    errors = [[np.abs(by_hand(weights, X @ M.T @ M @ W) - true).max() for M in row] for row in maps]
    np.testing.assert_allclose(sweep.network_errors(key, net, X, ks=[3, 9], trials=2), errors, 1e-4)


@pytest.mark.slow
def test_a_linen_head_is_predicted_and_measured_but_not_proved(key, X, weights, tmp_path):
    class Head(nn.Module):
        @nn.compact
        def __call__(self, z):
            return nn.Dense(2)(jax.nn.sigmoid(nn.Dense(4)(jnp.tanh(z + weights[0][1]))))

    names = {"Dense_0": weights[2], "Dense_1": weights[1]}
    params = {name: {"kernel": kernel, "bias": bias} for name, (kernel, bias) in names.items()}
    net, known = (
        DeepNet(weights[0][0].T, functools.partial(Head().apply, {"params": params})),
        build(weights),
    )
    np.testing.assert_allclose(net(X), known(X), atol=1e-5)
    report = sweep.report(key, net, X, 0.01)
    assert report.predicted == pytest.approx(network.predicted_dim(known, X, 0.01), rel=1e-4)
    assert 0.6 < report.measured / report.predicted < 1.2
    assert report.best is report.lipschitz is None
    assert "Nothing is proved" in str(report)
    for refused in (lambda: network.min_dim(net, X, 0.1), lambda: jlrp.save(tmp_path / "net", net)):
        with pytest.raises(ValueError, match="layer 1 is a partial of apply"):
            refused()


def binarised(arrays, dtype):
    return arrays[0], jnp.sign(arrays[1]), arrays[2]


def transposed(x, kernel, axes, **how):
    return jax.lax.dot_general(x, kernel.T, axes, **how)


def test_the_first_layer_must_compute_what_its_weights_say(X):
    rngs = nnx.Rngs(0)
    for how in ({"dtype": jnp.float16}, {"promote_dtype": binarised}, {"precision": "high"}):
        with pytest.raises(ValueError, match="the first layer"):
            DeepNet(nnx.Linear(D, 3, rngs=rngs, **how))
    honest = nnx.Linear(D, 3, dot_general=lambda x, w, *_, **__: jnp.dot(x, w), rngs=rngs)
    np.testing.assert_allclose(DeepNet(honest)(X), honest(X), atol=1e-6)


@pytest.mark.slow
def test_dropout_and_batch_norm_are_measured_and_proved_at_rest(key, X, tmp_path):
    rngs = nnx.Rngs(0)
    layers = nnx.BatchNorm(6, rngs=rngs), jnp.tanh, nnx.Dropout(0.4, rngs=rngs)
    net = DeepNet(nnx.Linear(D, 6, rngs=rngs), *layers, nnx.Linear(6, 1, rngs=rngs))
    net = network.train(key, net, X, X[:, 0], steps=100)
    resting = nnx.clone(net)
    resting.eval()
    data = X, np.asarray(resting(X))[:, 0]
    for method in ("projected", "least_squares"):
        found = sweep.scores(
            key, net, data, data, ks=[D], trials=1, family="orthogonal", method=method
        )
        assert found[0, 0] == pytest.approx(1, abs=1e-4)
    k = network.min_dim(resting, X, 0.01)
    assert sweep.measured_dim(key, resting, X, 0.01) < k < 3 * network.predicted_dim(net, X, 0.01)
    jlrp.save(tmp_path / "net", resting)
    np.testing.assert_allclose(jlrp.load(tmp_path / "net")(X), resting(X), atol=1e-5)


def test_one_hot_labels_are_classes():
    logits = jnp.array([[9.0, 2, 1], [3, 8, 1], [4, 2, 3]])
    for dtype in (float, int):
        labels = np.eye(3, dtype=dtype)
        assert (
            network.score(logits, labels)
            == jax.jit(network.score)(logits, labels)
            == np.float32(2 / 3)
        )


def test_layers_that_only_look_known_are_named(X):
    rngs = nnx.Rngs(0)
    for layer, name in [
        (nnx.LayerNorm(3, rngs=rngs), "LayerNorm"),
        (nnx.Linear(3, 3, dtype=jnp.bfloat16, rngs=rngs), "a Linear that computes in bfloat16"),
        (nnx.Linear(3, 3, precision="default", rngs=rngs), "a Linear that multiplies in reduced"),
        (nnx.Linear(3, 3, promote_dtype=binarised, rngs=rngs), "a Linear that also computes sign"),
        (nnx.Linear(3, 3, dot_general=transposed, rngs=rngs), "a Linear that does not compute"),
        (nnx.Dropout(0.5, rngs=rngs), r"a Dropout in training mode; call eval\(\)"),
        (nnx.LoRALinear(3, 3, lora_rank=1, rngs=rngs), "LoRALinear"),
        (functools.partial(jax.nn.elu, alpha=9), "a partial of elu"),
    ]:
        with pytest.raises(ValueError, match=f"layer 2 is {name}"):
            network.error_bound(DeepNet(X[:3], jnp.tanh, layer), X, 100)
    for layers, message in [
        ((jnp.tanh,), "first must be"),
        ((X[0],), "first must be"),
        ((X, 3), "layer 1 must"),
    ]:
        with pytest.raises(ValueError, match=message):
            DeepNet(*layers)
    with pytest.raises(ValueError, match="give your own model's layers to DeepNet"):
        network.min_dim(nnx.Linear(D, 3, rngs=rngs), X, 0.1)


@pytest.mark.slow
def test_training_carries_state_and_takes_one_output(key, X):
    rngs, y = nnx.Rngs(0), X[:, 0] > 0
    norm, dropout = nnx.BatchNorm(8, rngs=rngs), nnx.Dropout(0.1, rngs=rngs)
    net = DeepNet(
        nnx.Linear(D, 8, rngs=rngs), norm, jax.nn.relu, dropout, nnx.Linear(8, 1, rngs=rngs)
    )
    trained = network.train(key, net, X, y, steps=300)
    assert not norm.mean[...].any()
    assert trained.rest[0].mean[...].any()
    assert trained.rest[2].rngs.count[...] >= 300
    assert sweep.network_errors(key, trained, X, ks=[10**9], trials=1) < 0.1  # one mask for both
    trained.eval()
    assert network.score(trained(X), y) > 0.95


@pytest.mark.slow
def test_refits_in_a_sweep_are_those_of_single_calls(key, X):
    y, own = X[:, 0], jax.random.fold_in(key, 1)
    small = network.train_behind(own, X, y, k=5, hidden=(4, 3), activation="relu", steps=20)
    net = new_network(D, (4, 3), None, "relu", False, nnx.Rngs(0))
    found = sweep.scores(key, net, (X, y), (X, y), ks=[5], trials=2, method="trained", steps=20)
    assert found[1, 0] == pytest.approx(float(network.score(small(X), y)), abs=1e-3)


def test_saving(key, X, weights, tmp_path):
    f, g = (
        network.Activation(name, function, 1.0)
        for name, function in [("f", jnp.cos), ("g", jnp.abs)]
    )
    small = network.compress(build(weights, jax.nn.relu), jlrp.draw(key, "srht", d=D, k=4))
    for net, own in [(small, None), (build(weights, f), f), (build(weights, f, g), [g, f])]:
        jlrp.save(tmp_path / "net", net)
        np.testing.assert_array_equal(jlrp.load(tmp_path / "net", activation=own)(X), net(X))
    with pytest.raises(ValueError, match="not the activation"):
        jlrp.load(tmp_path / "net", activation=f)


@pytest.mark.parametrize("f", _activations.BUILT_IN.values(), ids=lambda f: f.name)
def test_built_in_constants_hold_and_are_close(f):
    z = np.arange(-40, 40, 2.0**-11) + 2.0**-13
    values = f._values(z)
    seen = (
        np.abs(np.diff(values)).max() * 2**11,
        np.abs(np.diff(values, 2)).max() * 2**22,
        np.ptp(values),
    )
    for found, claim in zip(seen, (f.lipschitz, f.curvature, f.span), strict=True):
        assert claim is None or 0.97 * claim < found <= claim * (1 + 1e-7)


@settings(max_examples=60)
@given(
    st.integers(0, 10**6),
    st.lists(st.sampled_from(["tanh", "logistic", "silu", 1, 3]), min_size=1, max_size=6),
)
def test_the_constants_of_any_head_hold(seed, kinds):
    rng, steps, width = np.random.default_rng(seed), [], 3
    for kind in kinds:
        if isinstance(kind, int):
            steps.append(Affine(2 * rng.standard_normal((width, kind)), rng.standard_normal(kind)))
            width = kind
        else:
            steps.append(_activations.BUILT_IN[kind])

    def head(z):
        for step in steps:
            z = z @ step.kernel + step.bias if isinstance(step, Affine) else step._values(z)
        return z

    found, z = global_bounds.constants(steps, 3), rng.standard_normal((500, 3))
    u = rng.standard_normal((500, 3)) * rng.choice([0.01, 0.3, 5], (500, 1))
    moved, slack = np.abs(head(z + u) - head(z)) * (1 - 1e-9), 1e-11
    assert np.all(moved <= np.minimum(np.abs(u) @ found.c, found.reach) + slack)
    assert np.all(moved <= np.linalg.norm(u, axis=1)[:, None] * found.norm + slack)
    assert np.all(np.abs(head(z + u) + head(z - u) - 2 * head(z)) <= u**2 @ found.beta + slack)


def test_the_constants_of_two_layers_are_the_stated_ones(rng):
    W, v, f = rng.standard_normal((4, 3)), rng.standard_normal(4), _activations.BUILT_IN["logistic"]
    found = global_bounds.constants([f, Affine(W.T, 0), f, Affine(v[:, None], 0)], 3)
    spectral = np.linalg.norm(np.sqrt(np.abs(v))[:, None] * W, 2)
    np.testing.assert_allclose(
        found.beta[:, 0], f.curvature * (np.abs(W).T @ np.abs(v) / 4 + spectral**2 / 16)
    )
    np.testing.assert_allclose(found.c[:, 0], np.abs(W).T @ np.abs(v) / 16)


@pytest.mark.parametrize(("f", "most"), [(np.tanh, 1.3), (lambda z: np.maximum(z, 0), 1.5)])
def test_the_bound_holds_and_is_close_where_the_law_is_known(f, most):
    """Equal units at x = 1, where the first layer sees 0.1·χ²ₖ/k."""
    layer = jnp.tanh if f is np.tanh else jax.nn.relu
    net = DeepNet(
        np.full((2, 1), 0.1),
        layer,
        linear(jnp.full((2, 3), 0.5), None),
        layer,
        linear(jnp.full((3, 1), 5.0), None),
    )
    z, ks = np.linspace(0, 0.3, 300_001), np.arange(1, 20_000)
    low, high = np.interp(15 * f(f(0.1)) + np.array([-0.1, 0.1]), 15 * f(f(z)), z) / 0.1
    exact = stats.chi2.cdf(ks * low, ks) + stats.chi2.sf(ks * high, ks)
    assert 1 <= network.min_dim(net, [[1.0]], 0.1) / ks[exact <= 0.05][0] < most
    for k in (100, 3000, 10_000):
        assert exact[k - 1] <= network.failure_probability(net, [[1.0]], k, 0.1)


@pytest.mark.parametrize("activation", ["tanh", "relu"])
@pytest.mark.slow
def test_on_digits(key, activation):
    task = data.split(data.mnist(), task="parity")
    net = new_network(784, (64, 64), None, activation, False, nnx.Rngs(0))
    net, X = network.train(jax.random.key(1), net, *task.train), task.test[0]
    report = sweep.report(key, net, X, 0.25, trials=400)
    assert report.predicted == pytest.approx(report.measured, rel=0.15)
    assert report.measured < report.best < (2 if activation == "tanh" else 1000) * report.measured
    rate = sweep.failure_rate(key, net, X, 0.25, k=report.best, trials=400).rate
    assert rate <= 0.05 + Z * math.sqrt(0.05 * 0.95 / 400)


@pytest.mark.slow
def test_the_command_takes_several_layers(jlrp_command):
    line = "sweep network --out r --hidden 6 5 --activation relu --ks 8 300 1e4 --steps 40"
    shown = jlrp_command(f"{line} --fits trained --trials 3 --fit-trials 2").out
    assert "proved" in shown
    assert "no guarantee" not in shown
    assert [layer.kernel.shape for layer in jlrp.load("r/network.jlrp").rest[1::2]] == [
        (6, 5),
        (5, 1),
    ]
    counts = jlrp.runs.load("r").groupby("metric")["trial"].nunique().to_dict()
    assert counts == {"accuracy": 3, "accuracy_trained": 2, "max_error": 3}
