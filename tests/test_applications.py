import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import lowered, matrix, ratios
from jax.experimental.sparse import BCOO
from jax.test_util import check_grads
from scipy.spatial.distance import cdist
from sklearn.utils import estimator_checks, extmath

import jlrp
from jlrp import neighbors
from jlrp.sklearn import RandomProjection


def test_search_with_every_candidate_is_exact_far_from_the_origin(key, rng):
    X = (50 + 1e-2 * rng.standard_normal((300, 40))).astype(np.float32)
    index, true = neighbors.build(key, X[7:], k=8), cdist(X[:7], X[7:])
    distances, indices = neighbors.search(index, X[:7], count=5, candidates=10**6)
    np.testing.assert_array_equal(indices, np.argsort(true)[:, :5])
    np.testing.assert_allclose(distances, np.sort(true)[:, :5], rtol=1e-5)
    assert neighbors.search(index, X[9], count=1, candidates=9)[1].tolist() == [2]
    assert "top_k" in lowered(lambda Q: neighbors.search(index, Q, count=2, candidates=9), X[:7])


def test_search_on_digits_has_high_recall_and_keeps_its_guarantee(key):
    X = jlrp.data.mnist().dense()
    index, true = neighbors.build(key, X[1000:], k=400), cdist(X[:1000:10], X[1000:])
    _, indices = neighbors.search(index, X[:1000:10], count=10, candidates=50)
    assert (
        np.mean([np.isin(a, b) for a, b in zip(np.argsort(true)[:, :10], indices, strict=True)])
        > 0.99
    )
    distances, _ = neighbors.search(index, X[:1000:10], count=10, candidates=10)
    factor = neighbors.approximation_factor(index, queries=100)
    assert 1 < np.max(distances / np.sort(true)[:, :10]) < factor < 1.7


def test_one_far_point_hides_no_neighbour(key):
    X = np.float32([[0], [1], [2], [3], [1e6]])
    index = neighbors.build(key, X, k=1, family="orthogonal")
    assert neighbors.search(index, X[:4], count=1, candidates=2)[1].ravel().tolist() == [0, 1, 2, 3]
    assert 1 < neighbors.approximation_factor(index) < 1.00001


@pytest.mark.parametrize("offset", [1e2, 1e4, 1e7])
@pytest.mark.parametrize(
    "scale", [1, *(pytest.param(x, marks=pytest.mark.slow) for x in (1e-25, 1e25))]
)
def test_search_keeps_its_factor_at_any_offset_and_scale(key, rng, offset, scale):
    X = rng.standard_normal((1000, 64)) + offset * (np.arange(1000) % 2)[:, None]
    X = (scale * X).astype(np.float32)
    found = neighbors.search(neighbors.build(key, X, k=32), X, count=1, candidates=20)
    assert found[1].ravel().tolist() == list(range(1000))
    index = neighbors.build(key, X[50:], k=64, family="orthogonal")
    distances, _ = neighbors.search(index, X[:50], count=3, candidates=3)
    np.testing.assert_allclose(distances, np.sort(cdist(X[:50], X[50:]))[:, :3], rtol=4e-6)


@pytest.mark.parametrize("scale", [1e20, 1e-20, 1e38])
def test_distances_neither_overflow_nor_underflow(key, scale):
    X = np.float32([[0], [1], [3]]) * np.float32(scale)
    distances, _ = neighbors.search(neighbors.build(key, X, k=1), X[2], count=3, candidates=3)
    np.testing.assert_allclose(distances, scale * np.array([0, 2, 3]), rtol=1e-6)


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (np.float32([[-3e38], [3e38]]), "too large or small"),
        (np.float32([[0], [1e-42]]), "too large or small"),
        (np.array([[0], [1e50]]), "infinite"),
        (1e9 + np.array([[0.0], [1]]), "cannot tell"),
    ],
)
def test_what_float32_cannot_hold_is_refused(key, X, message):
    with pytest.raises(ValueError, match=message):
        neighbors.search(neighbors.build(key, X, k=1), X, count=2, candidates=2)


def test_bad_searches(key):
    index = neighbors.build(key, np.eye(5), k=2)
    assert neighbors.approximation_factor(index) == np.inf
    for queries, count, candidates in [(np.ones(5), 6, 6), (np.ones(5), 3, 2), (np.ones(4), 1, 1)]:
        with pytest.raises(ValueError, match="must"):
            neighbors.search(index, queries, count=count, candidates=candidates)


@pytest.mark.parametrize(("shape", "size"), [((300, 120), 1), ((120, 300), 1e15)])
def test_svd_is_as_accurate_as_scikit_learns(key, rng, shape, size):
    left, right = (np.linalg.qr(rng.standard_normal((n, 120)))[0] for n in shape)
    values = size / np.arange(1, 121)
    A = ((left * values) @ right.T).astype(np.float32)
    U, s, Vt = ours = jlrp.randomized_svd(key, A, 10)
    errors = [
        np.linalg.norm(A - (np.asarray(U, float) * np.asarray(s)) @ np.asarray(Vt))
        for U, s, Vt in (ours, extmath.randomized_svd(A, 10, n_iter=4, random_state=0))
    ]
    assert np.linalg.norm(values[10:]) <= errors[0] < 1.001 * errors[1]
    np.testing.assert_allclose(s, values[:10], rtol=1e-3)
    np.testing.assert_allclose(U.T @ U, np.eye(10), atol=1e-5)
    np.testing.assert_allclose(Vt @ Vt.T, np.eye(10), atol=1e-5)


