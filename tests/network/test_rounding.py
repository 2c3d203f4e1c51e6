"""The network bounds against real float32 maps, where rounding or the range of floats matters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from scipy import stats

import jlrp
from jlrp import network
from jlrp.network._deep import new_network
from jlrp.network._recognition import linear

KEYS = jax.random.split(jax.random.key(0), 60)
U = float(np.spacing(np.float32(512)))
RAMP = network.Activation("ramp", lambda z: jnp.maximum(z, 0), lipschitz=1)


def errors(net, X, k, family="gaussian", keys=KEYS):
    def outputs(key):
        return network.compress(net, jlrp.draw(key, family, d=net.d, k=k))(X)

    moved = np.array([outputs(key) for key in keys], float) - np.asarray(net(X), float)
    return np.abs(moved).reshape(len(keys), -1).max(axis=1)


def assert_rare(failed, delta):
    assert np.sum(failed) <= stats.binom.isf(1e-5, len(failed), delta)


def layer(kernel, bias=None):
    return linear(jnp.asarray(kernel, "f"), None if bias is None else jnp.asarray(bias, "f"))


def woken_by_rounding(f, gain):
    """The second unit's input is −0.26U·gain, until 512 + 0.48U rounds up and makes it positive."""
    return network.DeepNet(
        layer([[0.48 * U, 0], [0, 0]], [512, 512]),
        jax.nn.relu,
        layer([[gain], [-gain]], [-0.74 * U * gain]),
        f,
        layer([[1.0]]),
    )


@pytest.mark.quick_cases()
@pytest.mark.parametrize(
    "f", [jax.nn.relu, jax.nn.relu6, jax.nn.hard_tanh, RAMP, jnp.tanh, jax.nn.softplus, jax.nn.gelu]
)
def test_rounding_that_wakes_a_flat_unit_is_paid_for(f):
    net, x = woken_by_rounding(f, 100 / U), np.eye(1, 2, dtype=np.float32)
    found = errors(net, x, 500)
    assert np.mean(found > 0.5) > 0.1  # exact arithmetic needs the product to grow by a half
    for method in ("best", "lipschitz"):
        with pytest.raises(ValueError, match="rounding alone"):
            network.min_dim(net, x, 0.5, 1e-6, method=method)
        assert network.failure_probability(net, x, 500, 0.5, method=method) == 1
        assert network.error_bound(net, x, 500, method=method) > found.max()


def test_the_second_order_bound_pays_for_it_too():
    """Every layer is smooth, and the last unit is saturated until 512 + 0.48U rounds up."""
    first = layer([[0.48 * U, 0], [0, 0]], [512, 512])
    net = network.DeepNet(first, layer([[100 / U], [-100 / U]], [-74]), jnp.tanh, layer([[1.0]]))
    x = np.eye(1, 2, dtype=np.float32)
    found = errors(net, x, 500)
    assert np.mean(found > 1.9) > 0.1
    assert network.failure_probability(net, x, 10**8, 1.9, method="second_order") == 1
    assert found.max() <= network.error_bound(net, x, 500) < 3 * found.max()


def test_a_unit_that_rounding_cannot_wake_costs_nothing():
    net = network.DeepNet(
        layer([[0.01, 0], [0, 0]], [512, 512]),
        jax.nn.relu,
        layer([[1], [-1]], [-1]),
        jax.nn.relu,
        layer([[1e6]]),
    )
    x = np.eye(1, 2, dtype=np.float32)
    assert not errors(net, x, network.min_dim(net, x, 1e-3)).any()


def test_the_rounding_of_a_move_is_paid_for():
    """Two paths cancel exactly. They carry nothing until a map wakes the unit that feeds them."""
    net = network.DeepNet(
        layer([[0], [1]]),
        jax.nn.relu,
        layer([[3e6, 7e6]]),
        layer([[7], [-3]]),
    )
    x = np.eye(1, 2, dtype=np.float32)
    found = errors(net, x, 4)
    assert found.max() > 0.1
    assert_rare(found > network.error_bound(net, x, 4), 0.05)


@pytest.mark.slow
def test_wide_relu_layers_are_proved_at_a_small_eps(rng):
    net = new_network(64, (256, 256, 256), None, "relu", True, nnx.Rngs(0))
    X = 4 * rng.standard_normal((6, 64), np.float32)
    floor = network.error_bound(net, X, 64, family="orthogonal")
    assert floor / 5000 < errors(net, X, 64, "orthogonal", KEYS[:10]).max() < floor < 0.005
    k = network.min_dim(net, X, 0.01)
    assert 1 < k / network.predicted_dim(net, X, 0.01) < 4
    found = jlrp.sweep.network_errors(KEYS[0], net, X, ks=[k], trials=200)
    assert_rare(np.ravel(found) > 0.01, 0.05)


