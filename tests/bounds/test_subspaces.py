"""The proved k for a subspace, against the singular values of real maps."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from helpers import matrix
from scipy import stats

import jlrp
from jlrp.bounds._dimensions import Law
from jlrp.bounds._subspaces import _by_one_vector

KEYS = jax.random.split(jax.random.key(0), 200)


def failures(family, k, basis, eps, **options):
    def image(key):
        return jlrp.project(jlrp.draw(key, family, d=basis.shape[1], k=k, **options), basis)

    images = np.asarray(jax.jit(lambda keys: jax.lax.map(image, keys))(KEYS), float)
    return np.sum(np.abs(np.linalg.svd(images, compute_uv=False) ** 2 - 1).max(axis=1) > eps)


def is_rare(count, delta):
    return count <= stats.binom.isf(1e-5, len(KEYS), delta)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "d", "k"), [("gaussian", None, 728), ("orthogonal", 784, 339)])
def test_the_exact_k_holds_for_our_own_maps_and_is_close(family, d, k):
    assert jlrp.subspace_dim(34, 0.5, family=family, d=d) == k
    basis = np.eye(34, d or 34)
    assert is_rare(failures(family, k, basis, 0.5), 0.05)
    assert not is_rare(failures(family, int(0.85 * k), basis, 0.5), 0.05)


@pytest.mark.quick_cases()
@pytest.mark.filterwarnings("ignore:the proved k")
@pytest.mark.parametrize(
    ("family", "d", "options", "looseness"),
    [
        ("orthogonal", 400, {}, 2),
        ("rademacher", 12, {}, 4),
        ("srht2", 2048, {}, 5),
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


def test_a_hadamard_map_holds_on_the_subspace_that_is_worst_for_it():
    """Coordinates become a few distinct rows, and one that is sampled unevenly distorts."""
    r, d = 16, 4096
    k = jlrp.subspace_dim(r, 0.9, family="srht", d=d)
    assert k < d / 2
    assert is_rare(failures("srht", k, np.eye(r, d), 0.9), 0.05)
    assert not is_rare(failures("srht", k // 14, np.eye(r, d), 0.9), 0.05)


@pytest.mark.parametrize("r", [2, 5, 40])
def test_the_chance_of_a_near_vector_is_not_overstated(r):
    law = Law.checked("gaussian", None, {})
    k = 200 * r
    by_cap = np.exp(law.log_failure(k, 0.5 * 0.84)) / stats.beta.cdf(0.08, (r - 1) / 2, 0.5)
    assert by_cap <= _by_one_vector(law, r, 0.5, 0.08)(k) <= 1.1 * by_cap < 1


@pytest.mark.slow
def test_a_k_that_reduces_nothing_is_remarked_on():
    with pytest.warns(
        UserWarning, match="not below d = 5,000.*Gaussian k.*728.*subspace_distortion"
    ):
        assert jlrp.subspace_dim(34, 0.5, family="countsketch", d=5000) > 5000
    assert jlrp.subspace_dim(34, 0.5, family="srht2", d=5000) < 5000


@pytest.mark.filterwarnings("ignore:the proved k")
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


@pytest.mark.parametrize(
    ("rows", "is_traced"),
    [
        (np.eye(2, 3, dtype=np.float32) * 1e20, True),
        (np.eye(2, 3, dtype=np.float32) * np.float32([[3e38], [1e-37]]), True),
        (np.eye(2, 3) * [[1e-170], [1e170]], False),
        (np.int32([[10**6, 10**6, 0], [10**6, 10**6 + 1, 0]]), False),
        (np.eye(2, 3, dtype=np.int32), True),
    ],
)
def test_no_direction_of_a_span_is_lost(rows, is_traced):
    measure = jax.jit(jlrp.subspace_distortion) if is_traced else jlrp.subspace_distortion
    found = measure(jlrp.from_matrix([[2.0, 0, 0], [0, 1, 0]]), rows)
    np.testing.assert_allclose(found, (1, 4, 3), rtol=1e-5)


def test_a_hadamard_map_pays_for_its_ties():
    """At d = 2³⁰ they multiply the chance of a bad sample by e."""
    r, eps, d = 300, 0.5, 2**30
    k = jlrp.subspace_dim(r, eps, family="srht", d=d)
    longest = np.linspace(r + 1, 3 * r, 5000)
    long_row = d * np.exp(-(longest - r - r * np.log(longest / r)) / 2)
    sample = sum(r * np.exp(-k * ((1 + u) * np.log1p(u) - u) / longest) for u in (eps, -eps))
    assert 0.049 < np.min(long_row + np.e * sample) <= 0.05