def test_svd_keeps_small_directions_and_survives_low_rank(key):
    A = np.diag(np.float32([1e4, 1, 1e-1] + [0] * 27))
    np.testing.assert_allclose(jlrp.randomized_svd(key, A, 4)[1], np.diag(A)[:4], 1e-2, 1e-3)
    assert not jlrp.randomized_svd(key, 0 * A, 4)[1].any()
    assert "dot_general" in lowered(lambda key, A: jlrp.randomized_svd(key, A, 4), key, A)
    A[3, 4] = np.nan
    with pytest.raises(ValueError, match="NaN at row 3, column 4"):
        jlrp.randomized_svd(key, A, 4)


@pytest.mark.parametrize(
    ("shape", "rank"), [((2, 2), 1), ((30, 20), 2), ((20, 30), 12), ((9, 7), 7)]
)
def test_the_gradient_of_the_svd_at_any_rank(key, rng, shape, rank):
    left, right = (np.linalg.qr(rng.standard_normal((n, rank)))[0] for n in shape)
    A = np.diag([3.0, 0]) if rank == 1 else (left * 3 / np.arange(1, rank + 1)) @ right.T
    U, _, Vt = np.linalg.svd(A)
    A, (weights, direction) = A.astype(np.float32), rng.standard_normal((2, *shape))
    for iterations in (0, 4):
        found = jax.grad(
            lambda A, q=iterations: jlrp.randomized_svd(key, A, 2, power_iterations=q)[1][0]
        )(A)
        np.testing.assert_allclose(found, np.outer(U[:, 0], Vt[0]), atol=2e-5)

    def leading(U, s, Vt):
        return (U[:, :1] @ Vt[:1] * weights).sum()

    ends = [leading(*np.linalg.svd(A + h * direction)) for h in (1e-6, -1e-6)]
    found = jax.grad(lambda A: leading(*jlrp.randomized_svd(key, A, 2)))(A)
    assert np.sum(found * direction) == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=1e-3)


def test_the_gradient_of_an_inexact_svd_is_that_of_its_algorithm(key, rng):
    def value(A):
        U, s, Vt = jlrp.randomized_svd(key, A, 2, oversample=1, power_iterations=1)
        return ((U * s) @ Vt)[0].sum()

    with jax.enable_x64(True):
        check_grads(value, (rng.standard_normal((9, 7)),), order=1, eps=1e-6)


def test_svd_of_sparse_matrices(key):
    A = scipy.sparse.random_array((60, 90), density=0.2, rng=0, dtype=np.float32)
    expected = jlrp.randomized_svd(key, A.toarray(), 5)
    for sparse in (A, BCOO.from_scipy_sparse(A)):
        for a, b in zip(jlrp.randomized_svd(key, sparse, 5), expected, strict=True):
            np.testing.assert_allclose(a, b, atol=1e-3)
    wide = scipy.sparse.random_array((330, 2_000_000), density=5e-5, rng=0, format="csr")
    U, s, Vt = map(np.asarray, jlrp.randomized_svd(key, wide, 3))
    np.testing.assert_allclose(wide.T @ U, Vt.T * s, atol=1e-4)


@pytest.mark.filterwarnings(
    "ignore:a gaussian map needs",
    "ignore:n_components = 2 exceeds",
    "ignore::sklearn.exceptions.SkipTestWarning",
)
@pytest.mark.parametrize("n_components", ["auto", 2])
def test_the_transformer_passes_scikit_learns_checks(n_components):
    outcomes = estimator_checks.check_estimator(RandomProjection(n_components))
    assert sum(outcome["status"] == "passed" for outcome in outcomes) > 40


def test_the_transformer_in_use(rng):
    X = pd.DataFrame(rng.standard_normal((9, 12)), columns=list("abcdefghijkl"))
    fitted = RandomProjection(4, family="sparse_jl", options={"nonzeros": 2}, random_state=7).fit(X)
    M = matrix(jlrp.draw(jax.random.key(7), "sparse_jl", d=12, k=4, nonzeros=2))
    Y = pickle.loads(pickle.dumps(fitted)).set_output(transform="pandas").transform(X)
    assert list(Y.columns) == [f"randomprojection{j}" for j in range(4)]
    np.testing.assert_allclose(Y, X.values @ M.T, atol=1e-12)
    np.testing.assert_allclose(
        fitted.inverse_transform(Y.values), Y @ np.linalg.pinv(M).T, atol=1e-9
    )
    np.testing.assert_array_equal(fitted.components_, M)
    unseeded = [RandomProjection(4).fit_transform(X) for _ in range(2)]
    assert not np.allclose(*unseeded)


def test_auto_uses_d_and_says_what_is_reachable(rng):
    X = rng.standard_normal((100, 784))
    assert RandomProjection(eps=0.5).fit(X).n_components_ == jlrp.min_dim(100, 0.5)
    with pytest.warns(UserWarning, match="proves only eps = 0.24; using an orthogonal map"):
        fitted = RandomProjection(eps=0.1, random_state=0).fit(X)
    assert fitted.n_components_ == jlrp.min_dim(100, 0.1, family="orthogonal", d=784)
    assert np.abs(ratios(fitted.components_, X) - 1).max() < 0.11
