import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.stats
from helpers import assert_rate, matrix
from jax.experimental.sparse import BCOO
from jax.extend.random import threefry_2x32

import jlrp
from jlrp.projections import _bits, _sparse


def test_the_hash_is_threefry(rng):
    seed, i, j = (rng.integers(2**32, size=n, dtype=np.uint32) for n in (2, 50, 50))
    expected = threefry_2x32(jnp.asarray(seed), jnp.concatenate([i, j]))
    np.testing.assert_array_equal(np.concatenate(_bits.words(jnp.asarray(seed), i, j)), expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "law"),
    [("gaussian", scipy.stats.norm()), ("uniform", scipy.stats.uniform(-(3**0.5), 2 * 3**0.5))],
)
def test_entries_follow_their_law(key, family, law):
    entries = matrix(jlrp.draw(key, family, d=2000, k=1024)).ravel() * 32
    assert scipy.stats.kstest(entries, law.cdf).pvalue > 1e-4
    assert_rate(entries > law.isf(1e-4), 1e-4)


def test_sparse_families_have_their_pattern(key):
    assert_rate(
        matrix(jlrp.draw(key, "very_sparse", d=900, k=500, density=0.02)).ravel() != 0, 0.02
    )
    assert_rate(matrix(jlrp.draw(key, "achlioptas", d=900, k=500)).ravel() != 0, 1 / 3)
    assert np.all(matrix(jlrp.draw(key, "very_sparse", d=9, k=5, density=1)) != 0)
    counts = np.count_nonzero(matrix(jlrp.draw(key, "sparse_jl", d=99, k=20, nonzeros=3)), axis=0)
    assert set(counts) == {3}


@pytest.mark.parametrize(("trials", "p"), [(1024, 1 / 128), (256, 1e-6), (10**9, 1e-3), (5, 0.5)])
def test_sparse_storage_never_overflows(trials, p):
    capacity = _sparse.capacity(trials, p)
    assert scipy.stats.binom.sf(capacity, trials, p) < 1e-30
    assert scipy.stats.binom.sf(0.8 * capacity - 1, trials, p) > 1e-30


def test_a_very_sparse_map_wipes_out_sparse_data_and_sparse_jl_does_not(key):
    identity, lost = scipy.sparse.eye_array(10_000, format="csr"), {}
    for family in ("very_sparse", "sparse_jl"):
        images = np.asarray(jlrp.project(jlrp.draw(key, family, d=10_000, k=442), identity))
        lost[family] = ~images.any(axis=1)
    assert_rate(lost["very_sparse"], 0.99**442)
    assert not lost["sparse_jl"].any()


@pytest.mark.parametrize("d", [1, 2, 32, 2048])
def test_hadamard_transform(rng, d):
    X = rng.standard_normal((3, d), np.float32)
    expected = X @ scipy.linalg.hadamard(d) / np.sqrt(d)
    np.testing.assert_allclose(jlrp.hadamard_transform(X), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("family", "d", "k"), [("srht", 784, 1024), ("srht2", 50, 128), ("orthogonal", 64, 300)]
)
def test_full_size_maps_lose_no_energy(key, family, d, k):
    M = matrix(jlrp.draw(key, family, d=d, k=k))
    np.testing.assert_allclose(M.T @ M, np.eye(d), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["srht", "srht2", "fjlt", "sparse_jl"])
def test_long_vectors(key, rng, family):
    """Leaves that straddle the Hadamard pieces, and a reconstruction that forms no matrix."""
    S = jlrp.draw(key, family, d=150_001, k=32)
    x, M = rng.standard_normal(S.d, np.float32), matrix(S)
    np.testing.assert_allclose(jlrp.project_tree(S, [x[:777], x[777:]]), M @ x, atol=5e-3)
    np.testing.assert_allclose(jlrp.reconstruct(S, M @ x), np.linalg.pinv(M) @ (M @ x), atol=1e-5)


def test_working_memory_follows_the_input_and_not_the_matrix(key):
    def scratch(f, *args):
        return jax.jit(f).lower(*args).compile().memory_analysis().temp_size_in_bytes

    S = jlrp.draw(key, "gaussian", d=10**7, k=256, stored=False)
    tree = [jax.ShapeDtypeStruct((10**6,), jnp.float32)] * 10
    assert scratch(jlrp.project_tree, S, tree) < 4 * 10**7  # less than one concatenated copy
    rows = BCOO((jnp.ones(1000), jnp.zeros((1000, 2), int)), shape=(256, 10**7))
    assert scratch(jlrp.project, S, rows) < 10**7


