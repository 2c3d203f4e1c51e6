"""The whole path: take a number as a user reads it, draw, measure in float32, count failures."""

import itertools
import json
import math
import re
from fractions import Fraction
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import pdist

import jlrp
from jlrp import bounds, network, sweep
from jlrp.bounds import inequalities
from jlrp.bounds._numerics import ROUNDING, round_up, success
from jlrp.network import _activations

KEYS = jax.random.split(jax.random.key(0), 40)


def assert_rare(failed, delta):
    """So many failures would be seen once in 100,000 times at a rate of delta."""
    assert np.sum(failed) <= stats.binom.isf(1e-5, len(failed), delta)


def distortions(X, family, k, scale=1.0):
    def images(key):
        return jlrp.project(jlrp.draw(key, family, d=X.shape[1], k=k, scale=scale), X)

    true = pdist(X.astype(float), "sqeuclidean")
    Ys = np.asarray(jax.jit(jax.vmap(images))(KEYS), float)
    return np.array([np.abs(pdist(Y, "sqeuclidean") / true - 1).max() for Y in Ys])


def errors(net, X, family, k, keys=KEYS):
    maps = (jlrp.draw(key, family, d=net.d, k=k) for key in keys)
    outputs = [np.asarray(network.compress(net, S)(X), float) for S in maps]
    return np.abs(outputs - np.asarray(net(X), float)).reshape(len(keys), -1).max(axis=1)


@pytest.mark.quick_cases()
@pytest.mark.parametrize(("d", "eps", "dropped"), [(100, 0.1, 1), (100, 0.13, 3), (60, 0.3, 9)])
def test_a_printed_scale_keeps_its_promise_near_d(jlrp_command, rng, d, eps, dropped):
    line = f"dim --n 100 --eps {eps} --d {d}"
    row = re.search(r"orthogonal +best, scale=(\S+) .* (\d+) *\n", jlrp_command(line).out)
    scale, k = float(row[1]), int(row[2])
    assert 0 < d - k <= dropped + 2
    assert json.loads(jlrp_command(f"{line} --json").out)["rows"][1]["k"] == k
    assert 4950 * bounds.exact_norm_tail(k, eps, family="orthogonal", d=d, scale=scale) <= 0.05
    X = rng.standard_normal((100, d), np.float32)
    assert_rare(distortions(X, "orthogonal", k, scale) > eps, 0.05)


@settings(max_examples=12)
@given(
    st.sampled_from([("orthogonal", True), ("orthogonal", False), ("gaussian", True)]),
    st.integers(2, 60),
    st.integers(20, 120),
    st.floats(0.05, 0.6),
)
def test_a_guarantee_holds_in_float32(law, n, d, eps):
    found = bounds.guarantee(n, eps, family=law[0], d=d, rescale=law[1])
    X = np.random.default_rng(n).standard_normal((n, d), np.float32)
    assert_rare(distortions(X, law[0], found.k, found.scale) > eps, 1 - found.probability)


@settings(max_examples=200)
@given(st.integers(2, 10**6), st.integers(2, 3000), st.floats(0.001, 0.9), st.floats(-2e-6, 2e-6))
def test_no_rescaled_k_sits_on_a_cliff(n, d, eps, nudge):
    found = bounds.guarantee(n, eps, family="orthogonal", d=d, rescale=True)
    scale = float(np.float32(found.scale)) * math.sqrt(1 + nudge)
    tail = bounds.exact_norm_tail(found.k, eps, family="orthogonal", d=d, scale=scale)
    assert n * (n - 1) / 2 * tail <= 0.05 * 1.001


def test_an_isometry_is_promised_only_what_float32_keeps(rng):
    X, eps = (
        rng.standard_normal((50, 64), np.float32),
        jlrp.min_eps(50, 64, family="orthogonal", d=64),
    )
    assert eps / 100 < distortions(X, "orthogonal", 64).max() <= eps
    with pytest.raises(ValueError, match="float32"):
        jlrp.min_dim(50, 1e-7, family="orthogonal", d=64)


@given(st.floats(1e-300, 0.999), st.floats(1e-30, 1e30))
def test_numbers_are_rounded_against_us(delta, bound):
    p = bounds.guarantee(10, 0.5, delta, method="chernoff").probability
    assert delta * (1 - 1e-10) <= 1 - Fraction(p) <= delta + 3e-16
    first, _, second = success(delta).partition(" - ")
    assert 1 - Fraction(first) + Fraction(second or 0) == Fraction(repr(delta))
    assert bound <= float(f"{round_up(bound):g}") < 1.0101 * bound