def scaled(kind, x, w):
    """A network whose outputs are near 1, on points of size x with first weights of size w."""
    rng = np.random.default_rng(0)
    W, X = w * rng.standard_normal((4, 6)), (x * rng.standard_normal((5, 6))).astype("f")
    v = np.clip(1 / (x * w), 1e-30, 1e37) * np.array([1, -1, 1, 1]) / 4
    if kind == "radial":
        return network.RadialNet(W, np.ones(4), gamma=np.clip(0.1 / max(x, w) ** 2, 1e-37, 1e37)), X
    if kind == "deep":
        return network.DeepNet(W, jax.nn.relu, layer(np.diag(v)), jnp.tanh), X
    return network.SigmoidNet.from_weights(W, v, activation=kind), X


def assert_refused(net, X, fault):
    for call in (
        lambda: network.min_dim(net, X, 0.1),
        lambda: network.error_bound(net, X, 1000),
        lambda: network.failure_probability(net, X, 1000, 0.1),
    ):
        with pytest.raises(ValueError, match=f"float32 may {fault}.* norms up to .* rescale"):
            call()


@pytest.mark.parametrize("kind", ["relu", "tanh", "deep", "radial"])
@pytest.mark.parametrize(
    ("x", "w", "fault"), [(1e-18, 1e-18, "underflow"), (1e19, 1e19, "overflow")]
)
def test_extreme_scales_are_refused(kind, x, w, fault):
    net, X = scaled(kind, x, w)
    assert_refused(net, X, fault)


@pytest.mark.parametrize(
    ("kind", "x", "w"),
    [("relu", 1e-36, 1.0), ("deep", 1e-36, 1.0), ("deep", 1e-37, 1e30), ("tanh", 1e30, 1e-37)],
)
def test_one_tiny_factor_is_refused(kind, x, w):
    assert_refused(*scaled(kind, x, w), "underflow")


def test_the_refused_scale_really_fails():
    (net, X), (usual, usual_X) = scaled("relu", 1e-18, 1e-18), scaled("relu", 1.0, 1.0)
    assert np.all(errors(net, X, network.min_dim(usual, usual_X, 0.1), keys=KEYS[:5]) > 0.1)


def test_one_tiny_unit_or_later_layer_that_matters_is_refused():
    X = np.full((1, 1), 1e-6, np.float32)
    net = network.SigmoidNet.from_weights([[1.0], [1e-30]], [1.0, 1e36], activation="relu")
    assert_refused(net, X, "underflow")
    for gain, fault in [(1e-33, "underflow"), (1e38, "overflow")]:
        middle = layer([[gain]]), jax.nn.relu, layer([[min(1e37, 1e30 / gain)]])
        assert_refused(network.DeepNet(np.ones((1, 1)) * max(1, gain**0.2), *middle), X, fault)


@pytest.mark.quick_cases()
@pytest.mark.parametrize("kind", ["relu", "deep", "radial"])
@pytest.mark.parametrize("size", [1e-10, 1e12])
def test_scales_that_float32_can_hold_keep_their_k(kind, size):
    net, X = scaled(kind, size, size)
    k = network.min_dim(net, X, 0.3)
    assert k == pytest.approx(network.min_dim(*scaled(kind, 1.0, 1.0), 0.3), rel=0.01)
    assert_rare(errors(net, X, k, keys=KEYS[:20]) > 0.3, 0.05)


@pytest.mark.quick_cases()
@pytest.mark.parametrize("kind", ["relu", "tanh", "deep", "radial"])
@pytest.mark.parametrize("small", [0.0, 1e-36])
def test_zero_and_negligible_rows_and_weights_are_no_obstacle(kind, small):
    net, X = scaled(kind, 1.0, 1.0)
    net = net._with(net._first.at[0].set(small))
    X[0] = small
    assert_rare(errors(net, X, network.min_dim(net, X, 0.3), keys=KEYS[:20]) > 0.3, 0.05)
    assert network.min_dim(net._with(0 * net._first), 0 * X, 0.3) == 1
    if kind != "radial":
        assert network.min_dim(net._with(0 * net._first), X, 0.3) == 1
        assert network.min_dim(net, 0 * X, 0.3) == 1


def test_outputs_that_overflow_half_precision_are_refused():
    half = np.float16
    net = network.SigmoidNet.from_weights(half([[2]]), half([6e4]), activation="relu")
    with pytest.raises(ValueError, match="float16 may overflow in the outputs"):
        network.error_bound(net, half([[1]]), 100)
