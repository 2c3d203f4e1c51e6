"""Trees that are too large to join, and maps from over 2³⁰ numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_mean, matrix

import jlrp
from jlrp.projections import _trees
from jlrp.projections._bits import LongIndex
from jlrp.projections._keys import quick_to_compile, trial_keys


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


def columns(S, first, count=64):
    image = jax.jit(lambda S, start: S._project_part(jnp.eye(count), start, "highest"))
    return np.asarray(image(S, LongIndex.of(np.array(first))))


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


@pytest.mark.slow
def test_a_real_tree_of_over_a_billion_numbers(key):
    S = jlrp.draw(key, "countsketch", d=2**30 + 64, k=32, stored=False)
    x = np.arange(64, dtype=np.float32)
    found = jlrp.project_tree(S, [jnp.zeros(2**30, jnp.int8), x])
    np.testing.assert_allclose(found, x @ columns(S, 2**30), atol=1e-4)
