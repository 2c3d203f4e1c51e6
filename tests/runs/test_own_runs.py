"""A user's own sweep on disk."""

import functools
import itertools
import json
import shutil
import signal
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from flax import nnx
from helpers import finish, free_address, start
from matplotlib.figure import Figure

import jlrp
from jlrp import runs


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def counting(key, *, ks, trials, family, gain=1.0, model=None):
    return {
        "cell": gain * np.add.outer(np.array(trials) * 1000, ks),
        "long": np.full((len(trials), len(ks)), 0.1),
    }


def test_a_built_in_sweep_runs_extends_and_is_plotted(jlrp_command, key, rng):
    X = rng.standard_normal((20, 12), np.float32)
    before = (
        dict(jax.config.values),
        signal.getsignal(signal.SIGTERM),
        signal.getsignal(signal.SIGINT),
    )
    how = {"ks": [8, 3], "families": ["gaussian", "srht"]}
    runs.run("r", functools.partial(jlrp.sweep.distortions, X=X), trials=4, **how)
    table = runs.run(
        "r", functools.partial(jlrp.sweep.distortions, X=X, memory=10**9), trials=8, **how
    )
    assert before == (
        dict(jax.config.values),
        signal.getsignal(signal.SIGTERM),
        signal.getsignal(signal.SIGINT),
    )
    assert list(table.columns) == ["family", "k", "trial", "metric", "value"]
    expected = jlrp.sweep.distortions(key, X, ks=[3, 8], trials=range(4, 8), family="srht")
    np.testing.assert_array_equal(table["value"][-8:], expected.ravel())
    pd.testing.assert_frame_equal(runs.load("r"), table)
    Path("r/sweep.png").unlink()
    assert "8 of 8 trials" in jlrp_command("plot r").out
    assert Path("r/sweep.png").exists()
    with pytest.raises(ValueError, match=r"another run: setting X \(bound\) is .*sha256"):
        runs.run("r", functools.partial(jlrp.sweep.distortions, X=X + 1), trials=8, **how)


def test_settings_name_the_run():
    def go(seed=0, gain=1.0, **settings):
        sweep = functools.partial(counting, gain=gain, model=nnx.Linear(2, 2, rngs=nnx.Rngs(seed)))
        given = {"rate": np.float32(0.5), "limit": np.inf, "names": np.array(["a"]), "f": np.sin}
        return runs.run("r", sweep, ks=[2], trials=2, settings=given | settings)

    pd.testing.assert_frame_equal(go(), go(f=np.cos))  # code is not identified
    assert json.loads(Path("r/config.json").read_text())["settings"]["given"]["rate"] == 0.5
    for change in (
        {"seed": 1},
        {"gain": 2.0},
        {"rate": 0.6},
        {"names": np.array(["b"])},
        {"new": None},
    ):
        with pytest.raises(ValueError, match="holds another run"):
            go(**change)
    with pytest.raises(ValueError, match="odd is a object"):
        go(odd=object())


def test_names_stay_text_and_values_keep_their_digits(monkeypatch):
    values = {"=cmd|a:b": 2**40 + 1, "$x^$": np.nan, "NA": np.inf, "'=q": 0.1, "_y": 1}
    families, labels, savefig = ["../$mine^$", "_b", "None"], set(), Figure.savefig

    def spy(figure, *args, **options):
        labels.update(text.get_text() for text in figure.legends[0].texts)
        labels.update(ax.get_ylabel() for ax in figure.axes)
        savefig(figure, *args, **options)

    def sweep(key, *, ks, trials, family):
        return {name: np.full((len(trials), len(ks)), value) for name, value in values.items()}

    monkeypatch.setattr(Figure, "savefig", spy)
    with pytest.warns(UserWarning, match="24 of 60 values"):
        table = runs.run("r", sweep, ks=[2, 4], trials=2, families=families)
    assert {r"../\$mine^\$", "_b", r"\$x^\$", "=cmd|a:b"} <= labels
    assert table.groupby("metric")["value"].max().equals(pd.Series(values).sort_index())
    assert ",=" not in Path("r/results.csv").read_text() + Path("r/summary.csv").read_text()
    assert [path.name for path in Path().iterdir()] == ["r"]
    pd.testing.assert_frame_equal(runs.load("r"), table)
    shutil.rmtree("r/blocks")
    pd.testing.assert_frame_equal(runs.load("r"), table)


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        (lambda key, ks, trials, family: np.ones((2, 3)), r"\(3, 2\).*gave shape \(2, 3\)"),
        (lambda key, ks, trials, family: None, "gave NoneType"),
        (lambda key, ks, trials, family: {3: np.ones((3, 2))}, "printable text"),
        (lambda key, ks: None, r"must take \(key, ks=, trials=, family=\)"),
    ],
)
def test_a_wrong_sweep_is_told_what_is_expected(sweep, message):
    with pytest.raises(ValueError, match=message):
        runs.run("r", sweep, ks=[2, 4], trials=3)


