"""The search that ranks a shortlist of candidates."""

import numpy as np
import pytest
from helpers import lowered
from scipy.spatial.distance import cdist

import jlrp
from jlrp import neighbors


def test_search_with_every_candidate_is_exact_far_from_the_origin(key, rng):
    X = (50 + 1e-2 * rng.standard_normal((300, 40))).astype(np.float32)
    index, true = neighbors.build(key, X[7:], k=8), cdist(X[:7], X[7:])
    distances, indices = neighbors.search(index, X[:7], count=5, candidates=10**6)
    np.testing.assert_array_equal(indices, np.argsort(true)[:, :5])
    np.testing.assert_allclose(distances, np.sort(true)[:, :5], rtol=1e-5)
    assert neighbors.search(index, X[9], count=1, candidates=9)[1].tolist() == [2]
    assert "top_k" in lowered(lambda Q: neighbors.search(index, Q, count=2, candidates=9), X[:7])


@pytest.mark.slow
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
