import math

import jax
import numpy as np
import pytest
from flax import nnx
from helpers import Z, assert_rate
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from jlrp import bounds, data, network, sweep
from jlrp.network._bounds import failure

PROVED = ("best", "second_order", "lipschitz")
ONE = [[1.0]]


def equal_units(hidden, v, w, **options):
    return network.SigmoidNet.from_weights(np.full((hidden, 1), w), np.full(hidden, v), **options)


def exact_failure(hidden, v, w, k, eps):
    """P(M·v·|tanh(w·χ²ₖ/k) − tanh w| > eps)."""
    low, high = (np.tanh(w) + sign * eps / (hidden * v) for sign in (-1, 1))
    upper = stats.chi2.sf(k * np.arctanh(high) / w, k) if high < 1 else 0
    return upper + (stats.chi2.cdf(k * np.arctanh(low) / w, k) if low > 0 else 0)


def paper_dim(*arguments):
    with pytest.warns(network.NotAGuarantee, match="no guarantee"):
        return network.min_dim(*arguments, method="paper")


@pytest.mark.parametrize(
    ("shape", "eps", "delta", "paper", "rate", "lipschitz", "true"),
    [
        ((2, 10, 0.1), 0.5, 0.05, 106, 0.0643558, 275, 120),
        ((10, 10, 0.1), 0.5, 0.05, 144, 0.668402, 6099, 3012),
        ((100, 1, 1.0), 0.5, 0.05, 200, 0.905304, 592_188, 54_203),
    ],
)
def test_theorem_1_fails_and_ours_hold(key, shape, eps, delta, paper, rate, lipschitz, true):
    net = equal_units(*shape)
    assert paper_dim(net, ONE, eps, delta) == paper
    assert exact_failure(*shape, paper, eps) == pytest.approx(rate, rel=1e-5)
    assert_rate(sweep.network_errors(key, net, ONE, ks=[paper], trials=8000) > eps, rate)
    ks = {method: network.min_dim(net, ONE, eps, delta, method=method) for method in PROVED}
    assert ks["lipschitz"] == lipschitz
    assert true <= ks["best"] <= min(*ks.values(), 1.25 * true)


@pytest.mark.slow
def test_theorem_1_fails_in_its_other_ways(key, rng):
    assert exact_failure(2, 10, 0.1, paper_dim(equal_units(2, 10, 0.1), ONE, 0.1, 1e-6), 0.1) > 3e-3
    single = equal_units(1, 5, 0.1)  # eps/R = 1.6, so the printed k is negative
    with pytest.raises(ValueError, match="eps < 1.5·R"):
        paper_dim(single, ONE, 0.8)
    assert exact_failure(1, 5, 0.1, 1, 0.8) > 0.1
    assert exact_failure(1, 5, 0.1, network.min_dim(single, ONE, 0.8), 0.8) <= 0.05
    w = rng.standard_normal((101, 300))
    w /= np.linalg.norm(w, axis=1, keepdims=True)
    net, x = network.SigmoidNet.from_weights(w[1:], rng.choice([-1, 1], 100)), w[:1]
    assert sweep.failure_rate(key, net, x, 0.5, k=paper_dim(net, x, 0.5)).low > 0.2
    assert sweep.failure_rate(key, net, x, 0.5, k=network.min_dim(net, x, 0.5)).low <= 0.05


@pytest.mark.slow
@settings(max_examples=150)
@given(st.floats(0.1, 30), st.floats(0.01, 3), st.integers(1, 10**5), st.floats(0.01, 2))
def test_bounds_exceed_the_exact_failure(v, w, k, eps):
    v, w = float(np.float32(v)), float(np.float32(w))
    net, exact = equal_units(3, v, w), exact_failure(3, v, w, k, eps)
    found = [network.failure_probability(net, ONE, k, eps, method=method) for method in PROVED]
    assert exact * (1 - 1e-9) <= found[0] <= min(found[1:]) * (1 + 1e-9)


