"""The quantiser and the law of a coded cosine, against mpmath and plain NumPy."""

import math

import mpmath as mp
import numpy as np
import pytest
from helpers import assert_rate
from scipy import stats

import jlrp
from jlrp.bounds import code_dim, code_tail
from jlrp.bounds._codes import quantiser


@pytest.mark.parametrize("bits", range(1, 9))
def test_the_quantiser_meets_lloyds_two_conditions(bits):
    edges, levels = quantiser(bits)
    assert len(levels) == 2 ** (bits - 1)
    np.testing.assert_allclose(edges[1:-1], (levels[1:] + levels[:-1]) / 2, atol=1e-9)
    np.testing.assert_allclose(levels, stats.truncnorm.mean(edges[:-1], edges[1:]), rtol=1e-8)


@pytest.mark.parametrize("bits", [1, 3, 8])
@pytest.mark.parametrize("eps", [0.01, 0.5, 2])
def test_one_coordinate_gives_a_cauchy_tail(bits, eps):
    exact = 1 - 2 * math.atan(eps) / math.pi
    assert exact <= code_tail(1, eps, bits) <= exact * (1 + 1e-7)


@pytest.mark.parametrize(("k", "eps"), [(40, 0.3), (4685, 0.1), (3000, 0.3)])
def test_one_bit_against_mpmath(k, eps):
    """The sum is normal noise less a sum of half-normals, whose transform is in closed form."""

    def term(u):
        t = mp.mpc(0.8 * eps, u)
        one = mp.exp(t**2 * (1 + eps**2) / 2) * mp.erfc(t * eps / mp.sqrt(2))
        return (one**k / t).real

    with mp.workdps(30):
        exact = float(2 * mp.quad(term, mp.linspace(0, 12 / k**0.5, 13)) / mp.pi)
    assert exact <= code_tail(k, eps, 1) <= exact * (1 + 1e-7)


@pytest.mark.parametrize("bits", [2, 4])
def test_more_bits_against_simulation(rng, bits):
    edges, levels = quantiser(bits)
    g, z = rng.standard_normal((2, 200_000, 12))
    c = np.sign(g) * levels[np.searchsorted(edges, np.abs(g)) - 1]
    errors = np.abs(np.sum(c * z, axis=1) / np.sum(c * g, axis=1))
    for eps in 0.3, 1.3:
        assert_rate(errors > eps, code_tail(12, eps, bits))


def test_many_bits_approach_students_law():
    unrounded = 2 * stats.t.sf(0.1 * math.sqrt(900), 900)
    assert unrounded < code_tail(900, 0.1, 8) < 1.001 * unrounded


@pytest.mark.parametrize(("bits", "k"), [(1, 4685), (2, 3383), (3, 3094), (4, 3016)])
def test_the_least_k(bits, k):
    assert code_dim(10**6, 0.1, bits=bits) == k
    assert 10**6 * code_tail(k, 0.1, bits) <= 0.05 < 10**6 * code_tail(k - 1, 0.1, bits)


def test_extremes_and_refusals():
    assert code_tail(10**9, 1) == 1e-100
    assert code_tail(10**7, 0.001, 1) == pytest.approx(
        2 * stats.norm.sf((20 / math.pi) ** 0.5), 1e-5
    )
    for family in "srht2", "orthogonal", jlrp.Family("gaussian", print):
        with pytest.raises(ValueError, match=f"not for {getattr(family, 'name', family)}"):
            code_dim(9, 0.1, family=family)
    with pytest.raises(ValueError, match="bits must be"):
        code_tail(9, 0.1, 9)
