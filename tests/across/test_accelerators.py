"""An accelerator's programs, run on the CPU; and the settings that its users tend to have."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from flax import nnx
from helpers import matrix

import jlrp
from jlrp import network, sweep
from jlrp._backend.devices import TPU, assuming

D = 24


@pytest.fixture
def X(rng):
    return rng.standard_normal((40, D), np.float32) / 5


@pytest.fixture
def net():
    return network.SigmoidNet(D, 3, bias=True, rngs=nnx.Rngs(0))


def assert_as_on_a_cpu(work, tolerance=2e-4):
    expected = work()
    with assuming(TPU):
        for found, wanted in zip(work(), expected, strict=True):
            np.testing.assert_allclose(found, wanted, rtol=tolerance, atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("family", jlrp.FAMILIES)
def test_sweeps(key, X, net, family):
    how = {"ks": [8, 40], "trials": 3, "family": family}
    assert_as_on_a_cpu(
        lambda: [
            sweep.distortions(key, X, **how),
            sweep.network_errors(key, net, X, **how),
            sweep.pair_errors(key, X, **how),
            sweep.over_images(key, lambda key, Y, data: (Y * Y).sum(), X, **how),
            sweep.over_maps(key, lambda key, S, X: jlrp.project(S, X).max(), X, d=D, **how),
        ]
    )


@pytest.mark.slow
def test_fits_sparse_rows_and_applications(key, X, net):
    labelled, sparse = (X, X[:, 0] + X[:, 1]), scipy.sparse.csr_array(np.where(X > 0.2, X, 0))
    how = {"ks": [5, 16, 40], "trials": 2}
    assert_as_on_a_cpu(
        lambda: [
            sweep.scores(key, net, labelled, labelled, method="least_squares", **how),
            sweep.scores(key, net, labelled, labelled, method="trained", steps=5, **how),
            sweep.distortions(key, sparse, family="sparse_jl", **how),
            sweep.distortions(key, X, sampling="law", **how),
            jlrp.randomized_svd(key, X, 3)[1],
            *jlrp.neighbors.search(jlrp.neighbors.build(key, X, k=8), X[:5], count=2, candidates=9),
            jlrp.certify(key, X, 0.9, draws=2)[1].worst,
        ],
        2e-3,
    )


@pytest.mark.slow
def test_rbg_keys_give_cells_that_do_not_depend_on_the_batch(X, net):
    key = jax.random.key(0, impl="rbg")
    few, many = (sweep.network_errors(key, net, X, ks=[8, 999], trials=t) for t in (2, 5))
    np.testing.assert_allclose(few, many[:2], rtol=1e-5)


def test_a_map_too_large_for_its_indices_is_refused(key):
    with pytest.raises((ValueError, MemoryError), match="stored=False"):
        jlrp.draw(key, "sparse_jl", d=2**28, k=64)


def test_strict_promotion(key, X, net):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        trained = network.train(key, net, X, X[:, 0] > 0, steps=3)
        small = network.compress(trained, jlrp.draw(key, "orthogonal", d=D, k=D))
        np.testing.assert_allclose(small(X), trained(X), atol=1e-5)


def test_least_squares_in_bfloat16(key, X, net):
    how, y = {"ks": [8], "trials": 2, "method": "least_squares"}, np.asarray(net(X))
    half = jnp.asarray(X, jnp.bfloat16)
    found, expected = (sweep.scores(key, net, (x, y), (x, y), **how) for x in (half, X))
    np.testing.assert_allclose(np.float32(found), expected, atol=0.02)


@pytest.mark.parametrize("rank", [12, 60])
def test_least_squares_by_products_alone(key, rng, rank):
    """Singular values that span a factor of 1,000, at full rank and below k."""
    X = rng.standard_normal((600, rank)) * np.geomspace(1, 1e-3, rank) @ rng.normal(size=(rank, 60))
    net, S = network.SigmoidNet(60, 3, rngs=nnx.Rngs(0)), jlrp.draw(key, "gaussian", d=60, k=40)
    with assuming(TPU):
        small = network.compress(net, S, fit_to=X)
    Y, targets = X @ matrix(S).T, X @ np.asarray(net.w[...]).T
    expected = Y @ np.linalg.lstsq(Y, targets, rcond=1e-9)[0]
    np.testing.assert_allclose(Y @ np.asarray(small.net.w[...]).T, expected, atol=2e-3)


@pytest.mark.quick_cases()
@pytest.mark.parametrize(("d", "k"), [(300, 300), (500, 129), (140, 400), (9, 4)])
def test_orthogonal_maps_by_panels(key, d, k):
    lapack = matrix(jlrp.draw(key, "orthogonal", d=d, k=k))
    with assuming(TPU):
        found = matrix(jlrp.draw(key, "orthogonal", d=d, k=k))
    np.testing.assert_allclose(found, lapack, atol=2e-5)
    stretches = np.linalg.svd(found, compute_uv=False) ** 2 / max(d / k, 1)
    np.testing.assert_allclose(stretches, 1, atol=4e-6)  # what the bounds set aside
