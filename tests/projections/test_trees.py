"""Trees that are too large to join, and maps from over 2³⁰ numbers."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_mean, matrix

import jlrp
from jlrp.projections import _keys, _trees
from jlrp.projections._bits import LongIndex
from jlrp.projections._keys import quick_to_compile, trial_keys


@pytest.mark.quick_cases("countsketch")
@pytest.mark.parametrize("family", ["uniform", "very_sparse", "countsketch", "srht", "fjlt"])
def test_leaf_by_leaf_gives_the_same(key, rng, monkeypatch, family):
    for name, small in {
        "_NEVER_COPIED": 0,
        "_ALWAYS_COPIED": 6,
        "_BLOCK": 4,
        "_LONGEST_RUN": 8,
    }.items():
        monkeypatch.setattr(_trees, name, small)
    S = jlrp.draw(key, family, d=41, k=4)
    X = rng.standard_normal((2, 41), np.float32)

    def image(x):
        return jlrp.project_tree(
            S, [x[:5], x[5:12], x[12:17].reshape(5, 1), x[17:].reshape(2, 3, 4)]
        )

    np.testing.assert_allclose(jax.vmap(image)(X), X @ matrix(S).T, atol=1e-5)
    np.testing.assert_allclose(jax.jacrev(image)(X[0]), matrix(S), atol=1e-6)


@pytest.mark.quick_cases()
@pytest.mark.parametrize("family", ["gaussian", "countsketch", "srht"])
def test_small_leaves_are_joined_around_large_and_empty_ones(key, rng, monkeypatch, family):
    small = {"_NEVER_COPIED": 0, "_ALWAYS_COPIED": 40, "_BLOCK": 32, "_MOST_BRANCHES": 3}
    for name, value in small.items():
        monkeypatch.setattr(_trees, name, value)
    sizes = [0, 3, 50, 17, 0, 1, 39, 22, 31, 8, 40, 29, 61, 13, 0]
    S = jlrp.draw(key, family, d=sum(sizes), k=8)
    x = rng.standard_normal(S.d, np.float32)

    def image(x):
        return jlrp.project_tree(S, jnp.split(x, np.cumsum(sizes)[:-1]))

    np.testing.assert_allclose(image(x), matrix(S) @ x, atol=1e-4)
    np.testing.assert_allclose(jax.grad(lambda x: image(x)[0])(x), matrix(S)[0], atol=1e-6)


def test_leaves_of_distinct_sizes_share_programs_and_are_not_all_copied(key):
    def lowered(count):
        tree = [jax.ShapeDtypeStruct((250_000 + 37 * at,), jnp.float32) for at in range(count)]
        S = jlrp.draw(key, "countsketch", d=sum(leaf.size for leaf in tree), k=64, stored=False)
        return jax.jit(jlrp.project_tree).lower(S, tree)

    few, many = lowered(20), lowered(200)
    assert many.as_text().count("stablehlo.while") <= 2 * few.as_text().count("stablehlo.while")
    assert many.compile().memory_analysis().temp_size_in_bytes < 2**25  # of 200 MB


@pytest.mark.parametrize("is_joined", [True, False])
def test_leaves_of_several_dtypes_under_strict_promotion(key, monkeypatch, is_joined):
    if not is_joined:
        monkeypatch.setattr(_trees, "_NEVER_COPIED", 0)
    x = np.arange(12 + is_joined, dtype=np.float32)
    S = jlrp.draw(key, "countsketch", d=len(x), k=4)
    tree = [jnp.asarray(x[:3], jnp.bfloat16), jnp.asarray(x[3:7], jnp.int32), jnp.asarray(x[7:])]
    with jax.numpy_dtype_promotion("strict"):
        found = jlrp.project_tree(S, tree)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, matrix(S) @ x, atol=1e-5)


def test_leaves_that_vary_in_a_shard_map_are_joined_with_those_that_do_not(key, monkeypatch):
    monkeypatch.setattr(_trees, "_NEVER_COPIED", 0)
    monkeypatch.setattr(_trees, "_BLOCK", 8)
    S = jlrp.draw(key, "countsketch", d=16, k=4)
    x = np.arange(16, dtype=np.float32)
    split = jax.sharding.PartitionSpec("x")
    image = jax.shard_map(
        lambda own: jlrp.project_tree(S, [x[:8], own]),
        mesh=jax.sharding.Mesh(jax.devices()[:1], "x"),
        in_specs=split,
        out_specs=split,
    )
    np.testing.assert_allclose(jax.jit(image)(x[8:]), matrix(S) @ x, atol=1e-5)


def columns(S, first, count=64):
    image = jax.jit(lambda S, start: S._project_part(jnp.eye(count), start, "highest"))
    return np.asarray(image(S, LongIndex.of(np.array(first))))


@pytest.mark.quick_cases()
@pytest.mark.parametrize(
    ("family", "options"), [("gaussian", {}), ("sparse_jl", {}), ("very_sparse", {"density": 0.3})]
)
def test_a_huge_map_begins_as_a_small_one_and_never_repeats(key, family, options):
    S = jlrp.draw(key, family, d=2**40, k=32, stored=False, **options)
    start = columns(S, 0)
    np.testing.assert_allclose(start.T, matrix(jlrp.draw(key, family, d=64, k=32, **options)), 1e-6)
    for first in (2**31, 2**32, 2**39, 2**40 - 2**32):
        far = columns(S, first)
        assert_mean(np.sum(far * start, axis=1), 0)
        assert_mean(np.sum(far * far, axis=1), 1)
    np.testing.assert_array_equal(columns(S, 2**32 - 32)[32:], columns(S, 2**32)[:32])


@pytest.mark.parametrize("family", ["rademacher", "countsketch"])
def test_a_huge_tree_needs_little_memory(key, family):
    shapes = [(2**20, 2**13), (2**15, 2**15), (7,)]
    tree = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes]
    S = jlrp.draw(key, family, d=2**33 + 2**30 + 7, k=64, stored=False)
    room = jax.jit(jlrp.project_tree).lower(S, tree).compile().memory_analysis()
    assert room.temp_size_in_bytes < 2**27


def test_the_limits_are_named(key, tmp_path):
    S = jlrp.draw(key, "countsketch", d=2**31, k=4, stored=False)
    jlrp.save(tmp_path / "S", S)
    np.testing.assert_array_equal(columns(jlrp.load(tmp_path / "S"), 2**30), columns(S, 2**30))
    with pytest.raises(ValueError, match="only for project_tree"):
        jlrp.to_matrix(S)
    with pytest.raises(ValueError, match="stored=False"):
        jlrp.draw(key, "countsketch", d=2**31, k=4)
    with pytest.raises(ValueError, match="d must"):
        jlrp.draw(key, "countsketch", d=2**40 + 1, k=4, stored=False)


@pytest.mark.slow
def test_our_keys_draw_what_those_of_jax_draw(key):
    def draws(key):
        first, second = jax.random.split(jax.random.fold_in(key, 7))
        small = jax.random.bits(first, (5,), jnp.uint8)
        return jax.random.normal(first, (3, 5)), jax.random.randint(second, (9,), 0, 1000), small

    for is_wide in (False, True):
        with jax.enable_x64(is_wide):
            for ours, theirs in zip(draws(quick_to_compile(key)), draws(key), strict=True):
                np.testing.assert_array_equal(ours, theirs)
    assert trial_keys(key, np.uint32([0, 5]))[1] == jax.random.fold_in(key, 5)


def test_our_keys_fall_back_to_those_of_jax(key, monkeypatch):
    monkeypatch.setitem(sys.modules, "jax.extend.random", None)
    monkeypatch.setattr(_keys, "_unrolled", _keys._unrolled.__wrapped__)
    assert quick_to_compile(key) == key


@pytest.mark.slow
def test_the_import_needs_no_custom_generator():
    code = (
        "import jax.extend.random as r; del r.define_prng_impl, r.threefry_prng_impl; import jlrp"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
def test_a_real_tree_of_over_a_billion_numbers(key):
    S = jlrp.draw(key, "countsketch", d=2**30 + 64, k=32, stored=False)
    x = np.arange(64, dtype=np.float32)
    optimised = jax.jit(jlrp.project_tree, compiler_options={"xla_backend_optimization_level": 2})
    found = optimised(S, [jnp.zeros(2**30, jnp.int8), x])
    np.testing.assert_allclose(found, x @ columns(S, 2**30), atol=1e-4)


@pytest.mark.quick_cases()
@pytest.mark.parametrize("family", ["gaussian", "countsketch", "srht2"])
def test_adjoint_tree_is_the_transpose_in_the_shape_of_a_tree(key, rng, family):
    like = {"w": np.zeros((3, 4), np.float32), "b": (jax.ShapeDtypeStruct((5,), jnp.bfloat16), 7)}
    S, y = jlrp.draw(key, family, d=18, k=6), rng.standard_normal((2, 6), np.float32)
    found = jax.jit(jax.vmap(lambda y: jlrp.adjoint_tree(S, y, like)))(y)
    expected = y @ matrix(S)
    assert [leaf.dtype for leaf in jax.tree.leaves(found)] == [jnp.bfloat16, np.float32, np.float32]
    np.testing.assert_allclose(np.float32(found["b"][0]), expected[:, :5], rtol=0.01)
    np.testing.assert_allclose(found["w"].reshape(2, 12), expected[:, 6:], atol=1e-5)
    slope = jax.grad(lambda y: jlrp.adjoint_tree(S, y, like)["b"][1])(y[0])
    np.testing.assert_allclose(slope, matrix(S)[:, 5], atol=1e-6)
    with pytest.raises(ValueError, match=r"shape \(6,\)"):
        jlrp.adjoint_tree(S, y, like)


def test_a_stored_map_takes_large_leaves_where_they_lie(key, rng):
    leaves = [rng.standard_normal((8, size), np.float32) for size in (3, 40_000, 0, 5, 7, 50_000)]
    S = jlrp.draw(key, "sparse_jl", d=90_015, k=8, nonzeros=2)
    program = jax.jit(jax.vmap(jlrp.project_tree, (None, 0)))
    np.testing.assert_allclose(program(S, leaves), np.hstack(leaves) @ matrix(S).T, atol=0.01)
    assert "8x90015x" not in program.lower(S, leaves).as_text()
