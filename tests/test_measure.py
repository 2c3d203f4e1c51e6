import jax
import numpy as np
import pytest
from helpers import matrix, ratios, trial_matrix
from scipy.spatial.distance import pdist

import jlrp
from jlrp import sweep

D = 24


def clouds():
    rng = np.random.default_rng(0)
    plain = rng.standard_normal((400, D))  # more than one tile
    near = 1e-3 * plain[:120]
    return {
        "duplicates and zeros": np.vstack([plain, plain[:3], np.zeros((2, D))]).astype("f4"),
        "near 50": (50 + near).astype("f4"),
        "twins far away": np.vstack([50 * plain[:60], 50 * plain[:60] + near[60:]]).astype("f4"),
        "two tight clusters": (50 * np.sign(plain[:120, :1]) + near).astype("f4"),
        "float64 twins": np.vstack([plain[:60], plain[:60] + 1e-11 * near[60:]]),
        "float64 clusters": 1e6 * np.sign(plain[:120, :1]) + near,
        "huge": (1e30 * plain[:120]).astype("f4"),
        "tiny": 1e-200 * plain[:120],
        "integers": (10 * plain[:120]).astype(int),
    }


@pytest.mark.parametrize("name", clouds())
def test_distortion_and_its_sweep_keep_three_digits(key, name):
    X, ks = clouds()[name], [6, 17]
    found = sweep.distortions(key, X, ks=ks, trials=2)
    expected = [
        [np.abs(ratios(trial_matrix(key, t, "gaussian", D, k), X) - 1).max() for k in ks]
        for t in (0, 1)
    ]
    np.testing.assert_allclose(found, expected, rtol=2e-4)
    S = jlrp.draw(key, "gaussian", d=D, k=17)
    true, found = ratios(matrix(S), X), jlrp.distortion(S, X)
    np.testing.assert_allclose(found, (true.min(), true.max(), np.abs(true - 1).max()), rtol=2e-4)
    assert found.worst.dtype == np.float32


def test_a_single_close_pair_is_measured(key):
    S = jlrp.draw(key, "gaussian", d=1, k=1, scale=3.0)
    found = jlrp.distortion(S, np.float32([[0.7125930], [0.7123166], [-90]]))
    np.testing.assert_allclose(found[:2], matrix(S).item() ** 2, rtol=1e-5)


def test_equal_points_are_undistorted(key):
    S = jlrp.draw(key, "gaussian", d=3, k=2)
    assert tuple(jlrp.distortion(S, np.array([[0.0, 1, 1], [-0.0, 1, 1]]))) == (1, 1, 0)


def test_distortion_can_be_traced(key):
    X, S = clouds()["two tight clusters"], jlrp.draw(key, "srht", d=D, k=8)
    X = np.vstack([X, X[:1]])
    expected = jlrp.distortion(S, X)
    np.testing.assert_allclose(jax.jit(jlrp.distortion)(S, X), expected, rtol=1e-4)
    np.testing.assert_allclose(jax.jit(lambda S: jlrp.distortion(S, X))(S), expected, rtol=1e-4)


def test_bad_points(key):
    S, X = jlrp.draw(key, "gaussian", d=3, k=2), np.ones((4, 3))
    X[2, 1] = np.nan
    with pytest.raises(ValueError, match="NaN at row 2, column 1"):
        jlrp.distortion(S, X)
    for bad in (np.ones((1, 3)), np.ones((4, 2)), np.ones(3)):
        with pytest.raises(ValueError, match=r"shape \(n, 3\)"):
            jlrp.distortion(S, bad)


def test_certify_halves_scikit_learns_k_on_digits(key):
    X = jlrp.data.mnist().dense(2000).astype(float)
    S, found = jlrp.certify(key, X, 0.3)
    worst = np.abs(pdist(X @ matrix(S).T, "sqeuclidean") / pdist(X, "sqeuclidean") - 1).max()
    assert S.k <= jlrp.min_dim(2000, 0.3, method="dasgupta_gupta") / 2
    assert 0.27 < worst <= 0.3
    assert found.worst == pytest.approx(worst, rel=1e-5)


@pytest.mark.parametrize("family", ["orthogonal", "countsketch"])
def test_certify_on_close_pairs(key, rng, family):
    X = np.tile(50 + rng.standard_normal((5, 200)), (2, 1)) + 1e-3 * rng.standard_normal((10, 200))
    S, found = jlrp.certify(key, X, 0.6, family=family, draws=4)
    assert found.worst == pytest.approx(np.abs(ratios(matrix(S), X) - 1).max(), rel=1e-5)
    assert found.worst <= 0.6
    assert S.k < jlrp.min_dim(10, 0.6)


def test_certify_says_what_it_could_reach(key, rng):
    X = rng.standard_normal((100, 6))
    with pytest.raises(jlrp.CertificationError, match="k < d = 6.*best eps found") as caught:
        jlrp.certify(key, X, 0.05)
    worst = np.abs(ratios(matrix(caught.value.projection), X) - 1).max()
    assert caught.value.best_eps == pytest.approx(worst, rel=1e-5)
