"""Runs over a grid that grows, and their figures."""

import functools
import shutil
from pathlib import Path

import matplotlib.colors
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jlrp
from jlrp import figures, runs

X = np.random.default_rng(0).standard_normal((9, 8), np.float32)


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def saved(monkeypatch):
    """The figures that would have been saved."""
    found = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: found.append(figure))
    return found


def value(family, k, trial, noise, kind):
    return 1000 * len(family) + 100 * k + trial + noise + (kind == "=b") / 8


def recording(cells):
    def sweep(key, *, ks, trials, family, noise, kind):
        cells.extend((family, k, t, noise, kind) for k in ks for t in trials)
        found = np.array([[value(family, k, t, noise, kind) for k in ks] for t in trials])
        return {"one": found, "two": np.stack([found, -found], axis=-1)}

    return sweep


@pytest.mark.slow
def test_only_missing_cells_are_computed_and_none_is_lost(saved):
    cells = []
    run = functools.partial(runs.run, "r", recording(cells), check=False)
    small = {"ks": [4], "trials": 2, "grid": {"noise": [0.5], "kind": [None]}}
    first = run(**small)
    large = {"ks": [2, 4], "trials": 3, "families": ["srht", "gaussian"]}
    table = run(**large, grid={"kind": ["=b", None], "noise": np.array([0.25, 0.5])})
    counts = pd.Series(cells).value_counts()
    assert len(counts) == 2 * 3 * 2 * 4
    assert counts.sum() == len(counts)
    assert list(table) == ["family", "k", "kind", "noise", "trial", "metric", "index", "value"]
    for row in table.to_dict("records"):
        sign = -1 if row["metric"] == "two" and row["index"] == 1 else 1
        assert row["value"] == sign * value(
            *(row[name] for name in ("family", "k", "trial", "noise", "kind"))
        )
    cells.clear()
    pd.testing.assert_frame_equal(run(**small), first)
    assert not cells
    assert ",=b" not in Path("r/results.csv").read_text()
    shutil.rmtree("r/blocks")
    pd.testing.assert_frame_equal(runs.load("r"), table)
    assert len(saved[-1].axes) == 3 * 4
    with pytest.raises(ValueError, match="the grid's names"):
        runs.run("r", lambda key, **_: 0, ks=[4], trials=2, grid={"noise": [0.5]})


def test_a_change_that_shows_at_one_value_of_the_grid_is_noticed(saved):
    def sweep(key, *, ks, trials, family, noise):
        return np.full((len(trials), len(ks)), 1 + gain * noise)

    gain = 1
    runs.run("r", sweep, ks=[2], trials=1, grid={"noise": [0, 1]})
    gain = 2
    with pytest.raises(ValueError, match="has changed"):
        runs.run("r", sweep, ks=[2, 3], trials=1, grid={"noise": [0, 1]})


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"k": [1]}, "named 'k'"),
        ({"noise": 0.5}, "list of values"),
        ({"noise": []}, "must list"),
        ({"noise": [np.sin]}, "sweep over names"),
        ({"noise": [1, "1"]}, "look the same"),
        ({"noise": [1, 0.5, 1.0]}, "both 1 and 1.0"),
        ({"noise": [0, False]}, "both 0 and False"),
        ({"noise": [0.0, -0.0]}, "both 0.0 and -0.0"),
        ({"other": [1]}, "must take .*other="),
    ],
)
def test_a_wrong_grid_is_refused(grid, message):
    with pytest.raises(ValueError, match=message):
        runs.run("r", lambda key, ks, trials, family, noise=0: 0, ks=[2], trials=1, grid=grid)


def test_a_mistake_in_any_family_is_found_before_any_long_work():
    def sweep(key, noise, **how):
        return jlrp.sweep.distortions(key, X, **how)

    transposed = jlrp.Family("mine", lambda key, d, k: np.ones((d, k)))
    for family, message in [
        ("gauss", "unknown family"),
        (jlrp.with_options("sparse_jl", nonzeros=4), "nonzeros must be"),
        (transposed, "must draw"),
        (jlrp.baselines.pca(X[:, :7]), "fitted to rows of 7"),
    ]:
        with pytest.raises(ValueError, match=message):
            grid = {"noise": range(5)}
            runs.run("r", sweep, ks=[2, 4], trials=99, families=["gaussian", family], grid=grid)
        assert len(list(Path().glob("r/blocks/*"))) <= 1
        shutil.rmtree("r", ignore_errors=True)


