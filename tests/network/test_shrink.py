"""`shrink`, its baseline and its prediction."""

import itertools

import jax
import numpy as np
import pytest
import scipy.sparse
from flax import nnx
from helpers import matrix
from scipy import stats

import jlrp
from jlrp import network

D = 24
RNG = np.random.default_rng(1)
X = (RNG.standard_normal((1400, D)) * np.geomspace(1, 0.01, D)).astype(np.float32)
FIT, CHECK = X[:800], X[800:]
NET = network.SigmoidNet(D, 8, outputs=3, rngs=nnx.Rngs(0))


def shrink(*given, key=0, **how):
    return network.shrink(jax.random.key(key), *given, progress=False, **how)


def changes(small, rows=CHECK):
    return np.argmax(NET(rows), axis=1) != np.argmax(small(rows), axis=1)


def passes(count, rows, rate=0.05, delta=0.05):
    return stats.binom.cdf(count, rows, rate) <= delta


# A population whose rates are known. A point is one of the first axes, or its opposite. Keeping
# the k largest coordinates gives class 0 to all the others, which is wrong for the positive ones.
SHARES = np.array([0.6, 0.29, 0.008, 0.042, 0.03, 0.03])
TRUE_RATES = {k: SHARES[k:].sum() / 2 for k in range(1, 6)}  # 20%, 5.5%, 5.1%, 3% and 1.5%
AXES = network.SigmoidNet.from_weights(np.ones((1, 6)), [1.0], -0.1)
LADDER = np.diag([6.0, 5, 4, 3, 2, 1]).repeat(4, axis=0)


@pytest.mark.slow
@pytest.mark.parametrize("labelled", [False, True])
def test_on_a_known_population_it_holds_and_is_not_too_cautious(rng, labelled):
    family = jlrp.baselines.largest(LADDER)
    found = []
    for _ in range(60):
        rows = np.eye(6)[rng.choice(6, 1500, p=SHARES)] * rng.choice([-1, 1], (1500, 1))
        y = rows.sum(axis=1) > 0 if labelled else None
        found.append(shrink(AXES, rows, family=family, fit_to=LADDER, y=y))
    wrong = sum(TRUE_RATES[result.k] > result.bound for result in found)
    assert wrong <= stats.binom.isf(1e-4, len(found), 0.05)
    assert sum(result.k == 4 for result in found) >= 45  # the least k that is truly good


@pytest.mark.quick_cases()
@pytest.mark.parametrize(
    "family",
    ["gaussian", "srht2", jlrp.with_options("sparse_jl", nonzeros=2), jlrp.baselines.pca(FIT)],
    ids=str,
)
def test_it_is_the_fixed_sequence_test_of_least_squares(family):
    ks = [20, 16, 8, 2]
    found = shrink(NET, CHECK, 0.1, family=family, fit_to=FIT, ks=ks)
    maps = {k: jlrp.draw(jax.random.key(0), family, d=D, k=k) for k in ks}
    nets = {k: network.compress(NET, S, fit_to=FIT) for k, S in maps.items()}
    good = itertools.takewhile(lambda k: passes(changes(nets[k]).sum(), 600, 0.1), ks)
    assert found.k == list(good)[-1] > 2
    np.testing.assert_array_equal(matrix(found.net.S), matrix(maps[found.k]))
    np.testing.assert_allclose(found.net(CHECK), nets[found.k](CHECK), atol=1e-4)
    assert found.measured == changes(found.net).mean() < found.bound == 0.1


def test_the_result_is_put_in_words_and_saved(tmp_path, capsys):
    found = network.shrink(jax.random.key(0), NET, X, 0.07)
    assert "networks tested" in capsys.readouterr().err
    assert found.rows == 700
    assert f"k = {found.k} inputs in place of 24" in str(found)
    assert "at most 7%" in str(found)
    jlrp.save(tmp_path / "small", found.net)
    np.testing.assert_array_equal(jlrp.load(tmp_path / "small")(CHECK), found.net(CHECK))


def test_only_a_list_that_passes_whole_gives_a_lower_bound():
    found = shrink(NET, CHECK, fit_to=FIT, ks=[23])
    count = changes(found.net).sum()
    assert found.bound == pytest.approx(stats.beta.isf(0.05, count + 1, 600 - count))


def test_regression_and_a_users_family():
    def draw(key, d, k):
        return np.random.default_rng(np.asarray(jax.random.key_data(key))).normal(size=(k, d))

    mine = jlrp.Family("mine", draw, nested=True)  # which is not true
    found = shrink(NET, CHECK, fit_to=FIT, eps=0.1, family=mine, ks=[20, 16, 12, 2])
    moved = np.abs(found.net(CHECK) - NET(CHECK)).max(axis=1) > 0.1
    assert found.measured == pytest.approx(moved.mean())
    assert passes(moved.sum(), 600)


def test_distilling_comes_closer_than_least_squares():
    net = network.SigmoidNet.from_weights(3 * RNG.normal(size=(8, D)), RNG.normal(size=(8, 3)))
    results = [
        shrink(net, CHECK, 0.9, fit_to=FIT, ks=[4], **how)
        for how in ({}, {"fit": "distil", "steps": 300})
    ]
    plain, distilled = (np.mean((found.net(CHECK) - net(CHECK)) ** 2) for found in results)
    assert distilled < 0.9 * plain


@pytest.mark.slow
def test_wide_sparse_rows_with_fewer_rows_than_k(rng):
    d = 3000
    words = rng.choice(d, (900, 12), p=(p := 1 / np.arange(3, d + 3) ** 1.5) / p.sum())
    entries = np.ones(words.size, np.float32), (np.arange(900).repeat(12), words.ravel())
    rows = scipy.sparse.csr_array(entries, shape=(900, d))
    net = network.SigmoidNet(d, 4, rngs=nnx.Rngs(0))
    found = shrink(net, rows[300:], 0.1, fit_to=rows[:300], family="countsketch", ks=[2000, 8])
    moved = (net(rows[300:]) > 0) != (found.net(rows[300:]) > 0)
    assert found.k == 2000
    assert found.measured == pytest.approx(moved.mean())


