"""Running an experiment block by block, and leaving its tables and figures behind."""

import contextlib
import json
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jlrp import hardware
from jlrp.base import files
from jlrp.base.terminal import progress
from jlrp.runs import _folder as folder
from jlrp.runs import _results as results
from jlrp.runs._config import Config, differences
from jlrp.runs._hosts import Hosts
from jlrp.runs._plots import draw
from jlrp.runs._results import Grid, Results
from jlrp.runs._summary import summarise

# (family, trials) ↦ for each metric, its ks and its values: a row for each trial, or the first few
Measure = Callable[[str, range], dict[str, tuple[Sequence[int], np.ndarray]]]
Known = dict[str, dict[str, list[int]]]  # the ks of each family's metrics, in earlier results


class Started(NamedTuple):
    measure: Measure
    curves: Callable[[], pd.DataFrame] | None = None


class Experiment(NamedTuple):
    config: Config
    start: Callable[[Path, Hosts, Known], Started]
    block: int = 8  # trials for one CPU device between two saves
    pads: bool = True  # measures whole blocks, so that their shape and rounding never change
    check: Callable[[Path, Results], None] = lambda out, done: None  # of what is already there


class Outcome(NamedTuple):
    computed: int  # trials that this process measured
    kept: int  # trials that were already there
    results: Results  # empty on all but the first process


class _Agenda(NamedTuple):
    """What the first process tells the others. Its length does not grow with the trials."""

    identity: dict
    size: int
    gaps: dict[str, list[int]]  # where each family's missing trials start and stop, in turn
    known: Known

    @classmethod
    def of(cls, config: Config, size: int, done: Results) -> "_Agenda":
        gaps, known = {}, Known()
        for family in config.settings.families:
            lacks = ~np.isin(np.arange(config.trials), results.trials_of(done, family))
            gaps[family] = np.flatnonzero(np.diff(lacks, prepend=False, append=False)).tolist()
        for (family, metric), grid in done.items():
            known.setdefault(family, {})[metric] = grid.ks.tolist()
        return cls(_identity(config), size, gaps, known)

    def blocks(self, count: int) -> Iterator[tuple[str, int, np.ndarray]]:
        """For each unfinished block: its family, its first trial, and the trials that it lacks."""
        for first in range(0, count, self.size):
            trials = np.arange(first, min(first + self.size, count))
            for family, gaps in self.gaps.items():
                if len(lacking := trials[np.searchsorted(gaps, trials, "right") % 2 == 1]):
                    yield family, first, lacking


def _identity(config: Config) -> dict:
    return config.identity() | {"trials": config.trials}


def _measured(measure: Measure, family: str, trials: range, lacking: np.ndarray) -> Results:
    found = {}
    for metric, (ks, values) in measure(family, trials).items():
        if len(kept := lacking[lacking < trials.start + len(values)]):
            found[family, metric] = Grid(kept, np.array(ks), values[kept - trials.start])
    return found


def _finish(out: Path, parts: list[Results]) -> Results:
    if done := results.merge(parts):
        with files.atomic(out / folder.RESULTS) as file:
            results.write_csv(file, done)
        folder.write_table(out / folder.SUMMARY, summarise(folder.read_config(out), done))
    return done


def _work(
    experiment: Experiment,
    measure: Measure,
    agenda: _Agenda,
    hosts: Hosts,
    save: Callable[[Results], None],
) -> int:
    """Take blocks in turn with the other processes, and count the trials that fell to this one."""
    blocks, computed, saved = list(agenda.blocks(experiment.config.trials)), 0, 0
    with progress("blocks", shown=hosts.index == 0) as advance:

        def keep(block: Results) -> None:
            nonlocal saved
            save(block)
            advance(saved := saved + 1, len(blocks))

        def collect(wait: bool) -> None:
            while saved < len(blocks) and (message := hosts.receive(wait)):
                keep(results.from_block(message, "a block"))

        advance(0, len(blocks))
        for turn in hosts.turns(len(blocks)):
            family, first, lacking = blocks[turn]
            ends = (
                (first, first + agenda.size) if experiment.pads else (lacking[0], lacking[-1] + 1)
            )
            block, computed = (
                _measured(measure, family, range(*ends), lacking),
                computed + len(lacking),
            )
            if hosts.index:
                hosts.send(results.to_block(block))
            else:
                keep(block)
            collect(wait=False)  # on the other processes, this only notices a failure
        collect(wait=hosts.index == 0)
    return computed


def execute(out: Path, experiment: Experiment, hosts: Hosts, block: int | None = None) -> Outcome:
    """Measure the trials that `out` lacks. After an error, the tables hold what is finished."""
    config, leads = experiment.config, hosts.index == 0
    usual = experiment.block * len(hardware.local_devices()) * hardware.current().trials
    size = min(block or usual, -(-config.trials // hosts.count))
    with contextlib.ExitStack() as stack:
        done = stack.enter_context(folder.writing(out, config)) if leads else {}
        experiment.check(out, done)
        told = hosts.from_first(lambda: json.dumps(_Agenda.of(config, size, done)).encode())
        agenda, parts = _Agenda(*json.loads(told)), [done]
        if changed := differences(agenda.identity, _identity(config)):
            raise ValueError(f"process 0 runs another sweep than process {hosts.index}: {changed}")
        kept = sum(len(results.trials_of(done, family)) for family in config.settings.families)

        def save(block: Results) -> None:
            folder.write_block(out, block)
            parts.append(block)

        try:
            measure, curves = experiment.start(out, hosts, agenda.known)
            if leads and curves and not (out / folder.CURVES).exists():
                folder.write_table(out / folder.CURVES, curves())
            computed = _work(experiment, measure, agenda, hosts, save)
        except BaseException:
            with contextlib.suppress(OSError):  # a full disk is already being reported
                _finish(out, parts)
            raise
        if done := _finish(out, parts):
            draw(out, folder.read_config(out), done, folder.read_curves(out))
            bad, total = results.not_finite(done)
            if bad:
                message = (
                    f"{bad:,} of {total:,} values in {out} are not finite; summary.csv counts them"
                )
                warnings.warn(message, stacklevel=3)
    return Outcome(computed, kept, done)
