"""Centring loses no digits to an offset, and an index does not follow its owner's array."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jlrp
from jlrp._backend.memory import aligned_empty
from jlrp.sklearn import RandomProjection


def counts(jitter):
    """Beside a column of times, which is constant unless it has a jitter."""
    rng = np.random.default_rng(0)
    A = rng.poisson([9, 0.2, 4, 1, 0.5], (301, 5))
    return np.c_[A, 1_700_000_077 + jitter * rng.integers(20, size=301)]


def with_repeats(A):
    """Its first row is stored as two halves, and it ends in padding."""
    B = BCOO.fromdense(jnp.asarray(A, jnp.float32), nse=A.size)
    values = jnp.where(B.indices[:, 0] == 0, B.data / 2, B.data)
    repeats = jnp.where(B.indices[:6, 0] == 0, values[:6], 0)
    return BCOO((jnp.r_[values, repeats], jnp.r_[B.indices, B.indices[:6]]), shape=A.shape)


EXACT = {
    "float64": lambda A: A.astype(float),
    "int64": np.asarray,
    "frame": pd.DataFrame,
    "lists": np.ndarray.tolist,
    "csr": scipy.sparse.csr_array,
    "float csc": lambda A: scipy.sparse.csc_matrix(A, dtype=float),
    "jax int32": jnp.asarray,
}
ROUNDED = {
    "float32": np.float32,
    "float32 csr": lambda A: scipy.sparse.csr_array(A, dtype=np.float32),
    "bcoo": with_repeats,
}


@pytest.mark.quick_cases()
@pytest.mark.parametrize("form", [*EXACT, *ROUNDED])
def test_an_offset_costs_no_digits(key, form):
    for jitter in (0, 1) if form in EXACT else (0,):
        A = counts(jitter)
        _, s, Vt = np.linalg.svd(A - A.mean(axis=0), full_matrices=False)
        given = (EXACT | ROUNDED)[form](A)
        _, values, axes = jlrp.randomized_svd(key, given, 3, center=True)
        np.testing.assert_allclose(values, s[:3], rtol=1e-4)
        S = jlrp.draw(key, jlrp.baselines.pca(given), d=6, k=3)
        for found in axes, jlrp.to_matrix(S):
            np.testing.assert_allclose(abs(np.asarray(found) @ Vt[:3].T), np.eye(3), atol=1e-3)
        if scipy.sparse.issparse(given):
            np.testing.assert_array_equal(given.toarray(), A.astype(given.dtype))


def test_sparse_rows_stay_sparse_when_they_are_centred(key):
    n = 200_000  # dense, they would take 160 GB
    A = scipy.sparse.coo_array(([30, 20], ([0, 1], [5, 9])), shape=(n, n))
    A = scipy.sparse.hstack([A, np.full((n, 1), 1_700_000_077)], "csr")
    s = jlrp.randomized_svd(key, A, 2, oversample=1, power_iterations=1, center=True)[1]
    np.testing.assert_allclose(s, [30, 20], rtol=1e-3)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_centring_does_not_hide_where_a_nan_is(key, form):
    A = counts(0).astype(float)
    A[7, 5] = np.nan
    with pytest.raises(ValueError, match="NaN at row 7, column 5"):
        jlrp.randomized_svd(key, form(A), 2, center=True)


@pytest.mark.parametrize("sparse", [False, True])
def test_what_was_fitted_does_not_follow_the_array(key, rng, sparse):
    X = aligned_empty((64, 16), np.float32)  # which JAX does not copy
    X[...] = before = rng.standard_normal(X.shape, np.float32)
    given = scipy.sparse.csr_array(X) if sparse else X
    index = jax.block_until_ready(jlrp.neighbors.build(key, given, k=8))
    transformer = RandomProjection(4, random_state=0).fit(given)
    matrix = transformer.components_.copy()
    (given.data if sparse else given)[...] = 0
    transformer.components_[...] = 0
    found = jlrp.neighbors.search(index, before[:1], count=5, candidates=64)[0]
    exact = np.sort(np.linalg.norm(before - before[0], axis=1))[:5]
    np.testing.assert_allclose(found[0], exact, atol=1e-5)
    np.testing.assert_allclose(transformer.transform(before), before @ matrix.T, atol=1e-5)
