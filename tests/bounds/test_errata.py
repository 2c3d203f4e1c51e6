"""Each slip or misreading of docs/errata.md fails on its counterexample, and our version holds."""

import math

import jax
import numpy as np
import pytest
from helpers import Z, assert_mean, matrix
from scipy import special, stats

import jlrp
from jlrp import bounds
from jlrp.bounds import inequalities, subgaussian

chi2 = stats.chi2


def g(t):
    return t * t / 4 - t**3 / 6


def two_sided(k, eps):
    return chi2.sf(k * (1 + eps), k) + chi2.cdf(k * (1 - eps), k)


def signs_tail(k, eps):
    """Sign entries on (e₁ + e₂)/√2."""
    return 2 * stats.binom.cdf(np.floor(k * (1 - eps) / 2 + 1e-9), k, 0.5)


def lower(k, eps, method="chernoff"):
    return bounds.chi_square_tail(k, eps, side="lower", method=method)


# The printed bound, the true probability, and our bound.
TAILS = {
    "notes (19)": (math.exp(-1000 * 0.04 / 2), chi2.cdf(800, 1000), lower(1000, 0.2, "quadratic")),
    "notes (19), first k": (
        math.exp(-72 * 0.472**2 / 2),
        chi2.cdf(72 * 0.528, 72),
        lower(72, 0.472, "quadratic"),
    ),
    "notes (9), misread as covering signs": (
        math.exp((0.95 - math.log(20)) / 2),
        0.5,
        lower(1, 0.95, "quadratic"),
    ),
    "notes (35)": (math.exp((-1 - math.log(2)) / 2), chi2.cdf(0.5, 1), lower(1, 0.5)),
    "notes (41)": (
        math.exp(-2 - math.log(3)),
        chi2.sf(6, 2),
        bounds.chi_square_tail(2, 2, side="upper"),
    ),
    "Xu (14)": ((0.1 * math.exp(-0.9)) ** 0.5, chi2.cdf(0.1, 1), lower(1, 0.9)),
    "Xu (20)": (
        2 * math.exp(-100 * 0.81 / 4),
        two_sided(100, 0.9),
        bounds.norm_tail(100, 0.9, method="quadratic"),
    ),
    "Salmon's constant": (
        2 * math.exp(-2000 * 0.02 / (4 * math.e)),
        signs_tail(2000, 0.02),
        2 * math.exp(-2000 * 0.02**2 / (4 * subgaussian.strict_square_bound(0.01).c)),
    ),
    "Bernstein used on a lower tail": (
        inequalities.bernstein_tail(6, nu=2, c=0.01, method="simple"),
        stats.expon.sf(7),
        inequalities.bernstein_tail(6, nu=2, c=1),
    ),
}


@pytest.mark.parametrize("name", TAILS)
def test_printed_tail_is_too_small(name):
    printed, exact, ours = TAILS[name]
    assert printed < exact <= ours


def test_not_every_unit_variance_law_will_do():
    for density, k, eps in [(0.01, 9, 0.95), (0.25, 696, 0.35)]:
        counts = np.arange(k + 1)
        fails = np.abs(counts / (density * k) - 1) >= eps
        assert stats.binom.pmf(counts, k, density)[fails].sum() > 2 * math.exp(-k * g(eps))
    with pytest.raises(ValueError, match="no constants are proved"):
        jlrp.min_dim(2, 0.35, family="very_sparse")


@pytest.mark.slow
def test_maps_need_their_scale(key):
    """The paper's (10), Zhang's Theorem 11.3, Xu's U(−1, 1), and an unnormalised FJLT."""
    for family, d, k, missing in [
        ("gaussian", 64, 100, 100),
        ("rademacher", 1, 416, 416),
        ("uniform", 64, 200, 1 / 3),
        ("fjlt", 64, 200, 200 * math.log(64) ** 2),
    ]:
        ratios = np.sum(matrix(jlrp.draw(key, family, d=d, k=k)) ** 2, axis=0)
        assert np.all(np.abs(missing * ratios - 1) > 0.5)
        assert np.mean(np.abs(ratios - 1) > 0.5) <= 0.05


def test_chi_square_mgf_and_appendix_misprints():
    true = chi2.expect(lambda x: np.exp(x / 4), args=(1,), ub=400)
    assert bounds.inner_product_mgf(0.25, 1) == pytest.approx(true, 1e-5) != math.sqrt(0.5)
    exponent = bounds.appendix_exponent(0.5, -1, side="lower")
    assert 50 * (-0.5 + math.log(0.5)) < chi2.logsf(150, 100) <= 50 * exponent


