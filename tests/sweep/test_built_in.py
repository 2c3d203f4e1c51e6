import functools

import jax
import numpy as np
import pytest
from flax import nnx
from helpers import assert_mean, assert_rate, lowered, ratios, trial_matrix
from scipy import stats

import jlrp
from jlrp import bounds, network, sweep
from jlrp._backend.devices import CPU, GPU, assuming
from jlrp.sweep import _wishart

D = 20


@pytest.fixture
def X(rng):
    X = rng.standard_normal((30, D)).astype(np.float32)
    return np.vstack([X, X[:2], np.zeros((2, D), np.float32)])


@pytest.fixture
def net(rng):
    w, v, b = rng.standard_normal((5, D)) / D, rng.standard_normal((5, 2)), rng.standard_normal(5)
    return network.SigmoidNet.from_weights(w, v, 0.3, b=b)


def network_error(net, X, M):
    w, v, b = (np.asarray(p[...], float) for p in (net.w, net.v, net.b))
    return np.abs((np.tanh(X @ M.T @ M @ w.T + b) - np.tanh(X @ w.T + b)) @ v).max()


@pytest.mark.quick_cases("gaussian")
@pytest.mark.parametrize("family", jlrp.FAMILIES)
def test_cells_can_be_rebuilt_by_hand(key, net, X, family):
    ks = [17, 3, 17] if family != "gaussian" else [17, 1, 3, 17, 20, 4]
    maps = [[trial_matrix(key, t, family, D, k) for k in ks] for t in range(3)]
    errors = sweep.network_errors(key, net, X, ks=ks, trials=3, family=family)
    np.testing.assert_allclose(errors, [[network_error(net, X, M) for M in r] for r in maps], 1e-4)
    worst = sweep.distortions(key, X, ks=ks, trials=3, family=family)
    expected = [[np.abs(ratios(M, X) - 1).max() for M in row] for row in maps]
    np.testing.assert_allclose(worst, expected, rtol=1e-4)


@pytest.mark.quick_cases()
@pytest.mark.parametrize("family", ["rademacher", "srht", "orthogonal"])
def test_other_families_go_past_d(key, X, family):
    found = sweep.distortions(key, X, ks=[32, 1000], trials=1, family=family)[0]
    maps = [trial_matrix(key, 0, family, D, k) for k in (32, 1000)]
    expected = [np.abs(ratios(M, X) - 1).max() for M in maps]
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=2e-6)


@pytest.mark.slow
def test_radial_networks_are_swept_too(key, X, rng):
    net = network.RadialNet(X[:4] + 30, rng.standard_normal(4), gamma=0.05)
    small = network.compress(net, jlrp.draw(jax.random.fold_in(key, 0), "gaussian", d=D, k=9))
    found = sweep.network_errors(key, net, X + 30, ks=[9, 10**6], trials=1)[0]
    assert found[0] == pytest.approx(np.abs(small(X + 30) - net(X + 30)).max(), rel=1e-3)
    assert 0 < found[1] < found[0] / 50


@pytest.mark.slow
def test_batching_and_the_grid_change_nothing(key, net, X):
    sweeps = (lambda **how: sweep.distortions(key, X, **how),)
    sweeps += (lambda **how: sweep.network_errors(key, net, X, **how),)
    whole = [run(ks=[5, 11, 500], trials=7) for run in sweeps]
    for run, expected in zip(sweeps, whole, strict=True):
        np.testing.assert_array_equal(
            run(ks=[5, 11, 500], trials=range(2, 7), memory=1), expected[2:]
        )
    with assuming(GPU):  # its tiles and vmap
        for run, expected in zip(sweeps, whole, strict=True):
            np.testing.assert_allclose(run(ks=[500, 11], trials=7), expected[:, :0:-1], rtol=1e-4)


def programs(compilations, call):
    """How many a call compiles, once the small ones that it shares with any other are there."""
    compilations.clear()
    call()
    return len(compilations)


def test_a_grid_compiles_once(key, net, X, compilations):
    run = functools.partial(sweep.network_errors, net=net, X=X, trials=6, memory=1)
    other = jax.random.key(1)
    run(key, ks=[2])
    assert programs(compilations, lambda: run(key, ks=range(2, 20))) == 1
    assert programs(compilations, lambda: run(other, ks=range(2, 20))) == 0


