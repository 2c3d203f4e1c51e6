"""The proved k for a subspace, against the singular values of real maps."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from helpers import matrix
from scipy import stats

import jlrp

KEYS = jax.random.split(jax.random.key(0), 200)


def failures(family, k, basis, eps, **options):
    def image(key):
        return jlrp.project(jlrp.draw(key, family, d=basis.shape[1], k=k, **options), basis)

    images = np.asarray(jax.jit(lambda keys: jax.lax.map(image, keys))(KEYS), float)
    return np.sum(np.abs(np.linalg.svd(images, compute_uv=False) ** 2 - 1).max(axis=1) > eps)


def is_rare(count, delta):
    return count <= stats.binom.isf(1e-5, len(KEYS), delta)


def test_the_gaussian_k_holds_and_is_close():
    k = jlrp.subspace_dim(34, 0.5)
    room = np.sqrt(k) * np.abs(np.sqrt([1.5, 0.5]) - 1) - np.sqrt(34)
    assert 0.049 < np.sum(np.exp(-(room**2) / 2)) <= 0.05
    assert is_rare(failures("gaussian", k, np.eye(34), 0.5), 0.05)
    assert not is_rare(failures("gaussian", 2 * k // 5, np.eye(34), 0.5), 0.05)


@pytest.mark.parametrize(
    ("family", "d", "options", "looseness"),
    [
        ("orthogonal", 400, {}, 8),
        ("rademacher", 12, {}, 20),
        ("srht2", 2048, {}, 20),
        ("sparse_jl", 12, {"nonzeros": 3}, 20),
        ("countsketch", 12, {}, 40),
    ],
)
def test_other_families_on_a_subspace_of_few_coordinates(family, d, options, looseness):
    basis = np.pad(np.kron(np.eye(3), [0.5] * 4), ((0, 0), (0, d - 12)))
    k = jlrp.subspace_dim(3, 0.7, 0.1, family, d, **options)
    assert k < d or d == 12
    assert is_rare(failures(family, k, basis, 0.7, **options), 0.1)
    assert not is_rare(failures(family, k // looseness, basis, 0.7, **options), 0.1)


def test_countsketch_needs_r_squared_rows():
    """Coordinates fail if two of them collide, which is the birthday problem."""
    r, k = 40, jlrp.subspace_dim(40, 0.99, family="countsketch")
    assert 0.05 / 2.3 < 1 - np.prod(1 - np.arange(r) / k) <= 0.05


def test_a_line_needs_what_one_pair_does_and_an_isometry_is_enough():
    assert jlrp.subspace_dim(1, 0.3) == jlrp.min_dim(2, 0.3)
    assert jlrp.subspace_dim(30, 0.1, family="orthogonal", d=50) == 50
    assert jlrp.subspace_dim(30, 0.1, family="srht", d=50) == 64
    with pytest.raises(ValueError, match="r must be"):
        jlrp.subspace_dim(51, 0.1, d=50)


@pytest.mark.parametrize("k", [3, 9])
def test_the_distortion_of_a_span(key, rng, k):
    X = (
        rng.standard_normal((4, 15), np.float32)
        * (np.arange(15) % 4 > 0)
        * np.float32([[1], [1e-6], [1], [9]])
    )
    S = jlrp.draw(key, "gaussian", d=15, k=k)
    images = matrix(S) @ scipy.linalg.orth(X.T.astype(float))
    expected = np.linalg.eigvalsh(images.T @ images)[[0, -1]]
    repeated = np.vstack([X, X[0] + X[2], 0 * X[0]])
    for found in (
        jlrp.subspace_distortion(S, repeated),
        jlrp.subspace_distortion(S, scipy.sparse.csr_array(repeated)),
        jax.jit(jlrp.subspace_distortion)(S, repeated),
    ):
        np.testing.assert_allclose(found[:2], expected, atol=2e-5)
