"""Codes against plain NumPy, and their intervals from both sides, in float32."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import assert_mean, assert_rate, lowered, matrix
from jax.experimental.sparse import BCOO

import jlrp
from jlrp import codes
from jlrp._backend.devices import CPU, assuming
from jlrp.bounds._codes import quantiser

D, K = 20, 13
RNG = np.random.default_rng(0)
X = RNG.standard_normal((9, D), np.float32) * (RNG.random((9, D)) < 0.6)
Q = RNG.standard_normal((4, D), np.float32)
close = functools.partial(np.testing.assert_allclose, rtol=1e-4, atol=1e-4)


def draw(family="gaussian", d=D, k=K, **options):
    return jlrp.draw(jax.random.key(1), family, d=d, k=k, **options)


def by_hand(S, X, bits):
    """The images and their levels."""
    images = X @ matrix(S).T
    g = images * np.sqrt(S.k) / np.linalg.norm(X, axis=1, keepdims=True)
    half = quantiser(bits).levels
    levels = np.r_[half, -half]
    return images, levels[np.abs(g[..., None] - levels).argmin(axis=-1)]


@pytest.mark.parametrize("bits", range(1, 9))
def test_every_estimate_is_its_formula(bits):
    S = draw()
    C = codes.encode(S, X, bits)
    assert (len(C), C.nbytes) == (9, 9 * (-(-K * bits // 8) + 12))
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(C)) == C.nbytes + 4 * D * K
    images, c = by_hand(S, X, bits)
    matches = np.sum(c * images, axis=1)
    decoded = c * (np.sum(images**2, axis=1) / matches)[:, None]
    close(codes.decode(C), decoded)
    asked = Q @ matrix(S).T
    close(codes.inner_products(C, Q), asked @ c.T * np.sum(X**2, axis=1) / matches)
    squares = np.sum(asked**2, axis=1)[:, None] + np.sum(images**2, axis=1) - 2 * asked @ decoded.T
    close(codes.squared_distances(C, Q), np.maximum(squares, 0))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["srht2", "sparse_jl", "composed"])
def test_any_map_and_any_form_of_rows(family):
    S = draw("srht2", 16) @ draw("countsketch", D, 16) if family == "composed" else draw(family)
    C = codes.encode(S, X, 3)
    expected = codes.inner_products(C, Q)
    close(np.diagonal(codes.inner_products(C, X)), np.sum(X**2, axis=1))
    for form in scipy.sparse.csr_array, BCOO.fromdense, np.ndarray.tolist, np.float64:
        close(codes.inner_products(codes.encode(S, form(X), 3), form(Q)), expected)
    close(codes.inner_products(C, Q[0]), expected[0])


@pytest.mark.slow
def test_under_jit_vmap_and_for_accelerators():
    def everything(S, X, Q):
        C = codes.join([codes.encode(S, X[:4], 3), codes.encode(S, X[4:], 3)])
        estimates = codes.inner_products(C, Q), codes.squared_distances(C, Q)
        return codes.decode(C), estimates, codes.interval(C, Q)

    S = draw("orthogonal")
    expected = everything(S, X, Q)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        batch = jax.jit(jax.vmap(everything, (None, 0, None)))(S, np.stack([-X, X]), Q)
    jax.tree.map(lambda found, one: close(found[1], one), batch, expected)
    with jax.enable_x64(True):
        jax.tree.map(close, everything(S, X.astype(float), Q), expected)
    with assuming(CPU._replace(product=4 * D * 4)):  # in blocks of four rows
        jax.tree.map(close, everything(S, X, Q), expected)
    assert "ui8" in lowered(everything, S, X, Q)


def test_batches_are_joined_saved_and_loaded(tmp_path):
    S = draw()
    whole = codes.encode(S, X, 5)
    jlrp.save(tmp_path / "first", codes.encode(S, X[:4], 5))
    parts = jlrp.load(tmp_path / "first"), codes.encode(S, X[:0], 5), codes.encode(S, X[4:], 5)
    jax.tree.map(close, codes.join(parts), whole)
    for other in codes.encode(S, X, 4), codes.encode(draw(scale=2), X, 5):
        with pytest.raises(ValueError, match="batch 1 was made with another"):
            codes.join([whole, other])


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_zero_rows_and_extreme_scales(form):
    S = draw("orthogonal")
    usual = codes.encode(S, X)
    sizes = np.float32([[1e-25], [1e35], [0], [1], [1], [1], [1], [1], [1]])
    C = codes.encode(S, form(X * sizes))
    for found, expected in zip(codes.interval(C, Q), codes.interval(usual, Q), strict=True):
        np.testing.assert_allclose(found, expected * sizes.T, rtol=1e-3)
    assert not codes.decode(C)[2].any()
    assert not np.any(codes.interval(usual, np.zeros(D)))
    for rows in X * 1e-42, X.astype(float) * 1e-60, X.astype(float) * 1e60, X * np.nan:
        with pytest.raises(ValueError, match="row 0"):
            codes.encode(S, form(rows))
    for estimate in codes.inner_products, codes.squared_distances, codes.interval:
        for size in 1e-25, 1e25:
            with pytest.raises(ValueError, match="too large or too small"):
                estimate(codes.encode(S, form(size * X)), size * Q)


def pairs(d):
    """Rows and queries: at right angles, sparse, nearly parallel, parallel, and nearly opposite."""
    a, b = np.linalg.qr(np.random.default_rng(1).standard_normal((d, 2)))[0].T
    e = np.eye(d)
    rows = [a, e[0] + 0.9 * e[1], 7 * a, a, a]
    queries = [b, e[1], a + 0.1 * b, 3 * a, 0.2 * b - a]
    return np.float32(rows), np.float32(queries)


@pytest.mark.quick_cases("gaussian-8-1", "orthogonal-6")
@pytest.mark.parametrize(
    ("family", "k", "bits", "options"),
    [
        ("gaussian", 8, 1, {}),
        ("gaussian", 3, 4, {"scale": 3.0}),
        ("gaussian", 8, 2, {"scale": 0.5, "stored": False}),
        ("orthogonal", 6, 1, {}),
        ("orthogonal", 4, 8, {}),
        ("orthogonal", 9, 2, {"scale": 2.0}),
    ],
)
def test_an_interval_misses_as_often_as_it_says(family, k, bits, options):
    rows, queries = pairs(6)
    true = np.sum(rows.astype(float) * queries, axis=1)

    def trial(key):
        C = codes.encode(jlrp.draw(key, family, d=6, k=k, **options), rows, bits)
        limits = [codes.interval(C, queries, delta) for delta in (0.05, 0.001)]
        return jax.tree.map(jnp.diagonal, (limits, codes.inner_products(C, queries)))

    limits, estimates = jax.jit(jax.vmap(trial))(jax.random.split(jax.random.key(0), 100_000))
    for delta, (low, high) in zip((0.05, 0.001), jax.device_get(limits), strict=True):
        misses = (true < low) | (true > high)
        assert not misses[:, 3].any()
        assert_rate(np.delete(misses, 3, axis=1), delta)
    assert_mean(estimates, true, slack=1e-4)


def test_the_tail_is_that_of_real_codes():
    rows, queries = pairs(6)
    cosines = np.sum(rows * queries, axis=1) / np.linalg.norm([rows, queries], axis=2).prod(axis=0)

    def trial(key):
        C = codes.encode(jlrp.draw(key, "gaussian", d=6, k=k), rows, 2)
        return jnp.diagonal(codes.inner_products(C, queries)) / C.norms

    for delta in 0.05, 0.001:
        k = jlrp.bounds.code_dim(1, 0.6, delta)
        found = jax.jit(jax.vmap(lambda key: trial(key)))(
            jax.random.split(jax.random.key(0), 10**5)
        )
        errors = np.delete(np.abs(found / np.linalg.norm(queries, axis=1) - cosines), 3, axis=1)
        chance = jlrp.bounds.code_tail(k, 0.6)
        assert_rate(errors > 0.6 * np.sqrt(1 - np.delete(cosines, 3) ** 2), chance)
        assert 0.7 * delta < chance <= delta


def test_no_other_map_has_an_interval(key):
    own = jlrp.Family("gaussian", lambda key, d, k: jax.random.normal(key, (k, d)))
    for S, message in [
        (draw("srht2"), "not for srht2"),
        (draw("rademacher"), "not for rademacher"),
        (draw(own), "not for a map of your own"),
        (draw("orthogonal", K) @ draw(), "not for composed"),
        (jax.tree.map(jnp.bfloat16, draw()), "half precision"),
    ]:
        with pytest.raises(ValueError, match=message):
            codes.interval(codes.encode(S, X), Q)


def test_an_estimate_that_rounding_has_moved_stays_within_its_interval():
    """For parallel vectors the exact interval has no width, so all of it is the allowance."""
    S = draw("orthogonal", d=1, k=1)
    C = codes.encode(S, np.ones((1, 1)), bits=1)
    for error in -3e-6, 3e-6:
        moved = dataclasses.replace(C, matches=C.matches * (1 + error))
        low, high = codes.interval(moved, [1.0], delta=0.99)
        assert low[0] <= 1 <= high[0]


def test_repeated_entries_are_added_up_under_jit_too():
    doubled = BCOO.fromdense(X) + BCOO.fromdense(X)
    close(jax.jit(codes.encode)(draw(), doubled).norms, 2 * np.linalg.norm(X, axis=1))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_no_rows_give_no_estimates(form):
    none, some = (codes.encode(draw(), form(rows)) for rows in (X[:0], X))
    assert codes.decode(none).shape == (0, K)
    for estimate in codes.inner_products, codes.squared_distances, lambda *a: codes.interval(*a)[0]:
        assert estimate(none, Q).shape == (4, 0)
        assert estimate(some, form(Q[:0])).shape == (0, 9)


def test_some_rows_of_codes_are_the_codes_of_those_rows():
    C = codes.encode(draw(), X)
    whole = np.asarray(codes.inner_products(C, Q))
    for rows in slice(2, 7), slice(None, None, -2), [3, -1, 3], X[:, 0] > 0, slice(0):
        close(codes.inner_products(C[rows], Q), whole[:, rows])
    traced = jax.jit(lambda rows: codes.inner_products(C[rows], Q))(np.array([4, 99]))
    close(traced[:, 0], whole[:, 4])
    assert np.isnan(traced[:, 1]).all()
    with pytest.raises(IndexError):
        C[[99]]
    with pytest.raises(ValueError, match="for one row"):
        C[0]


def test_traced_row_numbers_may_be_narrow_or_in_a_list():
    C = codes.encode(draw(), np.arange(300)[:, None] * X[:1])
    assert jax.jit(lambda rows: C[rows].norms)(np.int8([-1])) == C.norms[299]
    assert jax.jit(lambda row: C[[row]].norms)(7) == C.norms[7]
