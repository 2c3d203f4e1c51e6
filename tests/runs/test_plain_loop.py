"""One rule: a run's table equals a plain loop's, or the call is refused. No call deletes a row."""

import itertools
import json
import shutil
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import trial_matrix
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import jlrp
from jlrp import runs
from jlrp._core import terminal

D = 6
X = np.random.default_rng(0).standard_normal((4, D), np.float32)
ODD_VALUES = [1, 1.0, True, 0, -0.0, 0.1 + 0.2, 2**60, None, "", "1", "NA", '=a,"b"\n', "é \r"]


def draw_signs(key, d, k):
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    return rng.choice([-1.0, 1.0], (k, d))


FAMILIES = {
    "gaussian": "gaussian",
    "countsketch": "countsketch",
    "signs": jlrp.Family("signs", draw_signs),
    "largest": jlrp.baselines.largest(X),
    "identity": jlrp.baselines.identity(D),
}


def weight(value):
    """It tells apart all the values that Python calls equal."""
    return [repr(odd) for odd in ODD_VALUES].index(repr(value)) + 1.0


class Study:
    """Its metric reads the trial, the grid's value and a gain, none of them as an argument."""

    def __init__(self, jit):
        self.jit = jit
        self.gain = 1.0
        self.calls_left = -1

    def metric(self, key, Y, data):
        energy = self.gain * self.weight * (Y * Y).sum()
        return {"energy": energy + self.fold, "row": Y[0, :2] * self.gain}

    def __call__(self, key, *, ks, trials, family, odd):
        self.calls_left -= 1
        if self.calls_left == 0:
            raise KeyboardInterrupt
        self.weight = weight(odd)
        parts = []
        for self.fold in trials:
            how = {"ks": ks, "trials": range(self.fold, self.fold + 1), "family": family}
            parts.append(jlrp.sweep.over_images(key, self.metric, X, jit=self.jit, **how))
        return jax.tree.map(lambda *cells: np.concatenate(cells), *parts)

    def by_hand(self, names, ks, trials, values, repeats=False):
        found = {}
        for name, k, odd in itertools.product(names, ks, values):
            k = D if name == "identity" else k
            for t in range(1 if name in ("largest", "identity") and not repeats else trials):
                Y = X @ trial_matrix(jax.random.key(0), t, FAMILIES[name], D, k).T
                cell = name, k, weight(odd), t
                found[*cell, "energy", -1] = self.gain * weight(odd) * np.sum(Y * Y) + t
                found |= {(*cell, "row", at): self.gain * Y[0, at] for at in range(2)}
        return found


def rows_of(table, values):
    def known(odd):
        return next(weight(v) for v in values if (pd.isna(odd) if v is None else v == odd))

    columns = table["family"], table["k"], map(known, table["odd"]), table["trial"], table["metric"]
    cells = zip(*columns, table["index"].fillna(-1), strict=True)
    found = dict(zip(cells, table["value"], strict=True))
    assert len(found) == len(table)
    return found


def some(values, most):
    return st.lists(st.sampled_from(values), min_size=1, max_size=most, unique_by=repr)


