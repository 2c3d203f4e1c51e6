import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import matrix, ratios
from sklearn.utils import estimator_checks

import jlrp
from jlrp.sklearn import RandomProjection


@pytest.mark.slow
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


@pytest.mark.slow
def test_auto_uses_d_and_says_what_is_reachable(rng):
    X = rng.standard_normal((100, 784))
    assert RandomProjection(eps=0.5).fit(X).n_components_ == jlrp.min_dim(100, 0.5)
    with pytest.warns(UserWarning, match="proves only eps = 0.24; using an orthogonal map"):
        fitted = RandomProjection(eps=0.1, random_state=0).fit(X)
    assert fitted.n_components_ == jlrp.min_dim(100, 0.1, family="orthogonal", d=784)
    assert np.abs(ratios(fitted.components_, X) - 1).max() < 0.11