@settings(max_examples=200)
@given(st.integers(1, 10**6), st.floats(1e-3, 3), st.floats(-1, 1))
def test_the_sharpened_tails_hold_and_are_sharp(k, t, r):
    exact, t, r = bounds.exact_inner_product_tail(k, t, r, log=True), np.array([t]), np.array([r])
    found = failure._one_product(k, t, r, "gaussian")[0]
    assert exact <= found + 1e-9 * abs(found)
    assert exact <= failure._convex_order(k, t)[0] * (1 - 1e-9) or exact < -1000
    if k > 100 and exact < -5:
        assert found <= exact + 0.3 - 1e-6 * exact


def test_a_lipschitz_constant_alone_gives_the_convex_order_bound():
    clip = network.Activation("clip", lambda z: z.clip(-1, 1), lipschitz=1)
    net = equal_units(2, 10, 0.1, activation=clip)
    assert 177 <= network.min_dim(net, ONE, 0.5) <= 178
    with pytest.raises(ValueError, match="curvature"):
        network.min_dim(net, ONE, 0.5, method="second_order")


def test_second_order_is_the_stated_formula(rng):
    w, v, x = rng.standard_normal((6, 4)), rng.standard_normal(6), rng.standard_normal(4)
    G, k, eps = (v / np.cosh(w @ x) ** 2) @ w, 40_000, 0.5
    B = 2 / 3**1.5 * (x @ x) * np.abs(v) @ np.sum(w * w, axis=1)
    first = np.linspace(0, eps, 4001)[1:-1]
    t = first / np.linalg.norm(G) / np.linalg.norm(x), np.sqrt((eps - first) / B)
    linear, rest = (2 * np.exp(-k * (t - np.log1p(t)) / 2) for t in t)
    net = network.SigmoidNet.from_weights(w, v)
    found = network.failure_probability(net, [x], k, eps, method="second_order")
    assert 0.999 <= found / np.min(linear + 6 * rest) < 1.3


SOFTSIGN = network.Activation("softsign", jax.nn.soft_sign, lipschitz=1, curvature=2, span=2)


