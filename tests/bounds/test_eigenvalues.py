"""The exact law on a subspace, against mpmath and against random matrices."""

import functools
import math

import mpmath as mp
import numpy as np
import pytest
from helpers import Z, assert_rate
from scipy import stats

import jlrp
from jlrp.bounds import _eigenvalues, subspace_interval
from jlrp.bounds._eigenvalues import spectrum_tail


def by_series(k, r, low, high):
    """De Bruijn's formula with plain powers, whose integrals are incomplete gamma functions."""

    def mass(a, b):
        powers = [mp.mpf(k - r + 1) / 2 + at for at in range(r)]
        totals = [mp.gammainc(p, a, b) for p in powers]
        A = mp.zeros(r + r % 2)
        for i, p in enumerate(powers):
            for j, q in list(enumerate(powers))[i:-1]:  # by parts, from A[i, i] = 0
                ends = sum(x**q * mp.exp(-x) for x in (a, b) if x < mp.inf)
                both = mp.gammainc(p + q, 2 * a, 2 * b) / 2 ** (p + q)
                A[i, j + 1] = q * A[i, j] + 2 * both - ends * totals[i]
            if r % 2:
                A[i, r] = totals[i]
        scales = mp.diag([1 / mp.gamma(p) for p in powers] + [1] * (r % 2))
        return mp.sqrt(mp.det(scales * (A - A.T) * scales))

    with mp.workdps(150):
        return float(1 - mass(mp.mpf(low) * k / 2, mp.mpf(high) * k / 2) / mass(mp.mpf(0), mp.inf))


@pytest.mark.parametrize(
    ("k", "r", "eps"),
    [(4, 3, 0.9), (55, 2, 0.5), (300, 7, 0.5), (900, 7, 0.5), (1200, 12, 0.6), (728, 34, 0.5)],
)
def test_the_gaussian_law_is_rounded_up_and_is_exact_to_five_digits(k, r, eps):
    exact = by_series(k, r, 1 - eps, 1 + eps)
    assert exact <= spectrum_tail(k, r, 1 - eps, 1 + eps) <= exact * (1 + 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("k", "d", "eps"), [(9, 30, 0.7), (40, 43, 0.3), (40, 42, 0.3)])
def test_the_orthogonal_law_for_a_plane_is_its_double_integral(k, d, eps):
    def mass(a, b):
        def density(s, t):  # of the principal angles
            weights = (mp.sin(x) ** (k - 2) * mp.cos(x) ** (d - k - 2) for x in (s, t))
            return (mp.sin(t) ** 2 - mp.sin(s) ** 2) * mp.fprod(weights)

        rule = {"method": "gauss-legendre"}
        return mp.quad(lambda t: mp.quad(lambda s: density(s, t), [a, t], **rule), [a, b], **rule)

    low, high = (mp.asin(mp.sqrt(min(1, x * k / d))) for x in (1 - eps, 1 + eps))
    exact = float(1 - mass(low, high) / mass(0, mp.pi / 2))
    assert exact <= spectrum_tail(k, 2, 1 - eps, 1 + eps, d) <= exact * (1 + 1e-5)


def test_a_line_follows_the_chi_square_and_beta_laws():
    k = 10**9
    assert spectrum_tail(k, 1, 0, 1 + 2e-4) == pytest.approx(stats.chi2.sf(k * (1 + 2e-4), k), 1e-4)
    assert spectrum_tail(50, 1, 0.2, 9, 200) == pytest.approx(stats.beta.cdf(0.05, 25, 75), 1e-5)


@functools.cache
def spectra(k, r, d):
    """The least and largest squared singular values of many maps, in plain NumPy."""
    normals = np.random.default_rng(0).standard_normal((6000, d or k, r))
    images = np.linalg.qr(normals)[0][:, :k] * math.sqrt(d) if d else normals
    return np.linalg.eigvalsh(images.mT @ images / k)[:, [0, -1]].T


@pytest.mark.parametrize(
    ("r", "eps", "d"), [(5, 0.6, None), (8, 0.8, None), (7, 0.5, 100), (12, 0.8, 30)]
)
def test_the_least_k_fails_as_often_as_the_law_says(r, eps, d):
    k = jlrp.subspace_dim(r, eps, 0.2, "orthogonal" if d else "gaussian", d)
    at, before = (spectrum_tail(size, r, 1 - eps, 1 + eps, d) for size in (k, k - 1))
    assert at <= 0.2 < before
    for size, chance in (k, at), (k - 1, before):
        assert_rate(np.abs(spectra(size, r, d) - 1).max(axis=0) > eps, chance)


@pytest.mark.parametrize("d", [None, 60])
def test_each_end_of_the_interval_fails_half_of_delta(d):
    low, high = subspace_interval(20, 9, 0.2, d=d)
    least, largest = spectra(20, 9, d)
    assert_rate(least < low, 0.1)
    assert_rate(largest > high, 0.1)


def test_a_large_subspace_meets_the_tracy_widom_law():
    """Its 95th percentile is 0.9793, and Ma's (2012) centring leaves an error near r^(−2/3)."""
    k, r = 3000, 200
    a, b = math.sqrt(k - 0.5), math.sqrt(r - 0.5)
    edge = (a + b) ** 2 + 0.9793 * (a + b) * (1 / a + 1 / b) ** (1 / 3)
    assert spectrum_tail(k, r, 0, edge / k) == pytest.approx(0.05, rel=Z * r ** (-2 / 3) / 2)


def test_it_falls_back_on_the_bound_where_it_cannot_be_trusted(monkeypatch):
    def bound(r, eps, delta):
        ks = np.arange(1, 30_000)
        room = np.sqrt(ks) * np.abs(np.sqrt([[1 + eps], [1 - eps]]) - 1) - np.sqrt(r)
        return ks[np.argmax(np.exp(-(np.maximum(room, 0) ** 2) / 2).sum(axis=0) <= delta)]

    assert jlrp.subspace_dim(400, 0.5) == bound(400, 0.5, 0.05)
    assert 2608 < jlrp.subspace_dim(34, 0.5, 1e-50) <= bound(34, 0.5, 1e-50)
    with pytest.raises(ValueError, match="cannot be computed"):
        subspace_interval(99, 5, 1e-50)
    monkeypatch.setattr(_eigenvalues, "_NODES", (3, 4))
    assert 728 < jlrp.subspace_dim(34, 0.5) <= bound(34, 0.5, 0.05)


def test_an_eigenvalue_that_is_not_random_lies_within_the_limits():
    """A subspace of 5 dimensions meets the 28 of 30 that are kept, where norms grow by 30/28."""
    assert subspace_interval(28, 5, d=30)[1] >= 30 / 28


def test_two_quadratures_that_disagree_prove_nothing(monkeypatch):
    assert spectrum_tail(728, 34, 0.5, 1.5) < 0.05
    monkeypatch.setattr(_eigenvalues, "_failure", lambda ensemble, edges, nodes: 1e-3 * nodes)
    assert spectrum_tail(728, 34, 0.5, 1.5) == 1
