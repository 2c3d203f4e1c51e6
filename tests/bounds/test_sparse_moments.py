"""The moments of a hashing map on a subspace, against every map of a small size."""

import itertools
import json
import math
import warnings
from fractions import Fraction
from pathlib import Path

import jax
import numpy as np
import pytest
from bounds.derive_sparse_moments import derive
from scipy import stats

import jlrp
from jlrp.bounds import _sparse_moments as moments
from jlrp.bounds._proofs import collision_chance


@pytest.mark.slow
def test_the_table_is_derived_again():
    stored = json.loads(Path(moments.__file__).with_suffix(".json").read_text())
    assert stored == {str(p): derive(p) for p in (2, 4, 6)}


def projector(d, r, seed):
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(d, r)))[0]
    return basis @ basis.T


def graph_sum(G, P):
    letters = ",".join(edge.translate(str.maketrans("012345", "abcdef")) for edge in G.edges)
    return np.einsum(letters + "->", *[P] * len(G.edges), optimize=True)


def band_errors(chances, d):
    """Every value of one band's SᵀS − I, before it is divided by s, and its probability."""
    values = {}
    for rows in itertools.product(range(len(chances)), repeat=d):
        for signs in itertools.product((1, -1), repeat=d - 1):
            error = np.equal.outer(rows, rows) * np.outer((1, *signs), (1, *signs)) - np.eye(d)
            key = tuple(error.ravel())
            values[key] = values.get(key, 0) + math.prod(chances[i] for i in rows) / 2 ** (d - 1)
    return np.reshape(list(values), (-1, d, d)), np.array(list(values.values()))


# The rows are far more biased than real ones, and the bands have two heights.
CHANCES = {2: [Fraction(3, 4), Fraction(1, 4)], 3: [Fraction(1, 2), Fraction(1, 3), Fraction(1, 6)]}


@pytest.mark.parametrize(("d", "r", "heights"), [(6, 3, [3]), (5, 2, [2, 3]), (4, 2, [2, 2, 3])])
def test_the_identity_holds_over_all_small_maps(d, r, heights):
    P = projector(d, r, 0)
    errors, weights = np.zeros((1, d, d)), np.ones(1)
    for rows in heights:
        more, chances = band_errors([float(p) for p in CHANCES[rows]], d)
        errors = (errors[:, None] + more / len(heights)).reshape(-1, d, d)
        weights = np.outer(weights, chances).ravel()
    spectra = np.linalg.eigvalsh(P @ errors @ P)
    bands = {rows: heights.count(rows) for rows in heights}
    for p, graphs in moments.graphs().items():
        factors = moments.coefficients(p, bands, lambda n, v: sum(q**v for q in CHANCES[n]))
        formula = sum(float(a) * graph_sum(G, P) for a, G in zip(factors, graphs, strict=True))
        assert formula == pytest.approx(weights @ np.sum(spectra**p, axis=1), rel=1e-9)


@pytest.mark.parametrize("P", [projector(5, 3, 1), projector(9, 3, 2), np.diag([1.0, 1, 1, 0])])
def test_a_graphs_sum_is_at_most_r_for_each_component(P):
    for G in itertools.chain(*moments.graphs().values()):
        least = 0 if G.is_square else -(3**G.components)
        assert least <= graph_sum(G, P) <= 3**G.components * (1 + 1e-12)


def test_the_bias_of_the_rows_is_counted():
    rows = 3 * 2**28  # a third of these get six of the 2³² words, and the others five
    expected = Fraction(rows // 3 * 6**3 + 2 * rows // 3 * 5**3, 2**96)
    assert collision_chance(rows, 3) == expected > Fraction(102, 100 * rows**2)


def coordinate_errors(k, r, trials):
    def spectrum(key):
        S = jlrp.project(jlrp.draw(key, "sparse_jl", d=r, k=k), np.eye(r))
        return S @ S.T

    keys = jax.random.split(jax.random.key(0), trials)
    grams = np.asarray(jax.jit(lambda keys: jax.lax.map(spectrum, keys))(keys), float)
    return np.linalg.eigvalsh(grams) - 1


@pytest.mark.parametrize(("r", "k"), [(10, 763), pytest.param(34, 3483, marks=pytest.mark.slow)])
def test_the_k_holds_on_coordinates_and_is_within_a_factor_of_five(r, k):
    assert jlrp.subspace_dim(r, 0.5, family="sparse_jl") == k
    most = stats.binom.isf(1e-5, 2000, 0.05)
    errors = coordinate_errors(k, r, 2000)
    assert np.sum(np.abs(errors).max(axis=1) > 0.5) <= most
    assert np.sum(np.abs(coordinate_errors(k // 5, r, 2000)).max(axis=1) > 0.5) > most
    for p in 2, 4, 6:
        traces = np.sum(errors**p, axis=1)
        assert traces.mean() - 4 * stats.sem(traces) <= moments.moment_bound(p, k, 8, r)


def test_least_squares_on_144_columns_gets_a_k_that_can_be_used():
    with pytest.warns(UserWarning, match="nonzeros=256"):
        assert 27_000 < jlrp.subspace_dim(144, 0.5, family="sparse_jl") <= 27_184
    with warnings.catch_warnings(action="ignore"):
        assert jlrp.subspace_dim(144, 0.5, family="countsketch") == 1_670_401


@pytest.mark.slow
def test_it_says_how_many_nonzeros_would_help():
    with warnings.catch_warnings(action="error"):
        better = jlrp.subspace_dim(144, 0.25, family="sparse_jl", nonzeros=512)
    with pytest.warns(UserWarning, match=f"nonzeros=512 would bring it down to {better:,}") as seen:
        assert jlrp.subspace_dim([144], 0.25, family="sparse_jl")[0] > 8 * better
    assert seen[0].filename == __file__