@pytest.mark.quick_cases()
@pytest.mark.parametrize(
    ("family", "activation"),
    [("gaussian", "tanh"), ("gaussian", SOFTSIGN), ("rademacher", "bipolar_logistic")],
)
def test_random_networks_fail_rarely_at_the_proved_k(key, rng, family, activation):
    w, v, b = rng.standard_normal((6, 8)) / 3, rng.standard_normal((6, 3)), rng.standard_normal(6)
    net = network.SigmoidNet.from_weights(w, v, b=b, activation=activation)
    X = np.vstack([rng.standard_normal((9, 8)) / 3, np.zeros(8)])
    ks = [network.min_dim(net, X, 0.3, 0.2, method=m, family=family) for m in PROVED]
    errors = sweep.network_errors(key, net, X, ks=[ks[0] // 10, *ks], trials=500, family=family)
    rates = np.mean(errors > 0.3, axis=0)
    assert rates[0] > 0.2
    assert np.all(rates[1:] <= 0.2 + Z * math.sqrt(0.16 / 500))
    for method, k in zip(PROVED, ks, strict=True):
        how = {"method": method, "family": family}
        assert network.failure_probability(net, X, k, 0.3, **how) <= 0.2
        assert network.failure_probability(net, X, k - 1, 0.3, **how) > 0.2
        assert network.error_bound(net, X, k, 0.2, **how) == pytest.approx(0.3, rel=5e-3)


def test_orthogonal_maps_inherit_the_bound(key, rng):
    net = network.SigmoidNet(200, 4, rngs=nnx.Rngs(0))
    X = rng.standard_normal((3, 200)) / 15
    k = network.min_dim(net, X, 0.5, family="orthogonal")
    assert k < 200 == network.min_dim(net, X, 1e-3, family="orthogonal")
    assert sweep.failure_rate(key, net, X, 0.5, k=k, family="orthogonal", trials=100).low <= 0.05


def test_the_radial_bound_holds_and_is_close_for_one_unit(key, rng):
    single = network.RadialNet([[0.0]], [1.0], gamma=1.0)
    k, ks = network.min_dim(single, ONE, 0.05), np.arange(1, 5000)
    low, high = -np.log(np.exp(-1) + 0.05), -np.log(np.exp(-1) - 0.05)
    exact = stats.chi2.cdf(ks * low, ks) + stats.chi2.sf(ks * high, ks)
    assert 1 <= k / ks[exact <= 0.05][0] < 2.5
    X = rng.standard_normal((20, 6))
    net = network.RadialNet(X[:5], rng.standard_normal((5, 2)), gamma=rng.uniform(0.05, 2, 5))
    assert sweep.failure_rate(key, net, X, 0.1, k=network.min_dim(net, X, 0.1)).low <= 0.05


def test_a_network_that_cannot_change_needs_nothing():
    for net, X in [(equal_units(2, 0.0, 1.0), ONE), (equal_units(2, 1.0, 1.0), [[0.0]])]:
        assert [network.min_dim(net, X, 0.1, method=method) for method in PROVED] == [1, 1, 1]
        assert network.predicted_dim(net, X, 0.1) == 1


def test_refusals():
    net = equal_units(2, 1.0, 1.0)
    for arguments, message in [
        ({"eps": 0}, "eps must lie"),
        ({"delta": 1}, "delta must lie"),
        ({"X": [[np.nan]]}, "NaN"),
        ({"X": [[1, 2]]}, r"shape \(n, 1\)"),
        ({"family": "srht"}, "no network bound"),
        ({"method": "magic"}, "unknown method"),
    ]:
        with pytest.raises(ValueError, match=message):
            network.min_dim(**{"net": net, "X": ONE, "eps": 0.1} | arguments)
    for constants in ({"lipschitz": 0.9}, {"lipschitz": 1, "curvature": 0.5}):
        with pytest.raises(ValueError, match="mine needs"):
            equal_units(
                1, 1.0, 1.0, activation=network.Activation("mine", jax.nn.tanh, **constants)
            )


@pytest.fixture(scope="module")
def digits():
    task = data.split(data.mnist(), task="parity")
    net = network.SigmoidNet(784, 32, rngs=nnx.Rngs(0))
    return network.train(jax.random.key(1), net, *task.train), task


@pytest.mark.slow
def test_on_digits_best_is_tight_and_the_prediction_is_right(key, digits):
    net, X = digits[0], digits[1].test[0]
    report = sweep.report(key, net, X, 0.25)
    assert 0.9 * report.measured < report.best < 1.5 * report.measured
    assert report.best < report.second_order < report.lipschitz
    assert report.break_even == 30
    assert report.work(30) < 1 < report.work(31)
    assert f"{report.paper:,}" in next(r for r in str(report).split("\n") if "no guarantee" in r)
    errors = sweep.network_errors(key, net, X, ks=[report.predicted, report.best], trials=400)
    assert np.quantile(errors[:, 0], 0.95) == pytest.approx(0.25, rel=0.15)
    assert bounds.clopper_pearson(np.sum(errors[:, 1] > 0.25), 400).low <= 0.05


@pytest.mark.parametrize("method", ["least_squares", "trained"])
@pytest.mark.slow
def test_on_digits_refitting_keeps_the_accuracy(key, digits, method):
    net, task = digits
    full = network.score(net(task.test[0]), task.test[1])
    found = sweep.scores(key, net, task.train, task.test, ks=[100], trials=16, method=method)
    assert full > 0.94
    assert found.mean() > full - 0.03


@pytest.mark.slow
def test_a_prediction_stays_within_what_is_proved(key, rng):
    w, v = 3 * rng.standard_normal((4, 30)), rng.standard_normal((4, 2)) * [1, 20]
    net, X = network.SigmoidNet.from_weights(w, v), rng.standard_normal((40, 30))
    ks = [1, 30, 1000, 10**5, 10**7]
    predicted = [network.predicted_error(net, X, k) for k in ks]
    assert all(p <= network.error_bound(net, X, k) for p, k in zip(predicted, ks, strict=True))
    whole = 2 * np.abs(v[:, 1]).sum()
    assert predicted[0] == pytest.approx(whole, rel=1e-6)
    measured = np.quantile(sweep.network_errors(key, net, X, ks=ks, trials=400), 0.95, axis=0)
    np.testing.assert_allclose(measured[[0, -1]], np.array(predicted)[[0, -1]], rtol=0.15)
    assert network.predicted_dim(net, X, 1.01 * whole) == 1 == network.min_dim(net, X, 1.01 * whole)
    assert network.predicted_dim(net, X, predicted[3]) == pytest.approx(ks[3], abs=1)