class Runs(RuleBasedStateMachine):
    is_compiled = False

    @initialize(values=some(ODD_VALUES, 3))
    def begin(self, values):
        self.out = Path(tempfile.mkdtemp())
        self.study = Study(self.is_compiled)
        self.pool = values
        self.values = []  # that the run has taken
        self.rows = {}  # all that the run has ever held
        self.stored_gain = None
        self.good_copies = {"blocks", "table"}

    def teardown(self):
        if hasattr(self, "out"):
            shutil.rmtree(self.out)

    @rule(
        data=st.data(),
        names=some(list(FAMILIES), 2),
        ks=some([2, 3, 5], 2),
        trials=st.integers(1, 4),
        block=st.sampled_from([None, 1, 3]),
        block_ks=st.sampled_from([None, 1]),
        repeats=st.booleans(),
        interrupted_at=st.sampled_from([-1, -1, 2, 4]),
    )
    def call(self, data, names, ks, trials, block, block_ks, repeats, interrupted_at):
        values = data.draw(some(self.pool, 2))
        self.study.calls_left = interrupted_at
        both = {repr(value): value for value in self.values + values}.values()
        texts = {"" if value is None else str(value) for value in both}
        clashes = min(len(set(both)), len(texts)) < len(both)
        has_changed = self.stored_gain not in (None, self.study.gain)
        how = {"ks": ks, "trials": trials, "block": block, "grid": {"odd": values}, "figure": False}
        how |= {"block_ks": block_ks, "repeat_baselines": repeats}
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".* changes with the trial")
                table = runs.run(self.out, self.study, families=[FAMILIES[n] for n in names], **how)
        except KeyboardInterrupt:
            table = None
        except ValueError:
            assert clashes or has_changed
            return
        if table is not None:
            expected = self.study.by_hand(names, ks, trials, values, repeats)
            assert rows_of(table, values) == pytest.approx(expected, rel=1e-4, abs=1e-5)
            self.good_copies = {"blocks", "table"}
        self.values = json.loads((self.out / "config.json").read_text())["settings"]["grid"]["odd"]
        if self.stored_gain is None and (self.out / "results.csv").exists():
            self.stored_gain = self.study.gain

    @precondition(lambda self: self.rows)
    @rule(gain=st.sampled_from([1.0, 1.0, 2.0]))
    def change_the_metric(self, gain):
        self.study.gain = gain

    @precondition(lambda self: self.rows and "table" in self.good_copies)
    @rule(at=st.integers(0, 99), is_deleted=st.booleans())
    def damage_a_block(self, at, is_deleted):
        self.good_copies.discard("blocks")
        if blocks := sorted((self.out / "blocks").iterdir()):
            path = blocks[at % len(blocks)]
            path.unlink() if is_deleted else path.write_bytes(path.read_bytes()[:-30])

    @precondition(lambda self: self.rows and "blocks" in self.good_copies)
    @rule(kept=st.floats(0, 1))
    def cut_the_table(self, kept):
        self.good_copies.discard("table")
        if (path := self.out / "results.csv").exists():
            path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])

    @invariant()
    def no_row_is_lost(self):
        if hasattr(self, "out") and self.stored_gain is not None:
            now = rows_of(runs.load(self.out), self.values)
            assert self.rows.items() <= now.items()
            self.rows = now


class CompiledRuns(Runs):
    is_compiled = True


TestRuns = Runs.TestCase
TestRuns.settings = settings(max_examples=16, stateful_step_count=12)
TestCompiledRuns = CompiledRuns.TestCase
TestCompiledRuns.settings = settings(max_examples=3, stateful_step_count=6)


# What a resumed run must notice.


@pytest.fixture
def run(tmp_path):
    return lambda sweep, **how: runs.run(tmp_path, sweep, figure=False, **{"ks": [3], **how})


@pytest.mark.slow
@pytest.mark.parametrize("block", [None, 1, 5])
def test_state_that_is_set_for_each_trial_is_read_in_every_block(run, block):
    table = run(Study(jit=True), trials=12, block=block, grid={"odd": [1]})
    expected = Study(jit=True).by_hand(["gaussian"], [3], 12, [1])
    assert rows_of(table, [1]) == pytest.approx(expected, rel=1e-4)


def test_a_baseline_whose_metric_has_seeds_is_warned_of_or_repeated(run):
    def sweep(key, **cells):
        return jlrp.sweep.over_images(key, lambda key, Y, _: jax.random.normal(key), X, **cells)

    families = ["gaussian", FAMILIES["identity"]]
    with pytest.warns(UserWarning, match="give repeat_baselines=True"):
        assert len(run(sweep, trials=3, families=families)) == 3 + 1
    table = run(sweep, trials=3, families=families, repeat_baselines=True)
    assert table["k"].tolist() == [3] * 3 + [D] * 3
    assert table["value"][:3].tolist() == table["value"][3:].tolist()  # so differences are paired


def test_a_costly_run_keeps_each_k_that_it_finished(run, tmp_path):
    def sweep(key, ks, trials, family):
        if 8 in ks:
            raise KeyboardInterrupt
        return np.ones((len(trials), len(ks)))

    with pytest.raises(KeyboardInterrupt):
        run(sweep, ks=[2, 4, 8], trials=5, block_ks=1)
    assert runs.load(tmp_path).groupby("k").size().to_dict() == {2: 5, 4: 5}


def test_progress_says_when_compiling_is_over(capsys):
    with terminal.progress("blocks"), ThreadPoolExecutor(1) as pool:
        terminal.wait_for_compiler(pool.submit(time.sleep, 1))
    assert capsys.readouterr().err == "jlrp: compiling\njlrp: computing\n"