def test_a_run_compiles_no_program_twice(compilations, saved):
    def metric(key, Y, data):
        return Y.std()

    sweep = functools.partial(jlrp.sweep.over_images, metric=metric, X=X)
    runs.run("r", sweep, ks=[2, 3], trials=8)
    compilations.clear()
    runs.run("r", sweep, ks=[2, 3], trials=19)
    assert not compilations


@pytest.mark.slow
def test_own_series_and_baselines_in_a_figure(saved, key):
    own = [jlrp.Family(name, jlrp.with_options("uniform").draw) for name in ("srht", "best", "$c")]
    families = ["gaussian", jlrp.baselines.pca(X), *own]
    sweep = functools.partial(
        jlrp.sweep.over_images, metric=lambda key, Y, _: Y.std(), X=X, jit=False
    )
    table = runs.run("r", sweep, ks=[2, 4], trials=3, families=families)
    assert table.groupby("family")["trial"].nunique().to_dict() == {
        **dict.fromkeys(["gaussian", "srht", "best", "$c"], 3),
        "pca": 1,
    }
    figures.plot(
        runs.load("r"), "f", labels={"value": r"$\sigma$", "best": "ours"}, style="neurips2024"
    )
    (ax,) = saved[-1].axes
    assert (saved[-1].get_figwidth(), ax.get_ylabel()) == (5.5, r"$\sigma$")
    lines = {line.get_label(): line for line in ax.lines}
    hollow = [
        name
        for name, line in lines.items()
        if matplotlib.colors.same_color(line.get_markerfacecolor(), "white")
    ]
    assert sorted(hollow) == [r"\$c", "ours", "srht"]
    assert len({lines[name].get_marker() for name in hollow}) == 3
    assert sum(bool(band.get_paths()) for band in ax.collections) == 4  # PCA has none
    for how, message in [({"style": "nips"}, "unknown style"), ({"x": "noise"}, "no column")]:
        with pytest.raises(ValueError, match=message):
            figures.plot(table, "f", **how)


@pytest.mark.slow
def test_any_parameter_can_be_the_axis(saved, jlrp_command):
    grid = {"noise": [0.25, 0.5, 1], "kind": ["a"]}
    table = runs.run("r", recording([]), ks=[2, 4], trials=1, grid=grid)
    figures.plot(table[table["metric"] == "one"], "f", x="noise", style={"axes.grid": False})
    assert [ax.get_title() for ax in saved[-1].axes] == ["$k$ = 2, kind = a", "$k$ = 4, kind = a"]
    assert saved[-1].axes[0].lines[0].get_xdata().tolist() == grid["noise"]
    assert "noise" in jlrp_command("plot r --style icml2024").out


def test_a_run_measures_a_metric_as_it_is_at_each_call(saved):
    now = {}

    def metric(key, Y, data):
        return now["gain"] + 0 * Y.sum()

    def sweep(key, **cells):
        found = {}
        for gain in (1.0, 2.0):
            now["gain"] = gain
            found[str(gain)] = jlrp.sweep.over_images(key, metric, X, **cells)
        return found

    table = runs.run("r", sweep, ks=[2], trials=6, block=2, figure=False)
    assert (table["value"] == table["metric"].astype(float)).all()


def test_a_parameter_may_be_named_like_a_statistic(jlrp_command):
    def sweep(key, *, ks, trials, family, mean, q05):
        return np.full((len(trials), len(ks)), 10 + mean)

    runs.run("r", sweep, ks=[2], trials=2, grid={"mean": [0, 1], "q05": ["a"]}, figure=False)
    summary = pd.read_csv("r/summary.csv")
    assert summary[["grid mean", "mean"]].values.tolist() == [[0, 10], [1, 11]]
    assert "grid q05" in jlrp_command("plot r").out
