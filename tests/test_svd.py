import jax
import numpy as np
import pytest
import scipy.sparse
from helpers import lowered
from jax.experimental.sparse import BCOO
from jax.test_util import check_grads
from sklearn.utils import extmath

import jlrp


@pytest.mark.quick_cases()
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


@pytest.mark.quick_cases()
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


@pytest.mark.slow
def test_the_gradient_of_an_inexact_svd_is_that_of_its_algorithm(key, rng):
    def value(A):
        U, s, Vt = jlrp.randomized_svd(key, A, 2, oversample=1, power_iterations=1)
        return ((U * s) @ Vt)[0].sum()

    with jax.enable_x64(True):
        check_grads(value, (rng.standard_normal((9, 7)),), order=1, eps=1e-6)


@pytest.mark.slow
def test_svd_of_sparse_matrices(key):
    A = scipy.sparse.random_array((60, 90), density=0.2, rng=0, dtype=np.float32)
    expected = jlrp.randomized_svd(key, A.toarray(), 5)
    for sparse in (A, BCOO.from_scipy_sparse(A)):
        for a, b in zip(jlrp.randomized_svd(key, sparse, 5), expected, strict=True):
            np.testing.assert_allclose(a, b, atol=1e-3)
    wide = scipy.sparse.random_array((330, 2_000_000), density=5e-5, rng=0, format="csr")
    U, s, Vt = map(np.asarray, jlrp.randomized_svd(key, wide, 3))
    np.testing.assert_allclose(wide.T @ U, Vt.T * s, atol=1e-4)