def test_flags_and_key_formats_do_not_change_the_map(key):
    expected = matrix(jlrp.draw(key, "gaussian", d=5, k=3))
    with jax.threefry_partitionable(False):
        found = matrix(jlrp.draw(jax.random.PRNGKey(0), "gaussian", d=5, k=3))
    np.testing.assert_array_equal(found, expected)
    one, two = (jlrp.draw(jax.random.key(s, impl="rbg"), "gaussian", d=5, k=3) for s in (1, 2))
    assert not np.allclose(matrix(one), matrix(two))


def test_precision_can_be_traded(key):
    S = jlrp.draw(key, "gaussian", d=5, k=3)
    text = jax.jit(lambda x: jlrp.project(S, x, precision="default")).lower(np.ones(5)).as_text()
    assert "dot_general" in text
    assert "HIGHEST" not in text


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("gauss", {}, "unknown family 'gauss'; choose from gaussian"),
        ("gaussian", {"k": 0}, "k must be a whole number from 1"),
        ("gaussian", {"d": 2.5}, "got 2.5"),
        ("gaussian", {"scale": 0}, "scale must lie in"),
        ("gaussian", {"density": 0.5}, "unknown option 'density'"),
        ("very_sparse", {"density": 0}, "density must lie in"),
        ("sparse_jl", {"nonzeros": 5}, "from 1 to 4"),
    ],
)
def test_bad_draws(key, family, options, message):
    with pytest.raises(ValueError, match=message):
        jlrp.draw(key, family, **{"d": 8, "k": 4} | options)


def test_wide_integers_do_not_wrap(key):
    S, x = jlrp.draw(key, "rademacher", d=1, k=1), np.array([[2**40]])
    for rows in (x, scipy.sparse.csr_array(x)):
        assert abs(jlrp.project(S, rows)) == 2.0**40


@pytest.mark.quick_cases()
@pytest.mark.parametrize("family", ["uniform", "countsketch", "srht"])
def test_trees_of_equal_leaves_under_vmap_and_grad(key, rng, family):
    S, X = jlrp.draw(key, family, d=23, k=4), rng.standard_normal((2, 23), np.float32)

    def image(x):
        return jlrp.project_tree(S, [x[:5], x[5:8], x[8:13], x[13:18].reshape(5, 1), x[18:]])

    np.testing.assert_allclose(jax.vmap(image)(X), X @ matrix(S).T, atol=1e-5)
    np.testing.assert_allclose(jax.jacrev(image)(X[0]), matrix(S), atol=1e-6)


def test_bad_sizes(key):
    for bad in (0, jax.random.split(key)):
        with pytest.raises(ValueError, match="one PRNG key"):
            jlrp.draw(bad, "gaussian", d=8, k=4)
    with pytest.raises(ValueError, match="must come from jlrp.draw"):
        jlrp.project(np.eye(2), np.ones(2))
    S = jlrp.draw(key, "gaussian", d=8, k=4)
    for f in (jlrp.project, jlrp.adjoint, jlrp.reconstruct, jlrp.project_tree):
        with pytest.raises(ValueError, match="7"):
            f(S, np.ones(7))
    with pytest.raises(ValueError, match="power of two"):
        jlrp.hadamard_transform(np.ones(7))
    with pytest.raises(MemoryError, match="stored=False.* would need 400 TB"):
        jlrp.draw(key, "gaussian", d=10**9, k=10**5)


def test_half_precision_can_ask_for_a_wider_result(key):
    S, x = jlrp.draw(key, "rademacher", d=4096, k=4), np.full(4096, 3e4, np.float16)
    assert not np.isfinite(jlrp.project(S, x)).all()
    for y in (jlrp.project(S, x, dtype="f4"), jlrp.project_tree(S, [x], dtype="f4")):
        np.testing.assert_allclose(y, matrix(S) @ x.astype(float), rtol=1e-5)


@pytest.mark.slow
def test_unusual_input_works_or_is_named(key, rng):
    S, X = jlrp.draw(key, "gaussian", d=3, k=2), rng.standard_normal((4, 3))
    for rows in (X.astype(">f4"), X.astype(np.longdouble), scipy.sparse.csr_array(X, dtype="g")):
        np.testing.assert_allclose(jlrp.project(S, rows), X @ matrix(S).T, atol=1e-5)
        assert np.isclose(jlrp.distortion(S, rows).worst, jlrp.distortion(S, X).worst, 1e-4)
    for leaf in (key, np.zeros(1, jax.dtypes.float0), "text"):
        with pytest.raises(ValueError, match=r"leaf tree\['odd'\] must hold real"):
            jlrp.project_tree(S, {"w": np.ones(2), "odd": leaf})
    broken = scipy.sparse.csc_array(([1.0], [9], [0, 1, 1, 1]), (4, 3))
    for call in (lambda: jlrp.distortion(S, broken), lambda: jlrp.randomized_svd(key, broken, 1)):
        with pytest.raises(ValueError, match="out of range"):
            call()
    with pytest.raises(ValueError, match="must come from"):
        jlrp.distortion(matrix(S), X)