def test_printed_inputs_and_limits_keep_their_digits(jlrp_command, key, rng):
    text = jlrp_command("dim --n 10 --eps 0.12345649 --delta 1.0000004e-9").out
    assert "eps = 0.12345649" in text
    assert "1 - 1.0000004e-09" in text
    assert bounds.guarantee(10, 0.5, 1e-20).probability < 1
    with pytest.raises(jlrp.CertificationError) as caught:
        jlrp.certify(key, rng.standard_normal((30, 4)), 0.05, draws=2)
    assert float(re.search(r"found is (\S+),", str(caught.value))[1]) > caught.value.best_eps


def test_end_points():
    found = bounds.chi_square_tail(2, 1.0, side="lower", method="quadratic")
    assert 0.25 < found == pytest.approx(math.exp(-0.5))  # signs send (1, 1) to 0 that often
    assert bounds.chi_square_tail(2, 1.0, side="lower") == 0
    for gap in (1e-9, 8e-8):
        assert bounds.chi_square_tail(40, 1 - gap, side="lower", log=True) > stats.chi2.logcdf(
            40 * gap, 40
        )
    assert inequalities.cantelli(1e30, variance=1.0) > 0


@given(st.floats(0.01, 100), st.floats(0.01, 100))
def test_a_bound_that_is_attained_is_rounded_up(t, variance):
    attained = Fraction(variance) / (Fraction(variance) + Fraction(t) ** 2)
    assert attained <= float(inequalities.cantelli(t, variance=variance)) <= attained * 1.00001


NET = network.SigmoidNet.from_weights([[0.1], [0.1]], [10.0, 10.0])


@pytest.mark.parametrize(
    "call",
    [
        lambda x: jlrp.certify(KEYS[0], np.eye(3), x),
        lambda x: jlrp.draw(KEYS[0], "very_sparse", d=3, k=2, density=x),
        lambda x: jlrp.draw(KEYS[0], "gaussian", d=3, k=2, scale=x),
        lambda x: bounds.subgaussian.scaled(x, 2),
        lambda x: bounds.clopper_pearson(1, 10, confidence=x),
        lambda x: network.min_dim(NET, [[1.0]], x),
        lambda x: network.error_bound(NET, [[1.0]], 10, x),
        lambda x: network.failure_probability(NET, [[1.0]], 10, x),
        lambda x: network.predicted_dim(NET, [[1.0]], x),
        lambda x: sweep.failure_rate(KEYS[0], NET, [[1.0]], x, k=2),
    ],
)
def test_an_array_is_refused_where_a_number_is_due(call):
    with pytest.raises(ValueError, match="must be one number"):
        call(np.array([0.1, 0.2]))


def test_bounds_say_that_they_assume_scale_1():
    eps, scale = 0.1, jlrp.best_scale(3303, 0.5)
    low, high = (np.arctanh(np.tanh(0.1) + e) / 0.1 / scale**2 for e in (-eps / 20, eps / 20))
    truth = stats.chi2.cdf(3303 * low, 3303) + stats.chi2.sf(3303 * high, 3303)
    assert network.failure_probability(NET, [[1.0]], 3310, eps) <= 0.05
    assert truth == pytest.approx(0.959, abs=1e-3)
    for bound in (network.min_dim, network.failure_probability, network.error_bound, jlrp.min_eps):
        assert "scale 1" in bound.__doc__
    assert "scale" in bounds.guarantee(10, 0.5).assumes


def test_a_straight_through_gradient_does_not_fool_the_bound():
    true = network.SigmoidNet.from_weights([[0.1], [0.1]], [10.0, -10.0], b=[0.0, 5.0])
    constants = true.activation.lipschitz, true.activation.curvature, true.activation.span
    f = network.Activation(
        "straight", lambda z: z + jax.lax.stop_gradient(jnp.tanh(z) - z), *constants
    )
    net = network.SigmoidNet.from_weights(true.w[...], true.v[...], b=true.b[...], activation=f)
    assert network.min_dim(net, [[1.0]], 0.1) == network.min_dim(true, [[1.0]], 0.1)
    assert network.min_dim(net, [[1.0]], 0.1) == pytest.approx(870, abs=1)


