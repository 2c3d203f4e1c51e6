import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

from jlrp import bounds
from jlrp.bounds import inequalities, subgaussian

KS = np.array([1, 2, 5, 33, 100, 1000, 10**5, 10**8])[:, None]
EPS = np.array([1e-4, 0.01, 0.1, 0.26, 0.5, 0.9, 0.999, 1.0, 1.6, 7.0])[None, :]
METHODS = ["chernoff", "cubic", "loose_cubic", "quadratic", "chebyshev"]


def assert_above(log_bound, log_exact):
    assert np.all(np.asarray(log_bound, float) * (1 - 1e-5) >= log_exact)  # float32 rounding


@pytest.mark.parametrize("method", METHODS)
def test_norm_bounds_hold(method):
    bound = bounds.norm_tail(KS, EPS, method=method, log=True)
    assert_above(bound, bounds.exact_norm_tail(KS, EPS, log=True))
    assert_above(bound, bounds.exact_norm_tail(KS, EPS, family="orthogonal", d=1200, log=True))
    # Signs, on the vector (1, 1)/√2: the squared norm is 2·Binomial(k, 1/2)/k.
    assert_above(bound[:6], np.log(2) + stats.binom.logcdf(KS[:6] * (1 - EPS) / 2, KS[:6], 0.5))


@pytest.mark.parametrize("method", ["chernoff", "cubic", "quadratic"])
@pytest.mark.parametrize("side", ["upper", "lower", "both"])
def test_one_sided_bounds_hold(side, method):
    bound = bounds.chi_square_tail(KS, EPS, side=side, method=method, log=True)
    assert_above(bound, bounds.exact_norm_tail(KS, EPS, side=side, log=True))


@pytest.mark.parametrize("r", [-1, -0.7, 0, 0.3, 0.99])
def test_inner_product_bounds_hold_and_the_best_is_close(r):
    exact = bounds.exact_inner_product_tail(KS, EPS, r, log=True)
    for method in [*METHODS, "polarisation"]:
        assert_above(bounds.inner_product_tail(KS, EPS, method=method, log=True), exact)
    best = np.asarray(bounds.correlated_tail(KS, EPS, r, log=True), float)
    assert_above(best, exact)
    assert np.all(best <= exact * (1 - 1e-4) + np.log(4 + 4 * np.sqrt(KS) * EPS))


@settings(max_examples=150)
@given(st.integers(1, 10**7), st.floats(1e-3, 3), st.floats(-1, 1))
def test_bounds_are_ordered(k, eps, r):
    chain = [
        bounds.exact_inner_product_tail(k, eps, r, log=True),
        bounds.correlated_tail(k, eps, r, log=True),
        *(bounds.inner_product_tail(k, eps, method=m, log=True) for m in METHODS[:3]),
    ]
    for lower, upper in itertools.pairwise(chain):
        assert_above(upper, float(lower))


def test_tails_are_jax_functions():
    slope = jax.jit(jax.vmap(jax.grad(lambda eps: bounds.norm_tail(5000, eps, log=True))))
    eps = np.array([0.1, 0.4])
    np.testing.assert_allclose(slope(eps), -5000 * eps / (2 + 2 * eps), rtol=1e-5)
    gradient = jax.jit(jax.grad(bounds.correlated_tail, (0, 1, 2)))(100.0, 0.4, 0.5)
    assert np.sign(gradient).tolist() == [-1, -1, 1]


def test_tiny_tails_never_become_zero():
    assert bounds.norm_tail(10**12, 0.5) > 0
    assert bounds.norm_tail(10**12, 0.5, log=True) == pytest.approx(-1e12 * 0.0472674, rel=1e-5)
    assert bounds.exact_norm_tail(10**4, 0.2) == pytest.approx(stats.chi2.sf(12e3, 1e4), rel=1e-3)


@pytest.mark.parametrize("arguments", [(0, 0.1), (10, 0), (10, -1), (10, np.nan)])
def test_bad_arguments(arguments):
    for tail in (bounds.norm_tail, bounds.inner_product_tail, bounds.exact_norm_tail):
        with pytest.raises(ValueError, match="must lie in"):
            tail(*arguments)


def test_mgf_and_exponents():
    s, r, eps = 0.3, 0.4, 0.6
    given_z = lambda z: stats.norm.pdf(z) * np.exp(z * z * (s * r + s * s * (1 - r * r) / 2))  # noqa: E731
    assert bounds.inner_product_mgf(s, r) == pytest.approx(integrate.quad(given_z, -30, 30)[0])
    assert bounds.inner_product_mgf(1 / 1.39, r) == np.inf

    def exponent(s):
        return -2 * s * (r + eps) - np.log((1 - s * (1 + r)) * (1 + s * (1 - r)))

    f = bounds.appendix_exponent(eps, r, side="upper")
    assert f == pytest.approx(exponent(eps / (2 + 2 * eps * r)), rel=1e-5)
    least = optimize.minimize_scalar(exponent, bounds=(0, 0.7)).fun
    assert bounds.correlated_tail(2, eps, r, side="upper", log=True) == pytest.approx(least, 1e-5)
    for side in ("upper", "lower"):
        f = bounds.appendix_exponent(eps, jnp.linspace(-1, 1, 41), side=side)
        assert f.max() == pytest.approx(np.log1p(eps) - eps, rel=1e-5)


