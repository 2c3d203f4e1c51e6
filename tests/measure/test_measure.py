import jax
import numpy as np
import pytest
import scipy.sparse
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


@pytest.mark.quick_cases()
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


@pytest.mark.slow
def test_certify_halves_scikit_learns_k_on_digits(key):
    X = jlrp.data.mnist().dense(2000).astype(float)
    S, found = jlrp.certify(key, X, 0.3)
    worst = np.abs(pdist(X @ matrix(S).T, "sqeuclidean") / pdist(X, "sqeuclidean") - 1).max()
    assert S.k <= jlrp.min_dim(2000, 0.3, method="dasgupta_gupta") / 2
    assert 0.27 < worst <= 0.3
    assert found.worst == pytest.approx(worst, rel=1e-5)


@pytest.mark.quick_cases()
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


@pytest.mark.parametrize(("method", "most"), [("principal", 65), ("descent", 25)])
@pytest.mark.slow
def test_fitted_maps_on_digits(key, tmp_path, method, most):
    X, steps = jlrp.data.mnist().dense(300), []
    S, found = jlrp.certify(
        key, X[:150], 0.3, method=method, draws=8, progress=lambda *s: steps.append(s)
    )
    own, new = ratios(matrix(S), X[:150]), np.abs(ratios(matrix(S), X[150:]) - 1)
    assert (S.family, S.k <= most) == (method, True)
    assert found.worst == pytest.approx(np.abs(own - 1).max(), rel=1e-5)
    assert 1 - own.min() == pytest.approx(own.max() - 1, abs=1e-4)
    assert found.worst <= 0.3 < new.max()
    assert steps[-1] == (len(steps), len(steps))
    jlrp.save(tmp_path / "map", S)
    np.testing.assert_array_equal(jlrp.project(jlrp.load(tmp_path / "map"), X), jlrp.project(S, X))
    rate = jlrp.pair_failure_rate(key, S, X[150:], 0.2, pairs=20_000, confidence=1 - 1e-5)
    assert 0 < rate.low < np.mean(new > 0.2) < rate.high
    assert rate.trials == 20_000


@pytest.mark.slow
def test_descent_on_sparse_rows_with_close_pairs(jlrp_command, key, rng):
    X = np.where(rng.random((30, 200)) < 0.1, rng.standard_normal((30, 200)), 0)
    X = np.vstack([X, X[:1], X[:5] * (1 + 1e-6 * rng.standard_normal((5, 200)))])
    scipy.sparse.save_npz("X.npz", scipy.sparse.csr_array(X))
    shown = jlrp_command("certify X.npz --eps 0.4 --method descent --save map")
    S, printed = jlrp.load("map"), float(shown.out.split("eps = ")[1].split(".\n")[0])
    assert np.abs(ratios(matrix(S), X) - 1).max() <= printed <= 0.4
    assert S.k < 20
    assert "steps of the search" in shown.err
    rate = jlrp.pair_failure_rate(key, S, scipy.sparse.csr_array(X[[0, 1, 30]]), 0.4, pairs=300)
    assert rate.failures == 0 < 150 < rate.trials < 250  # two of the three rows are equal