@pytest.mark.slow
def test_dasgupta_gupta_does_not_give_high_probability(rng):
    k = jlrp.min_dim(14, 0.1, method="dasgupta_gupta")
    assert 1 - (1 - two_sided(k, 0.1)) ** 13 > 2 / 14**2
    assert 91 * two_sided(jlrp.min_dim(14, 0.1, 2 / 14**2), 0.1) <= 2 / 14**2

    def failure_on_a_basis(k, draws=1500):
        G = stats.wishart.rvs(k, np.eye(100), draws, random_state=rng) / k
        norms = np.einsum("tii->ti", G)
        ratios = (norms[:, :, None] + norms[:, None, :]) / 2 - G + np.eye(100)
        return np.mean(np.abs(ratios - 1).max(axis=(1, 2)) > 0.1)

    limit = 0.01 + Z * math.sqrt(0.01 / 1500)
    assert failure_on_a_basis(jlrp.min_dim(100, 0.1, method="dasgupta_gupta")) > limit
    assert failure_on_a_basis(jlrp.min_dim(100, 0.1, 0.01)) < limit


def test_no_map_keeps_every_vector(key):
    M = matrix(jlrp.draw(key, "gaussian", d=1000, k=189))
    assert np.linalg.norm(M @ np.linalg.svd(M)[2][-1]) < 1e-10
    assert two_sided(189, 0.5) <= 2 / 1000  # for each fixed vector the claim is right


def test_the_lemma_on_squares_fails_at_its_endpoint():
    squares = math.e * 4.0 ** np.arange(1, 20)
    log_p = -squares / (2 * math.e) - math.log(8)
    rest = 1 - np.exp(log_p).sum()
    log_p, squares = np.append(log_p, math.log(rest)), np.append(squares, 0)
    squares[-1] = (1 - np.exp(log_p) @ squares) / rest
    for p in (1, 2, 4, 16, 64, 1000):
        assert special.logsumexp(log_p + p / 2 * np.log(squares)) / p <= math.log(p) / 2
    # Every term of the printed endpoint's series is 1/8, so it diverges.
    np.testing.assert_allclose(np.exp(log_p + squares / (2 * math.e))[:-1], 1 / 8, rtol=1e-3)
    assert special.logsumexp(log_p + 0.99 * squares / (2 * math.e)) < 1  # just inside, it holds
    c, t_max = subgaussian.square_bound(1)
    for t in (t_max, -t_max):
        assert special.logsumexp(log_p + t * (squares - 1)) <= c * t * t


def test_small_slips():
    assert math.gamma(1.5) > 0.5**0.5  # Γ(x + 1) ≤ xˣ needs x ≥ 1
    assert all(math.gamma(x + 1) <= x**x for x in (1, 1.5, 7))
    assert (1 + 1) / 4 < np.var([-2, 2]) / 2 == 1 + 1 == subgaussian.sum_of(1, 1) ** 2 / 2  # X + X
    assert math.log(0.5) < -0.5 - 0.5**2 / 2 - 0.5**3 / 3 < -0.5 - 0.5**2 / 2  # Xu (16)
    # Without centring, X = 1 meets the moment condition with C = 1 and yet is not sub-Gaussian.
    assert math.exp(0.1) > math.exp(subgaussian.from_even_moments(1) ** 2 * 0.1**2 / 2)


def test_slips_of_scale_and_algebra(key):
    assert_mean(matrix(jlrp.draw(key, "gaussian", d=4000, k=2))[0] ** 2, 1 / 2)  # not 1
    mgf = stats.uniform(-1, 2).expect(lambda x: np.exp(x / 2))
    assert math.sinh(0.5) < 1 < mgf == pytest.approx(math.sinh(0.5) / 0.5)
    eps, r = 0.5, 0.6
    slope = jax.grad(lambda r: bounds.appendix_exponent(eps, r, side="upper"))(r)
    below = (eps * (r - 1) + 2) * (eps * r + 1) ** 2 * (eps * r + eps + 2)
    printed, correct = (
        eps**2 * (r * r * lead + 2 * r * (1 + eps**2) + 3 * eps - eps**3) / below
        for lead in (3 + eps, eps**3 + eps)
    )
    assert printed > 1.2 * slope
    assert correct == pytest.approx(float(slope), rel=1e-4)


def test_an_orthonormal_map_must_also_be_haar(key):
    assert np.sum((math.sqrt(2) * np.eye(2)[:1] @ [0, 1]) ** 2) == 0
    maps = jax.vmap(lambda key: jlrp.draw(key, "orthogonal", d=2, k=1))(jax.random.split(key, 4000))
    assert_mean(jax.vmap(jlrp.to_matrix)(maps)[:, 0, 1] ** 2, 1)


def test_a_projected_neighbour_is_only_approximate():
    assert stats.f.sf(1.01**2, 100, 100) == pytest.approx(0.460, abs=1e-3)
    eps = jlrp.min_eps(3, 100)
    assert stats.f.sf((1 + eps) / (1 - eps), 100, 100) < 0.05