def test_it_says_how_many_rows_it_would_take():
    with pytest.raises(network.NotCertified, match="at least 59 calibration rows"):
        shrink(NET, CHECK[:58], fit_to=FIT)
    with pytest.raises(network.NotCertified, match="as many again"):
        shrink(NET, CHECK[:100])
    with pytest.raises(network.NotCertified, match="k = 1 of d = 24 inputs.*no number of rows"):
        shrink(NET, CHECK, fit_to=FIT, ks=[1])
    share = shrink(NET, CHECK, 0.9, fit_to=FIT, ks=[4]).measured
    with pytest.raises(network.NotCertified, match=r"it would take about [\d,]+ calibration rows"):
        shrink(NET, CHECK, share + 0.01, fit_to=FIT, ks=[4])


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"fit_to": CHECK.copy()}, "other rows than X"),
        ({"family": network.low_rank(NET, CHECK)}, "was fitted to X"),
        ({"eps": 0.1, "y": np.zeros(600)}, "not both"),
        ({"y": np.linspace(0, 1, 600)}, "must hold the classes"),
        ({"y": np.zeros(5)}, "a label for each"),
        ({"ks": [24]}, "k must"),
        ({"fit": "magic"}, "fit"),
        ({"steps": 5}, "steps is no argument"),
        ({"rate": 5}, "rate"),
    ],
)
def test_mistakes_are_named(how, message):
    with pytest.raises(ValueError, match=message):
        shrink(NET, CHECK, **how)


def test_an_output_with_one_sign_needs_eps():
    positive = network.SigmoidNet.from_weights(np.ones((1, D)), [1.0], 5.0)
    with pytest.raises(ValueError, match="give eps"):
        shrink(positive, CHECK)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_low_rank_leaves_only_the_smaller_singular_values(key, form):
    products = FIT.astype(float) @ np.asarray(NET.w[...]).T
    S = jlrp.draw(key, network.low_rank(NET, form(FIT)), d=D, k=3)
    residual = np.linalg.lstsq(FIT @ matrix(S).T, products)[1].sum()
    assert residual == pytest.approx(np.sum(np.linalg.svd(products)[1][3:] ** 2), rel=1e-3)


@pytest.mark.slow
def test_the_prediction_is_close_on_digits(key):
    task = jlrp.data.split(jlrp.data.mnist(), task="classes")
    start = network.SigmoidNet(784, 64, outputs=10, activation="relu", rngs=nnx.Rngs(0))
    net = network.train(key, start, *task.train, steps=300, learning_rate=0.01)
    fitting, rows = task.train[0], task.test[0]
    w, v = np.asarray(net.w[...]), np.asarray(net.v[...])

    def error(k, seed):
        G = np.random.default_rng(seed).normal(size=(784, k))
        images = fitting @ G
        weights = np.linalg.solve(images.T @ images, images.T @ (fitting @ w.T))
        gap = (np.maximum(rows @ G @ weights, 0) - np.maximum(rows @ w.T, 0)) @ v
        return np.mean(gap**2)

    ks = [16, 64, 256]
    measured = [np.sqrt(np.mean([error(k, seed) for seed in range(4)])) for k in ks]
    found = network.predicted_refit(key, net, rows, ks=ks, fit_to=fitting)
    np.testing.assert_allclose(found["rms"], measured, rtol=0.15)
    assert np.all(np.diff(found["changed"]) < 0)


def test_the_prediction_is_the_same_for_wide_and_sparse_rows(key):
    few = FIT[:20]
    tall = network.predicted_refit(key, NET, np.tile(few, (2, 1)), ks=[3, 20], eps=0.1)
    wide = network.predicted_refit(key, NET, scipy.sparse.csr_array(few), ks=[3, 20], eps=0.1)
    for name in ("rms", "changed"):
        np.testing.assert_allclose(wide[name], tall[name], rtol=0.05)
        assert wide[name][1] == 0


@pytest.mark.slow
def test_the_command_ends_with_a_certificate(jlrp_command):
    line = "sweep network --out r --ks 10 --trials 2 --steps 200 --hidden 8 --fits"
    jlrp_command(line)
    shown = jlrp_command(line, "--rate", "0.1").out  # a finished run can be asked afterwards
    small = jlrp.load("r/shrunk-0.1.jlrp")
    assert f"With k = {small.S.k} inputs in place of 256" in shown.splitlines()[-2]
    rows = jlrp.data.split(jlrp.data.synthetic(), task="parity").test[0]
    moved = (jlrp.load("r/network.jlrp")(rows) > 0) != (small(rows) > 0)
    assert passes(int(moved.sum()), len(rows), 0.1)
    assert jlrp_command("plot r").out == shown

    brief = jlrp_command("plot r --brief").out
    findings = brief[: brief.index("2 of 2 trials")]
    assert shown.startswith(findings)
    assert f"With k = {small.S.k} inputs in place of 256" in findings
    assert f"holds {256 * small.S.k:,} more numbers" in " ".join(findings.split())
    assert "95th" in shown
    assert "95th" not in brief
    table = jlrp.runs.load("r")
    median = table.loc[table["metric"] == "accuracy", "value"].median()
    assert f"{median:.3f}  with the old weights projected" in findings
    proved = network.min_dim(jlrp.load("r/network.jlrp"), rows, 0.25)
    assert f"k = {proved:,} is proved" in " ".join(findings.split())
