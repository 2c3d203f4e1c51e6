"""The bounds of the fast families: against exact laws, exact arithmetic, and real draws."""

import itertools
import json
import math

import jax
import mpmath as mp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy import stats
from sklearn.exceptions import DataDimensionalityWarning

import jlrp
from jlrp.bounds import _hadamard, _sparse, _strict
from jlrp.bounds._dimensions import Law
from jlrp.sklearn import RandomProjection

CASES = [(10**4, 0.2, 16384), (10**6, 0.1, 10**6), (10**3, 0.3, 4096), (10**4, 0.3, 10**5)]
# From another implementation of the same theorems.
KNOWN = {
    "srht2": [2089, 12564, 777, 1103],
    "fjlt": [2486, 13035, 931, 1134],
    "srht": [7955, 105961, 2155, 6706],
    "rademacher": [2193, 12150, 790, 1028],
    "uniform": [2193, 12150, 790, 1028],
    "achlioptas": [2217, 12240, 801, 1040],
}


def bound(family, k, eps, d=None, **options):
    return math.exp(Law.checked(family, d, options).log_failure(k, eps))


@pytest.mark.parametrize("family", KNOWN)
def test_known_dimensions(family):
    for (n, eps, d), known in zip(CASES, KNOWN[family], strict=True):
        k = jlrp.min_dim(n, eps, family=family, d=d)
        assert known <= k <= 1.001 * known + 1
    assert (
        jlrp.min_eps(n, k, family=family, d=d)
        <= eps * (1 + 1e-9)
        < jlrp.min_eps(n, k - 1, family=family, d=d)
    )


@pytest.mark.quick_cases()
@pytest.mark.parametrize(
    ("case", "nonzeros", "known"),
    [(0, 32, 6048), (1, 64, 118720), (2, 8, 41584), (2, 32, 928), (3, 256, 1280)],
)
def test_known_sparse_dimensions(case, nonzeros, known):
    """These are multiples of the non-zeros."""
    n, eps, _ = CASES[case]
    assert (
        known - nonzeros
        < jlrp.min_dim(n, eps, family="sparse_jl", nonzeros=nonzeros)
        <= 1.005 * known
    )


def test_limits():
    with pytest.raises(ValueError, match="no k up to .* raise nonzeros"):
        jlrp.min_dim(10**6, 0.1, family="sparse_jl")
    for arguments, message in [
        ({"family": "srht2"}, "needs d"),
        ({"family": "srht2", "d": 9, "method": "chernoff"}, "only method='best'"),
        ({"nonzeros": 3}, "unknown option"),
        ({"family": "fjlt", "d": 9, "density": 2}, "density must lie"),
    ]:
        with pytest.raises(ValueError, match=message):
            jlrp.min_dim(100, 0.1, **arguments)
    assert jlrp.min_dim(10**9, 0.01, family="srht2", d=100) == 128
    assert jlrp.min_dim(100, 0.3, 1e-200, family="srht", d=5000) == 8192
    assert 0 < jlrp.min_eps(100, 256, family="srht", d=100) < 1e-5
    assert jlrp.min_dim(100, 0.3, family="fjlt", d=4096, density=0.001) > 2 * jlrp.min_dim(
        100, 0.3, family="fjlt", d=4096
    )


def every_error(x, k, rounds):
    """The error of every sign and sample at D = 8."""
    H, signs = (
        scipy.linalg.hadamard(8) / 8**0.5,
        np.array(list(itertools.product([-1, 1], repeat=8)))[:128],
    )
    u = x[None] / np.linalg.norm(x)
    for _ in range(rounds):
        u = ((u[:, None] * signs) @ H).reshape(-1, 8)
    samples = np.array([np.isin(range(8), T) for T in itertools.combinations(range(8), k)])
    return (8 * u**2 @ samples.T / k - 1).ravel()


@pytest.mark.parametrize("family", ["srht", "srht2"])
def test_hadamard_bounds_exceed_every_exact_moment_bound(rng, family):
    ratios = []
    for x, k in itertools.product(
        [*np.tril(np.ones((8, 8)))[[0, 1, 3, 7]], rng.standard_normal(8)], (2, 5)
    ):
        errors, counts = np.unique(
            every_error(x, k, 1 + (family == "srht2")).round(9), return_counts=True
        )
        for eps in (0.9, 2):
            least = min(
                1, *(np.average((errors / eps) ** p, weights=counts) for p in range(2, 81, 2))
            )
            ratios.append(least / bound(family, k, eps, 8))
    assert 0.3 < max(ratios) <= 1