def assert_same_law(found, expected):
    assert stats.ks_2samp(found, expected).pvalue > 1e-4


@pytest.mark.slow
def test_the_law_route_agrees_with_real_draws(key, net, X, rng):
    ks, wide = [1, 3, 5, 12, 21, 60], X[:8]  # there are 5 units, 8 points and 20 dimensions
    radial = network.RadialNet(wide[:3] + 0.3, [1.0, -1, 2], gamma=0.05)
    how = {"ks": ks, "trials": 1500, "sampling": "law"}
    errors, bumps = (sweep.network_errors(key, n, x, **how) for n, x in [(net, X), (radial, wide)])
    worst, few = (sweep.distortions(key, points, **how) for points in (X, wide))
    gaps = wide[:, None] - np.asarray(radial.w[...])

    def outputs(gaps):
        return np.exp(-0.05 * np.sum(gaps**2, axis=-1)) @ [1, -1, 2]

    for at, k in enumerate(ks):
        maps = rng.standard_normal((1000, k, D)) / np.sqrt(k)
        assert_same_law(errors[:, at], [network_error(net, X, M) for M in maps])
        assert_same_law(
            bumps[:, at], [np.abs(outputs(gaps @ M.T) - outputs(gaps)).max() for M in maps]
        )
        assert_same_law(worst[:, at], [np.abs(ratios(M, X) - 1).max() for M in maps])
        assert_same_law(few[:, at], [np.abs(ratios(M, wide) - 1).max() for M in maps])
    np.testing.assert_allclose(
        sweep.network_errors(key, net, X, ks=[21, 60], trials=9), errors[:9, 4:], 1e-5
    )


def test_the_law_route_with_more_units_than_dimensions(key, rng):
    w, v, X = rng.standard_normal((7, 3)), rng.standard_normal(7), rng.standard_normal((4, 3))
    net = network.SigmoidNet.from_weights(w, v, b=np.zeros(7))
    found = sweep.network_errors(key, net, X, ks=[2], trials=1500, sampling="law")[:, 0]
    assert_same_law(
        found, [network_error(net, X, M) for M in rng.standard_normal((1500, 2, 3)) / 2**0.5]
    )


@pytest.mark.slow
@pytest.mark.parametrize("family", ["sparse_jl", "countsketch"])
def test_hashed_grids_share_programs(key, net, X, compilations, family):
    ks = range(8, 129, 8)
    run = functools.partial(sweep.network_errors, key, net, X, trials=2, family=family)
    run(ks=[9])
    assert programs(compilations, lambda: run(ks=ks)) == 3
    found = run(ks=ks)
    for at in (2, 4, 15):
        assert found[1, at] == pytest.approx(
            network_error(net, X, trial_matrix(key, 1, family, D, ks[at])), rel=1e-4
        )


@pytest.mark.parametrize("k", [10**8, 10**13])
def test_huge_k_keeps_its_digits_for_a_close_pair(key, k):
    X = np.float32([[50, 50, 50], [50.001, 50, 50.002]])
    errors = np.asarray(sweep.distortions(key, X, ks=[k], trials=4000), float)[:, 0]
    assert stats.kstest(errors * np.sqrt(k / 2), stats.halfnorm.cdf).pvalue > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("dof", [1, 2, 4, 19_000, 21_000, 10**8])
def test_chi_square_samplers(key, dof):
    dofs, normal = np.full(100_000, dof, "f4"), jax.random.normal(key, (30, 100_000))
    for logs in (_wishart.log_chi_square(key, dofs), _wishart.log_chi_square_from(normal, dofs)):
        found = dof * np.exp(np.asarray(logs, float))
        assert stats.kstest(found, stats.chi2(dof).cdf).pvalue > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("kind", [CPU, GPU], ids=lambda kind: kind.name)
def test_kernels_lower_for_accelerators(key, net, X, kind):
    grid, X = {"ks": [3, 8, 10**8], "trials": 4}, np.vstack([X, X[:1] + 1e-4])
    with assuming(kind):
        assert "dot_general" in lowered(
            lambda key, X: sweep.network_errors(key, net, X, **grid), key, X
        )
        assert "dot_general" in lowered(lambda key: sweep.distortions(key, X, **grid), key)