@pytest.mark.parametrize(
    ("family", "values"), [("rademacher", [-1, 1]), ("achlioptas", [-(3**0.5), 3**0.5, 0, 0, 0, 0])]
)
def test_moments_by_enumeration(family, values):
    u, v = np.array([1.0, -2, 0.5]), np.array([0.3, 1, 2])
    rows, kappa = np.array(list(itertools.product(values, repeat=3))), bounds.fourth_moment(family)
    cases = [
        (bounds.inner_product_moments(u, v, 7, kappa=kappa), (rows @ u) * (rows @ v)),
        (bounds.norm_moments(u, 7, kappa=kappa), (rows @ u) ** 2),
        (bounds.distance_moments(u, v, 7, kappa=kappa), (rows @ (u - v)) ** 2),
    ]
    for found, terms in cases:
        np.testing.assert_allclose(found, (terms.mean(), terms.var() / 7), rtol=1e-5)
    assert bounds.fourth_moment("uniform") == pytest.approx(9 * stats.uniform(-1, 2).moment(4))
    assert bounds.fourth_moment("very_sparse", density=1 / 3) == pytest.approx(3)


MGFS = {
    "gaussian": lambda t: np.exp(t * t / 2),
    "rademacher": np.cosh,
    "achlioptas": lambda t: (2 + np.cosh(3**0.5 * t)) / 3,
    "uniform": lambda t: np.sinh(3**0.5 * t) / (3**0.5 * t),
}


@pytest.mark.parametrize("law", MGFS)
def test_parameters_are_the_least(law):
    t = np.geomspace(0.01, 10, 50)
    needed = np.sqrt(2 * np.log(MGFS[law](2 * t))) / t
    assert needed.max() == pytest.approx(subgaussian.parameter(law, variance=4), rel=1e-3)


def test_subgaussian_algebra_is_exact_for_normals_and_signs():
    assert subgaussian.scaled(2, -3) == stats.norm(scale=6).std()
    assert subgaussian.sum_of(3, 4) == pytest.approx(np.sqrt(np.sum([[9, 12], [12, 16]])))
    assert subgaussian.independent_sum(3, 4) == pytest.approx(np.sqrt(9 + 16))
    assert subgaussian.bounded(-1, 1) == subgaussian.parameter("rademacher")
    t = np.linspace(0, 9, 30)
    ratio = subgaussian.tail(t, sigma=1.5) / (2 * stats.norm.sf(t / 1.5))
    assert np.all((ratio >= 1) & (ratio < 3 + 3 * t))


def absolute_moment(p):
    return 2 * integrate.quad(lambda x: x**p * stats.norm.pdf(x), 0, 40)[0]


@pytest.mark.parametrize(
    "known", [("tail", 0.5), ("moments", (2 / np.pi) ** 0.5), ("square", 3 / 8), ("mgf", 1.0)]
)
def test_characterisations_hold_for_a_normal(known):
    c, t = subgaussian.equivalent_constants(*known), np.linspace(0, 20, 50)
    assert getattr(c, known[0]) == known[1]
    assert np.all(stats.norm.sf(t) <= np.exp(-c.tail * t * t))
    assert all(absolute_moment(p) ** (1 / p) <= c.moments * p**0.5 + 1e-9 for p in (1, 2, 9))
    assert (1 - 2 * c.square) ** -0.5 <= 2
    assert c.mgf >= 1


def test_moment_bounds():
    for p in (0.5, 1, 4, 9):
        assert 1 <= subgaussian.moment_bound(p, sigma=1) / absolute_moment(p) <= 3 + 3 * p**0.5
    assert subgaussian.even_moment_bound(3, sigma=2) == pytest.approx(2 * 6 * 8**3)
    assert 1 <= subgaussian.from_even_moments(2) < 3  # (2q − 1)!! ≤ q!·2^q for a normal


def test_square_bounds_and_their_dimensions():
    general, strict = subgaussian.square_bound((2 / np.pi) ** 0.5), subgaussian.strict_square_bound
    for c, t_max in (general, strict(0.2889)):
        t = np.linspace(-t_max, t_max, 41)
        assert np.all(-t - np.log1p(-2 * t) / 2 <= c * t * t + 1e-12)
    assert strict(np.pi / (4 * np.e)).c == pytest.approx(1.70435, abs=1e-5)
    ks = [
        subgaussian.min_dim_from_square(100, 0.2, bound=strict(0.1)),
        subgaussian.min_dim(100, 0.2, sharp=True),
        subgaussian.min_dim(100, 0.2),
    ]
    assert np.all(4950 * bounds.exact_norm_tail(ks, 0.2) <= 0.05)
    assert 4950 * bounds.exact_norm_tail(ks[0] // 2, 0.2) > 0.05
    with pytest.raises(ValueError, match="at most 2·c·t_max"):
        subgaussian.min_dim_from_square(100, 0.9, bound=strict(0.1))


@pytest.mark.slow
def test_bernstein_on_sums_of_exponentials():
    n, t, s = 30, np.linspace(0.5, 200, 40), np.linspace(0.01, 0.99, 20)
    setting = {"nu": 2 * n, "c": 1}  # EX^q = q!
    exact = stats.gamma.logsf(n + t, n)
    sharp = inequalities.bernstein_tail(t, log=True, **setting)
    simple = inequalities.bernstein_tail(t, method="simple", log=True, **setting)
    assert np.all((exact <= sharp) & (sharp <= simple))
    assert sharp[-1] < 0.6 * exact[-1]
    assert np.all(n * (-s - np.log1p(-s)) <= inequalities.bernstein_log_mgf(s, **setting))
    deviations = inequalities.bernstein_deviation(t, **setting)
    back = inequalities.bernstein_tail(deviations, log=True, **setting)
    np.testing.assert_allclose(back, -t, rtol=1e-5)


def test_cantelli_and_paley_zygmund_are_attained_by_a_coin():
    p = 0.2
    assert inequalities.cantelli(1 - p, variance=p * (1 - p)) == pytest.approx(p)
    assert 0.99 * p < inequalities.paley_zygmund(1e-3, mean=p, second_moment=p) <= p
