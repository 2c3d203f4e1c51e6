"""The bound for khatri_rao, from both sides, on the gradient of rank one that is worst for it."""

import jax
import mpmath
import numpy as np
import pytest
from helpers import Z
from scipy import stats

import jlrp
from jlrp.bounds._khatri_rao import _sum_of, log_khatri_rao_tail


@pytest.mark.slow
@mpmath.workdps(12)
def test_one_term_has_the_excesses_of_the_true_law():
    law = _sum_of(1)
    for c in 0, 0.25, 3, 400:
        root = mpmath.sqrt(c)
        points = [root + step for step in (0, 1, 4, 16, 64)]
        true = (
            2 / mpmath.pi * mpmath.quad(lambda z, c=c: (z * z - c) * mpmath.besselk(0, z), points)
        )
        assert np.maximum(law.places - c, 0) @ law.masses == pytest.approx(float(true), rel=1e-9)


@pytest.mark.quick_cases()
@pytest.mark.parametrize("k", [3, 1000, 3431, 10**6])
def test_a_sum_keeps_its_mean_and_gains_only_a_little_variance(k):
    law = _sum_of(k)
    assert (law.masses.sum(), law.places @ law.masses / k) == pytest.approx((1, 1), rel=1e-8)
    assert 1 <= (law.places - k) ** 2 @ law.masses / (8 * k) < 1.005
    assert law.lost_mean < 1e-20


def test_it_holds_and_is_close_for_real_maps_of_a_gradient_of_rank_one(key):
    k, draws = 200, 20_000
    gradient = {"w": np.outer([0.6, 0.8], [0.8, -0.6]).astype("f4")}

    def square(key):
        S = jlrp.draw_tree(key, gradient, k=k, family="khatri_rao")
        return (jlrp.project_tree(S, gradient) ** 2).sum()

    errors = abs(np.asarray(jax.jit(jax.vmap(square))(jax.random.split(key, draws))) - 1)
    for delta in 0.1, 0.01:
        rate = np.mean(errors > jlrp.min_eps(2, k, delta, family="khatri_rao"))
        assert delta / 4 < rate < delta + Z * np.sqrt(delta / draws)


def test_it_holds_and_is_close_far_in_the_tail():
    """Given the other factor, one term is a scaled chi-square. The largest is averaged exactly."""
    k, eps, rng = 64, 6.0, np.random.default_rng(0)
    others = (rng.standard_normal((20_000, k - 1)) * rng.standard_normal((20_000, k - 1))) ** 2
    needed = np.sqrt(np.maximum(k * (1 + eps) - others.sum(axis=1), others.max(axis=1)))
    g = np.arange(0.025, 12, 0.05)
    chances = 2 * stats.norm.sf(needed[:, None] / g) @ (0.1 * stats.norm.pdf(g))
    true = k * chances.mean()
    assert true < 1e-6 and 2 < np.exp(log_khatri_rao_tail(k, eps)) / true < 4


def test_the_least_k_is_the_least_and_tensor_sketch_is_refused():
    k = jlrp.min_dim(1000, 0.3, family="khatri_rao")
    assert 3203 < k < 1.01 * 3431
    assert jlrp.min_eps(1000, k, family="khatri_rao") <= 0.3
    assert jlrp.min_eps(1000, k - 1, family="khatri_rao") > 0.3
    for call, message in [
        (lambda: jlrp.min_dim(1000, 0.3, family="tensor_sketch"), "proved for tensor_sketch"),
        (lambda: jlrp.min_eps(1000, 300, family="tensor_sketch"), "proved for tensor_sketch"),
        (lambda: jlrp.min_dim(9, 0.3, family="khatri_rao", method="chernoff"), "only method"),
        (lambda: jlrp.subspace_dim(9, 0.3, family="khatri_rao"), "only min_dim"),
        (lambda: jlrp.draw(jax.random.key(0), "khatri_rao", d=4, k=2), "draw_tree"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