def test_a_changed_threshold_is_noticed(run):
    def exceeds(limit):
        return lambda key, **cells: np.asarray(jlrp.sweep.distortions(key, X, **cells)) > limit

    first = run(exceeds(1.0), trials=40)["value"]
    fresh = exceeds(1.1)(jax.random.key(0), ks=[3], trials=40)[:, 0]
    assert first[0] == fresh[0] and np.any(first != fresh)
    with pytest.raises(ValueError, match="has changed"):
        run(exceeds(1.1), trials=50)


def test_a_small_entry_of_an_array_is_noticed(run):
    def pair(small):
        return lambda key, ks, trials, family: np.tile([1e6, small], (len(trials), len(ks), 1))

    run(pair(0.5), trials=2)
    with pytest.raises(ValueError, match="was 0.5 and is now 0.7"):
        run(pair(0.7), trials=3)


def test_a_baseline_that_was_fitted_to_other_rows_is_noticed(run):
    def sweep(key, **cells):
        return jlrp.sweep.over_images(key, lambda key, Y, _: Y.std(), X, jit=False, **cells)

    first, second = (
        jlrp.baselines.largest(np.array([[9.0, 8, 7, a, b, 0]])) for a, b in [(1, 2), (2, 1)]
    )
    run(sweep, trials=1, families=[first])
    with pytest.raises(ValueError, match="fitted to other rows.*named"):
        run(sweep, ks=[3, 4], trials=1, families=[second], check=False)
    table = run(sweep, ks=[4], trials=1, families=[first, second.named("second")])
    assert table["value"].tolist() == pytest.approx([X[:, [0, 1, 2, j]].std() for j in (4, 3)])


def test_a_table_that_disagrees_with_the_blocks_is_kept_aside(run, tmp_path):
    def sweep(key, ks, trials, family):
        return np.full((len(trials), len(ks)), 0.25)

    run(sweep, trials=2)
    edited = (tmp_path / "results.csv").read_text().replace("0.25", "0.3")
    (tmp_path / "results.csv").write_text(edited)
    assert run(sweep, trials=1)["value"].tolist() == [0.25]
    assert [path.read_text() for path in tmp_path.glob("results-*.csv")] == [edited]


def test_a_masked_value_is_not_a_number(run):
    def sweep(key, **cells):
        hidden = np.ma.log(np.array([-5.0, 1.0]))
        return jlrp.sweep.over_images(key, lambda *_: hidden, X, jit=False, **cells)

    with pytest.warns(UserWarning, match="1 of 2 values"):
        np.testing.assert_array_equal(run(sweep, trials=1)["value"], [np.nan, 0])


def test_a_setting_of_1_is_not_one_of_1_point_0(run):
    run(Study(jit=False), trials=1, grid={"odd": [""]}, settings={"share": 1})
    with pytest.raises(ValueError, match="share is 1 there and 1.0 here"):
        run(Study(jit=False), trials=1, grid={"odd": [""]}, settings={"share": 1.0})


def test_a_carriage_return_survives_the_loss_of_the_blocks(run, tmp_path):
    table = run(Study(jit=False), trials=2, grid={"odd": [ODD_VALUES[-1], None]})
    shutil.rmtree(tmp_path / "blocks")
    pd.testing.assert_frame_equal(runs.load(tmp_path), table)


def test_a_family_that_is_nested_only_at_the_ends_is_refused(run):
    def draw(key, d, k):
        return draw_signs(key, d, k) / k**0.5 * (2 if k == 3 else 1)

    with pytest.raises(ValueError, match="its map to k = 3"):
        families = [jlrp.Family("odd", draw, nested=True)]
        run(Study(jit=False), ks=[2, 3, 5], trials=1, grid={"odd": [1]}, families=families)


# JAX's switches.


@pytest.mark.slow
def test_a_sweep_runs_with_jit_disabled(key):
    seen = []

    def metric(key, Y, data):
        seen.append(float(Y.sum()))
        return Y.sum()

    how = {"ks": [2, 3], "trials": 2}
    usual = jlrp.sweep.distortions(key, X, **how)
    with jax.disable_jit():
        np.testing.assert_allclose(jlrp.sweep.over_images(key, metric, X, **how).ravel(), seen)
        np.testing.assert_allclose(jlrp.sweep.distortions(key, X, **how), usual, rtol=1e-4)


def test_debug_nans_reaches_every_trial(key):
    how = {"ks": [2], "trials": 6}
    with jax.debug_nans(True):
        assert jlrp.sweep.distortions(key, X, **how).shape == (6, 1)
        with pytest.raises(FloatingPointError):
            jlrp.sweep.over_images(key, lambda key, Y, _: jnp.log(Y[0, 0]), X, **how)
