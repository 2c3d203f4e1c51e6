"""Summaries, paired differences and crossings, against SciPy and by simulation."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_rate
from scipy import stats

import jlrp
from jlrp import runs

KS = [4, 16, 64]
VALUES = np.random.default_rng(0).standard_normal((3, 2, 6, 3, 2))  # family, noise, trial, k, entry
FAMILIES = ["srht", "gaussian", jlrp.baselines.identity(99)]


def sweep(key, ks, trials, family, noise):
    own = VALUES[FAMILIES.index(family), noise or 0][list(trials)]
    cells = own[:, [KS.index(k) if k in KS else 0 for k in ks]]
    return {"pair": cells, "first": cells[..., 0]}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    how = {"families": FAMILIES, "grid": {"noise": [None, 1]}, "repeat_baselines": True}
    runs.run(out, sweep, ks=KS, trials=6, figure=False, **how)
    return out


def long(values, ks, **columns):
    """From an array of shape (settings, trials, ks)."""
    index = pd.MultiIndex.from_product(
        [*map(range, values.shape[:2]), ks], names=["at", "trial", "k"]
    )
    table = pd.DataFrame({"value": values.ravel()}, index).reset_index()
    return table.assign(**{"family": "srht", "metric": "m"} | columns)


def one(table, family, k):
    chosen = table.query("family == @family and k == @k and noise == 1 and metric == 'pair'")
    (row,) = chosen[chosen["index"] == 1].to_dict("records")
    return row


def test_a_summary_is_scipys(folder):
    summary = runs.summary(runs.load(folder), 0.9)
    assert list(summary["family"].unique()) == ["srht", "gaussian", "identity"]
    assert len(summary) == (2 * 3 + 1) * 2 * 3
    row, values = one(summary, "gaussian", 16), VALUES[1, 1, :, 1, 1]
    assert (row["n"], row["mean"], row["std"]) == pytest.approx(
        (6, values.mean(), values.std(ddof=1))
    )
    assert (row["low"], row["high"]) == pytest.approx(
        stats.ttest_1samp(values, 0).confidence_interval(0.9)
    )


def test_the_file_keeps_its_columns_and_gains_the_same_interval(folder):
    saved = pd.read_csv(folder / "summary.csv")
    old = "trials", "mean", "min", "q05", "median", "q95", "max", "not_finite"
    assert set(old) < set(saved.columns)
    row, expected = (one(table, "srht", 4) for table in (saved, runs.summary(runs.load(folder))))
    assert [row[n] for n in ("std", "low", "high")] == pytest.approx(
        [expected[n] for n in ("std", "low", "high")]
    )


@pytest.mark.parametrize(("family", "against"), [(0, 1), (0, 2), (2, 0)])
def test_differences_are_paired_by_trial_in_any_order_of_rows(folder, family, against):
    names = "srht", "gaussian", "identity"
    shuffled = runs.load(folder).sample(frac=1, random_state=0)
    row = one(runs.summary(shuffled, against=names[against]), names[family], 64)
    a, b = (VALUES[at, 1, :, 0 if at == 2 else 2, 1] for at in (family, against))
    assert (row["low"], row["high"]) == pytest.approx(stats.ttest_rel(a, b).confidence_interval())


def test_a_baseline_that_was_measured_once_meets_every_trial():
    table = pd.concat(
        [long(VALUES[0, :1, :, :, 0], KS), long(np.ones((1, 1, 3)), KS, family="pca")]
    )
    with pytest.warns(UserWarning, match="only trial 0 of pca"):
        assert runs.summary(table, against="pca")["n"].tolist() == [1] * 3
    table.attrs["measured_once"] = ["pca"]
    np.testing.assert_allclose(
        runs.summary(table, against="pca")["mean"], VALUES[0, 0, :, :, 0].mean(0) - 1
    )


def test_the_intervals_cover_as_often_as_they_say(rng):
    shared = 5 * rng.standard_normal((2000, 4, 1))
    a, b = (shared + rng.standard_normal(shared.shape) + mean for mean in (1, 3))
    table = pd.concat([long(a, [8]), long(b, [8], family="other")])
    plain, paired = (
        runs.summary(table).query("family == 'srht'"),
        runs.summary(table, against="srht"),
    )
    assert_rate((plain["low"] < 1) & (plain["high"] > 1), 0.95)
    assert_rate((paired["low"] < 2) & (paired["high"] > 2), 0.95)


def test_the_interval_of_a_crossing_covers_it(rng):
    ks = 2 ** np.arange(1, 8)
    found = runs.crossing(long(np.log2(ks) + 0.3 * rng.standard_normal((400, 5, 1)), ks), 4.5)
    assert_rate((found["low"] < 2**4.5) & (found["high"] > 2**4.5), 0.95)


def test_values_that_are_not_finite_are_counted_and_one_trial_has_no_interval():
    values = np.array([[[1, np.nan, np.inf], [3, 2, np.nan]]])
    summary = runs.summary(long(values, KS))
    assert summary[["n", "not_finite"]].values.tolist() == [[2, 0], [1, 1], [0, 2]]
    assert summary["low"].notna().tolist() == [True, False, False]


def test_added_columns_are_kept_unless_they_go_with_the_trial(folder, rng):
    table = runs.load(folder)
    added = table.assign(bytes=4 * table["k"], seconds=rng.random(len(table)), n=7)
    summary = runs.summary(added)
    assert {"bytes", "grid n"} < set(summary) and "seconds" not in summary
    assert set(summary["n"]) == {6}
    both = pd.concat([table.assign(data="a"), table.assign(data="b")])
    assert len(runs.summary(both)) == 2 * len(summary)
    with pytest.raises(ValueError, match="same trial of a setting twice"):
        runs.summary(both.drop(columns="data"))


@pytest.mark.parametrize("sign", [1, -1], ids=["rising", "falling"])
def test_a_crossing_is_interpolated_in_log_k(sign):
    values = np.array([0, 1, 3]) + np.array([-0.1, 0, 0.1])[None, :, None]
    table = long(sign * values, KS)
    (row,) = runs.crossing(table.assign(bytes=4 * table["k"]), sign * 2).to_dict("records")
    half = stats.t.ppf(0.975, 2) * 0.1 / 3**0.5
    expected = [16 * 4 ** ((1 + move) / 2) for move in (0, -half, half)]
    assert [row["k"], row["low"], row["high"]] == pytest.approx(expected)
    assert row["note"] == ""


def test_a_crossing_is_never_extrapolated_and_a_second_one_is_reported():
    table = long(np.array([0, 3, 1]) + np.array([-0.1, 0, 0.1])[None, :, None], KS)
    for target, side in (5, "below"), (-1, "above"):
        (row,) = runs.crossing(table, target).to_dict("records")
        assert np.isnan([row["k"], row["low"], row["high"]]).all() and side in row["note"]
    (row,) = runs.crossing(table, 0.1).to_dict("records")
    assert np.isnan(row["low"]) and row["k"] < row["high"] and "beyond the ks" in row["note"]
    with pytest.warns(UserWarning, match="more than once"):
        (row,) = runs.crossing(table, 1.5).to_dict("records")
    assert row["k"] == pytest.approx(8) and np.isnan(row["high"]) and "2 times" in row["note"]


@pytest.mark.parametrize("tags", [("mnist", "cifar"), (784, 3072)])
def test_joined_runs_stay_apart_when_they_share_no_k(tmp_path, tags):
    values = VALUES[0, :1, :, :2, 0]
    parts = [long(values, [4, 16], data=tags[0]), long(500 + values, [8, 32], data=tags[1])]
    table = pd.concat([*parts, long(values[..., :1], [99], family="identity", data=tags[0])])
    with pytest.warns(UserWarning, match="2 of 4 settings are left out"):
        assert runs.summary(table, against="identity")["k"].tolist() == [4, 16]
    with pytest.warns(UserWarning, match="'data' sorts the ks into groups"):
        assert runs.crossing(table, 250)["k"].isna().all()
    assert jlrp.figures.table(table, tmp_path / "table").count("SRHT") == 2


@pytest.mark.parametrize("keeps_attrs", [True, False])
def test_each_joined_run_has_its_own_level(folder, keeps_attrs):
    table = runs.load(folder)
    table.attrs = table.attrs if keeps_attrs else {}
    wider = table.assign(k=table["k"].replace(99, 999), value=2 * table["value"])
    both = pd.concat([table.assign(data="a"), wider.assign(data="b")])
    means = runs.summary(both, against="identity").groupby("data")["mean"]
    np.testing.assert_allclose(2 * means.get_group("a"), means.get_group("b"))
    with pytest.raises(ValueError, match="twice"):
        runs.summary(pd.concat([table, wider[wider["k"] == 999]]))


def test_columns_that_only_look_like_settings_change_nothing():
    table = long(np.arange(3)[:, None, None] + np.arange(6)[None, :, None], [8])
    for changed in table.assign(good=table["value"] > 4), table.reset_index():
        pd.testing.assert_frame_equal(runs.summary(changed), runs.summary(table))


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_a_standard_deviation_has_any_size(size):
    table = long(size * np.array([[[1.0], [2.0], [3.0]]]), [8])
    assert runs.summary(table)["std"].item() / size == pytest.approx(1)


def test_a_curve_that_starts_on_the_target_crosses_there_once():
    (row,) = runs.crossing(long(np.tile([0.7, 0.8, 0.9], (1, 3, 1)), KS), 0.7).to_dict("records")
    assert row["k"] == 4 and "times" not in row["note"]


@pytest.mark.parametrize("first", [{"trials": 1}, {"trials": 2, "repeat_baselines": True}])
def test_a_run_that_resumes_warns_of_a_random_baseline_too(tmp_path, first):
    how = {"ks": KS, "families": FAMILIES[2:], "grid": {"noise": [1]}, "figure": False}
    runs.run(tmp_path, sweep, **first, **how)
    with pytest.warns(UserWarning, match="repeat_baselines"):
        runs.run(tmp_path, sweep, trials=2, **how)
