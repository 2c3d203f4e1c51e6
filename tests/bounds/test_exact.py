import mpmath as mp
import numpy as np
import oracles
import pytest
from helpers import assert_rate
from scipy import stats

import jlrp
from jlrp import bounds
from jlrp.bounds._exact import log_mean_excess


@pytest.mark.quick_cases()
@pytest.mark.parametrize(
    ("k", "eps", "d"),
    [
        (1, 0.01, None),
        (1, 0.999, None),
        (3, 30.0, None),
        (41, 0.3, None),
        (10**4, 0.9, None),
        (10**8, 3e-3, None),
        (10**12, 1e-5, None),
        (1, 0.5, 2),
        (2, 0.2, 10**12),
        (99, 0.005, 100),
        (1500, 0.1, 1536),
        (10**8, 1e-4, 10**8 + 10**6),
    ],
)
def test_norm_laws(k, eps, d):
    family = "orthogonal" if d else "gaussian"
    found = bounds.exact_norm_tail(k, eps, family=family, d=d, log=True)
    assert found == pytest.approx(float(mp.log(oracles.norm_tail(k, eps, d))), abs=1e-8)


def test_a_scale_can_move_the_window_off_the_mean():
    expected = 1 - np.diff(stats.chi2.cdf([7 * 0.9 / 4, 7 * 1.1 / 4], 7))[0]
    assert bounds.exact_norm_tail(7, 0.1, scale=2) == pytest.approx(expected, rel=1e-10)
    isometry = bounds.exact_norm_tail([5, 5, 9], 0.1, family="orthogonal", d=5, scale=[1, 2, 1])
    assert isometry.tolist() == [0, 1, 0]


@pytest.mark.parametrize(
    ("k", "eps", "r"), [(1, 1.0, 0), (2, 0.3, -0.9), (7, 0.5, 0.999), (60, 0.4, 0.5), (3, 2, -0.5)]
)
def test_inner_product_law(k, eps, r):
    found = bounds.exact_inner_product_tail(k, eps, r, side="upper")
    assert found == pytest.approx(float(oracles.inner_upper_tail(k, eps, r)), rel=1e-7, abs=0)


@pytest.mark.parametrize(("k", "eps"), [(1, 0.5), (500, 0.3), (10**8, 1e-3)])
def test_inner_product_law_tends_to_the_norm_law(k, eps):
    found = bounds.exact_inner_product_tail(k, eps, [1, 1 - 1e-10, -1 + 1e-10, -1])
    assert found == pytest.approx(bounds.exact_norm_tail(k, eps), rel=1e-6, abs=0)


def test_inner_product_law_is_normal_at_large_k():
    expected = 2 * stats.norm.sf(5)
    assert bounds.exact_inner_product_tail(10**8, 5e-4, 0) == pytest.approx(expected, rel=1e-4)


def test_inner_product_law_by_simulation(rng):
    a, b = rng.standard_normal((2, 200_000, 5))
    errors = np.mean(a * (0.6 * a + 0.8 * b), axis=1) - 0.6
    assert_rate(np.abs(errors) > 0.7, bounds.exact_inner_product_tail(5, 0.7, 0.6))


@pytest.mark.parametrize(("k", "a"), [(1, 0.0), (4, 1.6), (200, 0.2), (5000, 0.05)])
def test_mean_excess(k, a):
    sf, cdf = stats.chi2.sf, stats.chi2.cdf
    upper = sf(k * (1 + a), k + 2) - (1 + a) * sf(k * (1 + a), k)
    lower = (1 - a) * cdf(k * (1 - a), k) - cdf(k * (1 - a), k + 2)
    assert np.exp(log_mean_excess(k, np.array([a]))) == pytest.approx(upper + lower, rel=1e-8)