@pytest.mark.slow
def test_pair_errors_follow_the_exact_laws(key, X):
    ks, rs = np.array([4, 12]), np.array([1, 0, -0.6])
    errors = np.asarray(sweep.pair_errors(key, X, ks=ks, rs=rs, trials=100_000))
    assert_rate(np.abs(errors) > 0.5, bounds.exact_inner_product_tail(ks[:, None], 0.5, rs))
    errors = np.asarray(sweep.pair_errors(key, X, ks=ks, rs=rs, trials=20_000, family="orthogonal"))
    assert_rate(
        np.abs(errors[..., 0]) > 0.3, bounds.exact_norm_tail(ks, 0.3, family="orthogonal", d=D)
    )
    assert_mean(errors, 0)


def test_pair_errors_of_other_families_are_those_of_draw(key, X):
    found = sweep.pair_errors(key, X, ks=[4, 12], rs=[1, 0], trials=2, family="uniform")[1, 0]
    Q, R = np.linalg.qr(X[:2].T.astype(float))
    a, b = (trial_matrix(key, 1, "uniform", D, 4) @ (Q * np.sign(np.diag(R)))).T
    np.testing.assert_allclose(found, [a @ a - 1, a @ b], atol=1e-5)


@pytest.mark.slow
def test_scores_are_those_of_single_compressions(key, rng):
    X = rng.standard_normal((300, D)).astype(np.float32)
    net = network.SigmoidNet(D, 4, rngs=nnx.Rngs(0))
    y = np.asarray(net(X))
    train, test, own = (X[:200], y[:200]), (X[200:], y[200:]), jax.random.fold_in(key, 1)
    S = jlrp.draw(own, "gaussian", d=D, k=8)
    nets = {
        "projected": network.compress(net, S),
        "least_squares": network.compress(net, S, fit_to=train[0]),
        "trained": network.train_behind(own, *train, k=8, hidden=4, steps=20),
    }
    for method, small in nets.items():
        found = sweep.scores(key, net, train, test, ks=[8], trials=2, method=method, steps=20)
        assert found[1, 0] == pytest.approx(float(network.score(small(test[0]), test[1])), abs=1e-3)
    few, every = sweep.pca_scores(net, train, test, ks=[2, D])
    assert few < 0.9 < 0.9999 < every


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ks": []}, "at least one k"),
        ({"ks": [0]}, "k must be"),
        ({"trials": 0}, "trials must be"),
        ({"family": "gauss"}, "unknown family"),
        ({"ks": [10**6], "density": 0.1}, "unknown option"),
        ({"sampling": "law", "family": "srht"}, "for the gaussian family"),
    ],
)
def test_bad_sweeps(key, X, arguments, message):
    with pytest.raises(ValueError, match=message):
        sweep.distortions(key, X, **{"ks": [2], "trials": 1} | arguments)


def test_a_sweep_that_cannot_fit_is_refused(key, X):
    with pytest.raises(MemoryError, match="would need .* [GT]B"):
        sweep.distortions(key, np.tile(X, 100), ks=[10**9], trials=1, family="uniform")


@pytest.mark.slow
@pytest.mark.parametrize("hidden", [5, (5, 4)])
@pytest.mark.parametrize("method", ["least_squares", "trained"])
def test_a_refits_ks_share_a_program(key, rng, compilations, method, hidden):
    X = rng.standard_normal((200, 30), np.float32)
    y = np.tanh(X[:, :4].sum(axis=1))
    net = network.train_behind(key, X, y, k=30, hidden=hidden, steps=1).net
    how = {"steps": 30} if method == "trained" else {}
    ks = [3, 10, 25]
    compilations.clear()
    found = sweep.scores(key, net, (X, y), (X, y), ks=ks, trials=1, method=method, **how)
    assert sum("on_trials" in name for name in compilations) == 1
    own = jax.random.fold_in(key, 0)
    for k, value in zip(ks, found[0], strict=True):
        small = (
            network.train_behind(own, X, y, k=k, hidden=hidden, **how)
            if how
            else network.compress(net, jlrp.draw(own, "gaussian", d=30, k=k), fit_to=X)
        )
        assert float(value) == pytest.approx(float(network.score(small(X), y)), abs=1e-4)