@pytest.mark.slow
@pytest.mark.parametrize("gamma", [1e4, 1e7])
def test_narrow_radial_units_do_not_cancel(key, rng, gamma):
    w = rng.standard_normal((10, 100), np.float32)
    net = network.RadialNet(w, np.ones(10), gamma=gamma)
    np.testing.assert_array_equal(net(w), 1)
    X = w + np.float32(0.1 / math.sqrt(gamma)) * rng.standard_normal(w.shape, np.float32)
    found = sweep.network_errors(key, net, X, ks=[50, 10**6], trials=2)
    S = jlrp.draw(jax.random.fold_in(key, 0), "gaussian", d=100, k=50)
    moved, true = (
        (X.astype(float) - w) @ np.asarray(jlrp.to_matrix(S), float).T,
        X.astype(float) - w,
    )
    units = [np.exp(-gamma * np.sum(rows**2, axis=1)) for rows in (moved, true)]
    assert found[0, 0] == pytest.approx(np.abs(units[0] - units[1]).max(), abs=1e-6 * gamma**0.5)
    assert found[0, 1] < 0.01


def test_radial_centres_far_from_the_origin(key, rng, tmp_path):
    w, X = (1e6 + rng.standard_normal((n, 3)).astype(np.float32) for n in (5, 20))
    net = network.RadialNet(w, np.ones(5), gamma=0.5)
    assert network.failure_probability(net, X, 3, 0.02, family="orthogonal") == 0
    assert (
        errors(net, X, "orthogonal", 3).max()
        < network.error_bound(net, X, 3, family="orthogonal")
        < 1e-4
    )
    small = network.compress(net, jlrp.draw(key, "orthogonal", d=3, k=3))
    jlrp.save(
        tmp_path / "net",
        network.train(key, small, X, np.asarray(net(X)), steps=1, learning_rate=1e-9),
    )
    np.testing.assert_allclose(jlrp.load(tmp_path / "net")(X), net(X), atol=1e-4)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision_weights(rng, dtype):
    w, v, X = (rng.standard_normal(shape, np.float32) for shape in ((8, 16), 8, (30, 16)))
    net = network.SigmoidNet.from_weights((w / 4).astype(dtype), v.astype(dtype))
    assert network.failure_probability(net, X, 16, 0.005, family="orthogonal") == 0
    assert errors(net, X, "orthogonal", 16).max() < 1e-4
    with pytest.raises(ValueError, match="rounding alone"):  # the output is half precision too
        network.min_dim(net, X.astype(dtype), 0.001)


@settings(max_examples=16)
@given(
    st.sampled_from(["sigmoid", "radial"]),
    st.sampled_from([("orthogonal", 6), ("gaussian", 400)]),
    st.sampled_from([jnp.float32, jnp.bfloat16]),
    st.sampled_from([0.0, 30.0, 1e4]),
    st.sampled_from([0.5, 1e4]),
)
def test_a_networks_printed_eps_holds_in_its_own_precision(kind, law, dtype, offset, gamma):
    rng = np.random.default_rng(1)
    w, v = rng.standard_normal((4, 6)), rng.standard_normal(4).astype(dtype)
    if kind == "radial":  # two clusters, so that no origin can serve both
        w += offset * np.array([[1], [1], [-1], [-1]])
        X = np.tile(w, (3, 1)) + rng.standard_normal((12, 6)) / math.sqrt(6 * gamma)
        net = network.RadialNet(w.astype(dtype), v, offset, gamma=gamma)
    else:
        X, w = offset + rng.standard_normal((12, 6)), (w / 3).astype(dtype)
        net = network.SigmoidNet.from_weights(w, v, b=-offset * w.astype(float).sum(axis=1))
    X = X.astype(dtype)
    eps = round_up(network.error_bound(net, X, law[1], family=law[0]))
    assert_rare(errors(net, X, *law) > eps, 0.05 * (law[0] == "gaussian"))


@pytest.mark.quick_cases()
@pytest.mark.parametrize(("points", "units"), [(1, 3), (3, 1)])
def test_a_proved_k_of_millions_holds_for_one_point_or_one_unit(points, units):
    net = network.SigmoidNet.from_weights(np.full((units, 1), 0.3), np.full(units, 1 / units))
    X = np.ones((points, 1), np.float32)
    k = network.min_dim(net, X, 6e-4)
    assert k > 10**6
    assert_rare(errors(net, X, "gaussian", k, KEYS[:10]) > 6e-4, 0.05)