def test_an_error_keeps_what_is_finished_and_new_metrics_are_refused():
    def failing(key, *, ks, trials, family):
        return counting(key, ks=ks, trials=trials, family=family) if trials.start < 8 else 1 / 0

    with pytest.raises(ZeroDivisionError):
        runs.run("r", failing, ks=[2], trials=10)
    assert len(pd.read_csv("r/results.csv")) == 16
    with pytest.raises(ValueError, match="now gives"):
        runs.run("r", lambda key, ks, trials, family: np.ones((len(trials), 1)), ks=[2], trials=10)
    assert runs.run("r", counting, ks=[2], trials=10)["value"][:10].tolist() == list(
        range(2, 10_000, 1000)
    )


def test_a_changed_sweep_is_refused():
    def constant(value):
        return lambda key, ks, trials, family: np.full((len(trials), len(ks)), value)

    runs.run("r", constant(3e-9), ks=[2], trials=2)
    for trials in (2, 4):
        with pytest.raises(ValueError, match="has changed.*3e-09.*4e-09"):
            runs.run("r", constant(4e-9), ks=[2], trials=trials)
    assert len(runs.run("r", constant(3.00001e-9), ks=[2], trials=3)) == 3
    assert runs.run("r", constant(5.0), ks=[2], trials=4, check=False)["value"][3] == 5


def test_a_sweep_that_never_repeats_itself_is_warned_about():
    clock = itertools.count(1)

    def timed(key, *, ks, trials, family):
        return np.full((len(trials), len(ks)), next(clock))

    runs.run("r", timed, ks=[2], trials=2)
    with pytest.warns(UserWarning, match="differs from call to call"):
        assert len(runs.run("r", timed, ks=[2], trials=4)) == 4


def test_values_that_are_not_finite_are_counted(monkeypatch):
    def sweep(key, *, ks, trials, family):
        return np.array([[[1, np.nan, 3, np.inf, 5][t]] for t in trials])

    titles = []
    monkeypatch.setattr(
        Figure, "savefig", lambda figure, *_, **__: titles.append(figure.get_suptitle())
    )
    with pytest.warns(UserWarning, match="2 of 5 values"):
        runs.run("r", sweep, ks=[2], trials=5)
    assert pd.read_csv("r/summary.csv")[["not_finite", "median"]].values.tolist() == [[2, 3]]
    assert "2 of 5 values are not finite" in titles[0]


@pytest.mark.slow
def test_pair_errors_can_be_run(key, rng):
    sweep = functools.partial(jlrp.sweep.pair_errors, X=rng.standard_normal((2, 5)))
    table = runs.run("r", sweep, ks=[3, 6], trials=2)
    np.testing.assert_allclose(table["value"], sweep(key, ks=[3, 6], trials=2).ravel())


SCRIPT = """
import functools, sys, time
import jax, numpy as np, jlrp
out, pause, *cluster = sys.argv[1:]
if cluster:
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.distributed.initialize(cluster[0], 2, int(cluster[1]), coordinator_bind_address=cluster[0],
                               cluster_detection_method="deactivate")
def metric(key, Y, data):
    return {"top": Y.max(), "noise": jax.random.normal(key)}
images = functools.partial(jlrp.sweep.over_images, metric=metric, X=np.eye(9, dtype="f4"))
def sweep(key, **how):
    print("block")
    time.sleep(float(pause))
    return images(key, **how)
for trials in (48, 160):
    table = jlrp.runs.run(out, sweep, ks=[2, 5], trials=trials)
table.to_csv(out + "".join(cluster[1:]) + ".csv")
"""


@pytest.mark.slow
def test_a_killed_script_and_two_processes_give_the_unbroken_table():
    whole, process = start("-c", SCRIPT, "whole", 0), start("-c", SCRIPT, "killed", 0.2)
    while len(list(Path("killed/blocks").glob("*.npz"))) < 2:
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.01)
    process.kill()
    finish(process, -signal.SIGKILL)
    assert (
        finish(start("-c", SCRIPT, "killed", 0)).count("block\n")
        < finish(whole).count("block\n")
        == 21  # one trial is measured again, as a check
    )
    address = free_address()
    pair = [start("-c", SCRIPT, "two", pause, address, at) for at, pause in enumerate([0.5, 0])]
    slow, fast = (finish(process).count("block\n") for process in pair)
    assert slow + fast == 21
    assert fast > slow  # it does not wait for the other
    assert (
        len({Path(f"{name}.csv").read_text() for name in ("whole", "killed", "two0", "two1")}) == 1
    )
