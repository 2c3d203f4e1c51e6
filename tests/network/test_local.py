"""The local bound, from both sides."""

import functools
import tracemalloc

import jax
import numpy as np
import pytest
from flax import nnx
from scipy import stats

import jlrp
from jlrp import network, sweep
from jlrp.network._activations import BUILT_IN, leaky
from jlrp.network._bounds.curvature import bends

LEAKY = functools.partial(jax.nn.leaky_relu, negative_slope=0.3)


def deep(activation, *widths):
    rngs = nnx.Rngs(0)
    layers = []
    for shape in zip(widths, widths[1:], strict=False):
        layers += [nnx.Linear(*shape, rngs=rngs), activation]
    return network.DeepNet(*layers[:-1])


@pytest.mark.parametrize("f", [*BUILT_IN.values(), leaky(-0.5), leaky(3.0)], ids=lambda f: f.name)
def test_no_activation_leaves_its_tangent_by_more_than_its_gaps(rng, f):
    z = np.concatenate([rng.normal(0, 3, 3000), [0.0, 1, -1, 6]])
    down, up = np.exp(rng.uniform(-5, 1.5, (2, len(z))))
    found = bends(f, z)
    below, above = found.gaps(down, up)
    moves = np.linspace(-down, up, 101)
    gaps = f._values(z + moves) - f._values(z) - found.slopes * moves
    assert np.all((-below - 1e-12 <= gaps) & (gaps <= above + 1e-12))
    assert np.max(np.abs(gaps).max(axis=0) / (np.maximum(below, above) + 1e-9)) > 0.9


@pytest.mark.quick_cases()
@pytest.mark.parametrize(
    ("activation", "widths", "most"),
    [
        (jax.nn.relu, (24, 24, 1), 2.0),
        (jax.nn.relu, (24, 24, 24, 3), 3.0),
        (LEAKY, (24, 24, 1), 2.0),
        (jax.nn.tanh, (24, 24, 1), 1.5),
    ],
)
def test_the_proved_k_holds_and_is_close(key, rng, activation, widths, most):
    net = deep(activation, 40, *widths)
    X = rng.standard_normal((30, 40), np.float32)
    k = network.min_dim(net, X, 0.002)
    errors = np.asarray(sweep.network_errors(key, net, X, ks=[k, round(k / most)], trials=1500))
    at_k, below = np.sum(errors > 0.002, axis=0)
    assert at_k <= stats.binom.isf(1e-5, 1500, 0.05) < below


@pytest.mark.parametrize("family", ["gaussian", "rademacher"])
def test_units_at_their_kinks_are_paid_for(key, rng, family):
    """Every unit is at 0, so the gradient says that nothing moves, and all the error is carried."""
    w = np.column_stack([np.zeros(30), rng.standard_normal((30, 7))])
    net = network.SigmoidNet.from_weights(w, np.ones(30), activation="relu")
    x = np.eye(1, 8)
    bound = network.error_bound(net, x, 400, family=family)
    errors = np.asarray(sweep.network_errors(key, net, x, ks=[400], trials=1000, family=family))
    assert bound / 8 < np.quantile(errors, 0.95) < bound


@pytest.mark.slow
def test_wide_layers_need_little_memory(rng):
    net = deep(jax.nn.relu, 16, 1024, 1024, 1024, 1)
    X = rng.standard_normal((12, 16), np.float32)
    tracemalloc.start()
    bound = network.failure_probability(net, X, 10**6, 0.1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12 * 8 * 1024**2  # less than one Jacobian for each point
    assert bound < 0.05 < network.failure_probability(net, X, 10**6, 0.1, method="lipschitz")


def test_any_slope_of_leaky_relu_is_saved(tmp_path):
    net = deep(LEAKY, 3, 4, 2)
    jlrp.save(tmp_path / "net", net)
    np.testing.assert_array_equal(jlrp.load(tmp_path / "net")(np.eye(3)), net(np.eye(3)))


def test_the_union_over_the_units_is_paid_for(rng):
    """Any of 300 dead units may wake. No gradient shows it, so only the union covers it."""
    units, gap, v, eps, trials = 300, 0.2, 100.0, 0.1, 20_000
    w, x = np.eye(units, units + 1, 1), np.eye(1, units + 1)
    net = network.SigmoidNet.from_weights(
        w, np.full(units, v), b=np.full(units, -gap), activation="relu"
    )

    def failures(k):  # given Sx, the products Swᵢ·Sx are independent normals
        spread = np.sqrt(rng.chisquare(k, (trials, 1))) / k
        woken = np.maximum(spread * rng.standard_normal((trials, units)) - gap, 0)
        return np.sum(v * woken.sum(axis=1) > eps)

    k = network.min_dim(net, x, eps)
    assert failures(k) <= stats.binom.isf(1e-5, trials, 0.05) < failures(k // 3)
    for other in (k // 2, k, 2 * k):  # one unit that passes its kink by eps/v is enough
        spread = np.sqrt(stats.chi2.ppf(np.linspace(0, 1, 1000, endpoint=False)[1:], other)) / other
        logs = units * stats.norm.logcdf((gap + eps / v) / spread)
        assert network.failure_probability(net, x, other, eps) > -np.expm1(logs).sum() / 1000