@pytest.mark.quick_cases()
@pytest.mark.parametrize("rescale", [False, True])
@pytest.mark.parametrize(
    ("n", "eps", "delta", "d"),
    [
        (10**12, 2e-3, 1e-6, None),
        (10**12, 0.2, 0.3, 5000),
        (3, 0.9, 0.5, None),
        (50, 0.05, 0.1, 300),
    ],
)
def test_best_is_the_least_k(n, eps, delta, d, rescale):
    law = {"family": "orthogonal" if d else "gaussian", "d": d}
    k = jlrp.min_dim(n, eps, delta, rescale=rescale, **law)

    def failure(k):
        scale = jlrp.best_scale(k, eps, **law) if rescale else 1
        return n * (n - 1) // 2 * oracles.norm_tail(k, eps, d, scale)

    assert failure(k) <= delta < failure(k - 1)


def test_best_scale_attains_skorskis_value():
    law = {"family": "orthogonal", "d": 200}
    scale = jlrp.best_scale(100, 0.1, **law)
    assert bounds.exact_norm_tail(100, 0.1, scale=scale, **law) == pytest.approx(0.31486850773774)


@pytest.mark.parametrize(("k", "d"), [(30, None), (30, 60), (58, 60), (59, 60)])
def test_best_scale_is_a_minimum(k, d):
    law = {"family": "orthogonal" if d else "gaussian", "d": d}
    scales = jlrp.best_scale(k, 0.1, **law) * np.array([0.999, 1, 1.001])
    assert np.argmin(bounds.exact_norm_tail(k, 0.1, scale=scales, **law)) == 1


@pytest.mark.parametrize("family", ["gaussian", "orthogonal", "uniform", "countsketch"])
def test_min_eps_inverts_min_dim(family):
    k = jlrp.min_dim(40, 0.3, family=family, d=900)
    assert jlrp.min_eps(40, k, family=family, d=900) <= 0.3 * (1 + 1e-9)
    assert jlrp.min_eps(40, k - 1, family=family, d=900) > 0.3


def test_dimensions_are_python_ints_rounded_up():
    assert jlrp.min_dim(10**6, 0.5, method="dasgupta_gupta") == 664
    assert jlrp.min_dim(100, 1e-9) == pytest.approx(2 * stats.norm.isf(0.025 / 4950) ** 2 * 1e18)
    assert jlrp.min_dim(100, 0.1, family="orthogonal", d=784) < 784
    assert jlrp.min_eps(100, 784, family="orthogonal", d=784) == pytest.approx(4e-6)


@pytest.mark.parametrize("family", ["gaussian", "rademacher"])
@pytest.mark.parametrize(("n", "eps", "delta"), [(2, 0.9, 0.9), (2, 0.1, 0.5), (999, 0.3, 0.01)])
def test_no_method_beats_best(n, eps, delta, family):
    methods = ("chernoff", "cubic", "chebyshev", "subgaussian")
    others = [jlrp.min_dim(n, eps, delta, family=family, method=m) for m in methods]
    assert jlrp.min_dim(n, eps, delta) <= jlrp.min_dim(n, eps, delta, family=family) <= min(others)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": 1}, "n must be"),
        ({"eps": 1.0}, "eps must lie"),
        ({"eps": float("nan")}, "got nan"),
        ({"delta": 0}, "delta must lie"),
        ({"family": "orthogonal"}, "needs d"),
        ({"family": "srht"}, "needs d"),
        ({"family": "very_sparse"}, "jlrp.certify"),
        ({"family": "countsketch", "method": "chernoff"}, "only Chebyshev"),
        ({"family": "uniform", "rescale": True}, "rescale=True needs"),
        ({"method": "magic"}, "unknown method"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        jlrp.min_dim(**{"n": 10, "eps": 0.5} | arguments)


def test_clopper_pearson():
    for failures in (0, 3, 40):
        expected = stats.binomtest(failures, 40).proportion_ci(0.9)
        assert bounds.clopper_pearson(failures, 40, confidence=0.9)[1:3] == pytest.approx(expected)