def test_the_series_agree_with_exact_arithmetic():
    """Theorems 1 and 2 at 60 digits, with the moments of w in closed form."""
    k, D, eps, order = 300, 4096, 0.6, 30

    def product(a, b):
        return [mp.fdot(a[: n + 1], b[n::-1]) for n in range(order + 1)]

    with mp.workdps(60):
        q = mp.mpf(k) / D
        c = (1 - mp.binomial(D, k) * q**k * (1 - q) ** (D - k)) * k * eps
        K = [
            0,
            0,
            *(
                D * abs(mp.polylog(1 - j, -q / (1 - q))) / c**j / mp.factorial(j)
                for j in range(2, order + 1)
            ),
        ]
        power, moments = [mp.mpf(1)] + [0] * order, [0] * (order + 1)
        for blocks in range(1, order // 2 + 1):
            power = product(power, K)
            for p in range(2 * blocks, order + 1):
                moments[p] += (
                    power[p]
                    * mp.factorial(p)
                    / mp.factorial(blocks)
                    * mp.fac2(2 * (p - blocks) + 1)
                )
        expected = float(min(moments[2::2])) * math.exp(D / 2**30)
    assert expected <= bound("srht", k, eps, D) <= expected * (1 + 1e-5)
    assert _hadamard._normal_moments()[2, 3] == pytest.approx(
        stats.norm.expect(lambda g: g**4 * (g * g - 1) ** 3)
    )


@pytest.mark.parametrize(("n", "eps", "d"), CASES)
def test_bounds_lie_above_the_exact_tails_of_flat_vectors(n, eps, d):
    D, budget = 2 ** math.ceil(math.log2(d)), 0.05 / math.comb(n, 2)

    def srht(k, m):  # when the signs match a row of H
        hits, high, low = stats.hypergeom(D, D // m, k), k * (1 + eps) / m, k * (1 - eps) / m
        return 2 * m / 2**m * (hits.sf(math.floor(high)) + hits.cdf(math.ceil(low) - 1))

    k = jlrp.min_dim(n, eps, family="srht", d=d)
    assert (
        max(srht(k, m) for m in (4, 8, 16, 32)) <= budget < max(srht(k // 2, m) for m in (16, 32))
    )
    for family in ("srht2", "fjlt"):  # e₁ is flat after a round, and its rows are then about normal
        assert jlrp.min_dim(n, eps, family="orthogonal", d=D) < jlrp.min_dim(
            n, eps, family=family, d=d
        )
    k, density = jlrp.min_dim(n, eps, family="fjlt", d=d), math.log(D) ** 2 / D
    assert (
        stats.chi2.sf(k * (1 + eps), k)
        <= bound("fjlt", k, eps, d, density=1.0)
        <= bound("fjlt", k, eps, d, density=density)
    )


def one_hot_pair_tail(k, eps, s):
    law = np.ones(1)
    for rows in np.diff(np.arange(s + 1) * k // s):
        law = np.convolve(law, np.array([0.5, rows - 1, 0.5]) / rows)
    return law[np.abs(np.arange(-s, s + 1)) >= eps * s].sum()


@pytest.mark.quick_cases()
@pytest.mark.parametrize("s", [1, 8, 16, 55, 200])
def test_the_sparse_bound_lies_above_the_tail_of_a_one_hot_pair(s):
    for k, eps in itertools.product([s, 2 * s + 1, 1000, 2637, 10**6], [0.05, 0.3, 0.9, 1.5]):
        assert one_hot_pair_tail(k, eps, s) <= bound("sparse_jl", k, eps, nonzeros=s)
    if s == 16:
        k = jlrp.min_dim(1000, 0.3, family="sparse_jl", nonzeros=s)
        assert one_hot_pair_tail(k // 3, 0.3, s) > 0.05 / math.comb(1000, 2)


def test_the_row_function_is_above_that_of_any_vector_and_is_attained(rng):
    signs = np.array(list(itertools.product([-1, 0, 1], repeat=5)))
    for rows, step in [(2, -100), (8, 30), (64, 120), (4096, 180)]:
        theta, chances = 2 ** (step / 64), np.where(signs, 0.5 / rows, 1 - 1 / rows).prod(axis=1)
        vectors = np.vstack([np.tril(np.ones((5, 5))), rng.random((40, 5)) ** 3])
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
        W = (signs @ vectors.T) ** 2 - signs**2 @ vectors.T**2
        exact = np.log1p(chances @ np.expm1(theta * W))
        assert 0.02 < exact.max() / _sparse._log_row_mgf(step, 1 / rows) <= 1
        np.testing.assert_allclose(
            _sparse._flat(theta, 1 / rows, np.log([2, 3, 4, 5])), exact[1:5], 1e-6
        )


@pytest.mark.parametrize(("family", "p"), [("rademacher", 3), ("achlioptas", 5)])
def test_the_comparison_bound(family, p):
    entry = {"rademacher": [3, 0, 3], "achlioptas": [1, 4, 1]}[family]
    for (k, eps), m in itertools.product([(3, 0.99), (40, 0.8), (400, 0.3)], [1, 2, 3, 8]):
        sums = np.polynomial.polynomial.polypow(np.array(entry) / 6, m)
        squares = np.bincount(np.arange(-m, m + 1) ** 2, sums)
        law = np.polynomial.polynomial.polypow(squares, k, maxpower=k)
        errors = np.arange(len(law)) * (3 if family == "achlioptas" else 1) / (k * m) - 1
        assert law[np.abs(errors) >= eps].sum() <= bound(family, k, eps)
    chi2 = stats.chi2.sf(2000 * 1.2, 2000)
    assert 4 * chi2 < math.exp(_strict._upper(2000, 0.2, p)) < 6 * chi2
    for k, eps in [(5, 1.0), (400, 0.3), (30_000, 0.03)]:
        j, t = np.arange(k + 1), k * (1 - eps) / 3
        masses = stats.binom.pmf(j, k, 1 / 3)
        least = min(
            masses @ np.maximum(t + gap - j, 0) ** 2 / gap**2 for gap in np.geomspace(0.1, 200, 300)
        )
        assert math.exp(_strict._lower(k, eps)) == pytest.approx(least, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "options"), [("srht", {}), ("sparse_jl", {"nonzeros": 32})])
def test_simple_points_break_the_gaussian_k_and_not_the_proved_one(key, rng, family, options):
    X = np.eye(1000, 4096, dtype=np.float32)
    if family == "srht":  # two points on each aligned block of eight coordinates
        X = np.kron(np.eye(512)[np.arange(1000) // 2], np.ones(8)) * rng.choice(
            [-1, 1], (1000, 4096)
        )
    naive = jlrp.sweep.distortions(key, X, ks=[jlrp.min_dim(1000, 0.3)], trials=10, family=family)
    assert np.mean(naive > 0.3) >= 0.8
    for name, own in [(family, options), ("srht2", {})]:
        k = jlrp.min_dim(1000, 0.3, family=name, d=4096, **own)
        assert (
            np.sum(jlrp.sweep.distortions(key, X, ks=[k], trials=10, family=name, **own) > 0.3) <= 2
        )


@pytest.mark.quick_cases("srht2")
@pytest.mark.parametrize(
    ("n", "d", "eps", "sparse", "family"),
    [
        (1000, 4096, 0.3, False, "srht2"),
        (10**4, 10**5, 0.3, True, "sparse_jl"),
        (10**6, 1536, 0.1, False, "orthogonal"),
        (1000, 600, 0.2, True, "orthogonal"),
        (2, 1000, 0.9, False, "gaussian"),
    ],
)
def test_draw_for_is_proved_and_cheap(key, n, d, eps, sparse, family):
    S = jlrp.draw_for(key, n=n, d=d, eps=eps, sparse=sparse)
    assert (S.family, S.d) == (family, d)
    assert S.k <= min(1.35 * jlrp.min_dim(n, eps), d)
    assert jlrp.min_eps(n, S.k, family=family, d=d, **dict(S.options)) <= eps * (1 + 1e-9)
    same = jlrp.draw(key, family, d=d, k=S.k, **dict(S.options))
    jax.tree.map(np.testing.assert_array_equal, S, same)


@pytest.mark.slow
def test_the_transformer_and_the_commands_choose_too(jlrp_command, rng):
    X = scipy.sparse.random_array((1000, 5000), density=0.01, format="csr", rng=0)
    for rows, family in [(X, "sparse_jl"), (X.toarray(), "srht2")]:
        fitted = RandomProjection(family="auto", eps=0.5, random_state=0).fit(rows)
        assert fitted.projection_.family == family
        assert jlrp.distortion(fitted.projection_, rows[:50]).worst < 0.5
    Y = fitted.transform(X[:2].toarray())
    np.testing.assert_allclose(
        fitted.inverse_transform(scipy.sparse.csr_array(Y)), fitted.inverse_transform(Y)
    )
    with pytest.warns(DataDimensionalityWarning, match="nothing is reduced"):
        RandomProjection(9).fit(np.eye(3))
    scipy.sparse.save_npz("X.npz", X)
    assert "'sparse_jl'" in jlrp_command("project X.npz Y.npy --eps 0.5 --family auto --save S").err
    rows = json.loads(jlrp_command("dim --n 1000 --eps 0.5 --d 5000 --density 0.5 --json").out)[
        "rows"
    ]
    rows, S = {row["family"]: row for row in rows}, jlrp.load("S")
    assert (rows["sparse_jl"]["k"], rows["sparse_jl"]["options"]) == (S.k, dict(S.options))
    assert rows["sparse_jl"]["cost"]["bytes"] == pytest.approx(
        sum(a.nbytes for a in jax.tree.leaves(S)), rel=0.01
    )
    assert rows["fjlt"]["k"] == jlrp.min_dim(1000, 0.5, family="fjlt", d=5000, density=0.5)
    jlrp_command(
        "sweep distances --data X.npz --out r --families sparse_jl --nonzeros 3 --ks 9 --trials 1"
    )
    expected = jlrp.sweep.distortions(
        jax.random.key(0), X, ks=[9], trials=1, family="sparse_jl", nonzeros=3
    )
    assert jlrp.runs.load("r")["value"][0] == pytest.approx(expected.item())