@pytest.mark.parametrize("d", [1500, 3 * 10**6])
def test_long_sums_over_d_keep_their_digits(d):
    net = network.SigmoidNet.from_weights(np.full((2, d), 0.7 / d), [1.0, 1.0], activation="relu")
    x = np.full((1, d), 0.9, np.float32)
    assert float(net(x)[0]) == pytest.approx(1.26, rel=3e-5)
    assert abs(float(net(x)[0]) - 1.26) < network.error_bound(net, x, d, family="orthogonal")
    radial = network.RadialNet(np.zeros((1, d)), [1.0], gamma=1 / d)
    assert float(radial(x)[0]) == pytest.approx(math.exp(-0.81), rel=3e-5)


@pytest.mark.slow
def test_long_sums_have_the_right_derivatives():
    rng = np.random.default_rng(0)
    w = rng.standard_normal((2, 5000)) / 70
    X = rng.standard_normal((3, 5000)).astype(np.float32)
    net = network.SigmoidNet.from_weights(w, [1.0, 1.0])
    slopes = 1 / np.cosh(X @ w.T) ** 2
    np.testing.assert_allclose(jax.grad(lambda X: net(X).sum())(X), slopes @ w, atol=1e-6)
    np.testing.assert_allclose(
        jax.grad(lambda net: net(X).sum())(net).w[...], slopes.T @ X, atol=1e-4
    )


CANCELLING = network.Activation("cancelling", lambda z: jnp.log(1 + jnp.exp(z)), 1.0, 0.25)


@pytest.mark.quick_cases("softplus")
@pytest.mark.parametrize(
    "activation", [*_activations.BUILT_IN, CANCELLING], ids=lambda f: getattr(f, "name", f)
)
def test_each_activations_own_rounding_is_set_aside(activation):
    """A large output weight magnifies it, where the unit is flat or its terms cancel."""
    X, k = [[1.0]], 20_000
    maps = [jlrp.draw(key, "gaussian", d=1, k=k) for key in KEYS]
    for bias in (-12.0, -4.5, 5.0):
        net = network.SigmoidNet.from_weights([[0.003]], [3e4], b=[bias], activation=activation)
        eps = round_up(network.error_bound(net, X, k))
        moved = np.array([network.compress(net, S)(X) for S in maps], float) - np.asarray(net(X))
        assert_rare(np.abs(moved) > eps, 0.05)


def test_an_eps_below_an_activations_noise_is_refused():
    net = network.SigmoidNet.from_weights([[0.02]], [2e4], b=[-4.2], activation="gelu")
    with pytest.raises(ValueError, match="rounding alone"):
        network.min_dim(net, [[1.0]], 2e-3)


@pytest.mark.parametrize("delta", [5.3e-4, 6.1e-4, 0.05])
def test_countsketch_allows_for_its_uneven_rows(delta):
    """Two equal coordinates err by 1 if they collide; a flat vector attains the variance."""
    eps = 0.002

    def failure(k):
        counts = {2**32 // k + 1: 2**32 % k, 2**32 // k: k - 2**32 % k}
        return (
            2
            * sum(rows * Fraction(count, 2**32) ** 2 for count, rows in counts.items())
            / Fraction(eps) ** 2
        )

    k = jlrp.min_dim(2, eps, delta, family="countsketch")
    assert failure(k) <= delta < failure(k - 1)
    assert jlrp.min_eps(2, k, delta, family="countsketch") == pytest.approx(eps, rel=1e-6)


@pytest.mark.parametrize("family", ["srht", "srht2"])
def test_no_hadamard_map_is_promised_less_than_rounding(family):
    assert jlrp.min_eps(2, 2**28 - 3, family=family, d=2**28) > ROUNDING


@pytest.mark.slow
def test_the_manuals_ranges_of_proved_ks():
    page = (Path(__file__).parents[2] / "docs/families.md").read_text(encoding="utf-8")
    ranges = re.findall(r"^\| `(\w+)` .*\| ([\d.]+) to ([\d.]+) \|$", page, re.M)
    assert len(ranges) == 6
    for family, low, high in ranges:
        cases = itertools.product([10**3, 10**6], [0.1, 0.3], [2**20, 2**24])
        found = [jlrp.min_dim(n, e, family=family, d=d) / jlrp.min_dim(n, e) for n, e, d in cases]
        assert float(low) <= min(found) < 1.02 * float(low), family
        assert float(high) / 1.02 < max(found) <= float(high), family
