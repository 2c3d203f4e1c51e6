"""Running an experiment block by block, and leaving its tables and figures behind."""

import contextlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jlrp import _files, _machine
from jlrp._runs import folder, plots, results, summary
from jlrp._runs.experiments import Experiment, Measure
from jlrp._runs.hosts import Hosts
from jlrp._runs.results import Grid, Results

Progress = Callable[[int, int], None]  # blocks done, blocks in all


class Outcome(NamedTuple):
    computed: int  # trials that this process measured
    kept: int  # trials that were already there
    results: Results  # empty on all but the first process


def _missing(config: dict[str, Any], done: Results, size: int) -> list[tuple[str, int, list[int]]]:
    """For each unfinished block: its family, its first trial, and the trials that it lacks."""
    count, families = config["trials"], config["settings"]["families"]
    lacks = {f: ~np.isin(np.arange(count), results.trials_of(done, f)) for f in families}
    return [
        (family, first, (first + np.flatnonzero(lacks[family][first : first + size])).tolist())
        for first in range(0, count, size)
        for family in families
        if lacks[family][first : first + size].any()
    ]


def _check_hosts_agree(hosts: Hosts, config: dict[str, Any]) -> None:
    own = folder.identity(config) | {"--trials": config["trials"]}
    first = json.loads(hosts.exchange(json.dumps(own).encode())[0])
    if changed := folder.differences(first, own):
        raise ValueError(f"process 0 runs another sweep than process {hosts.index}: {changed}")


def _measured(measure: Measure, size: int, family: str, first: int, lacking: list[int]) -> bytes:
    # Always a whole block, so that its shape, and with it the rounding, never changes.
    found, trials = measure(family, range(first, first + size)), np.array(lacking)
    grids = {
        (family, metric): Grid(trials, np.array(ks), np.asarray(values, np.float32)[trials - first])
        for metric, (ks, values) in found.items()
    }
    return results.to_block(grids)


def _finish(out: Path, parts: list[Results]) -> Results:
    if done := results.merge(parts):
        config = folder.read_config(out)
        with _files.atomic(out / folder.RESULTS) as file:
            results.write_csv(file, done)
        folder.write_table(out / folder.SUMMARY, summary.summarise(config, done))
    return done


def run(
    out: Path,
    experiment: Experiment,
    *,
    trials: int,
    block: int | None,
    hosts: Hosts,
    notify: folder.Notify,
    progress: Progress,
) -> Outcome:
    """Measure the trials that `out` lacks. Ctrl-C still writes the tables for what is finished."""
    config = {"format_version": folder.VERSION, **experiment.config, "trials": trials}
    leads, computed = hosts.index == 0, 0
    _check_hosts_agree(hosts, config)
    usual = experiment.block * jax.local_device_count() * (1 if _machine.on_cpu() else 8)
    size = min(block or usual, -(-trials // hosts.count))
    with contextlib.ExitStack() as stack:
        done = stack.enter_context(folder.writing(out, config, notify)) if leads else {}
        plan = hosts.from_first(lambda: json.dumps([size, _missing(config, done, size)]).encode())
        size, blocks = json.loads(plan)
        kept = sum(len(results.trials_of(done, f)) for f in config["settings"]["families"])
        parts = [done]
        try:
            progress(0, len(blocks))
            measure, curves = experiment.start(out, hosts, bool(done))
            if leads and not (out / folder.CURVES).exists():
                folder.write_table(out / folder.CURVES, curves())
            for at in range(0, len(blocks), hosts.count):
                own = blocks[at + hosts.index : at + hosts.index + 1]
                message = b"".join(_measured(measure, size, *block) for block in own)
                computed += sum(len(lacking) for _, _, lacking in own)
                for content in hosts.exchange(message):
                    if leads and content:
                        folder.write_block(out, part := results.from_block(content, "a block"))
                        parts.append(part)
                progress(min(at + hosts.count, len(blocks)), len(blocks))
        except (KeyboardInterrupt, ConnectionError):
            _finish(out, parts)
            raise
        if done := _finish(out, parts):
            plots.draw(out, folder.read_config(out), done, folder.read_curves(out))
    hosts.exchange(b"")  # leave together
    return Outcome(computed, kept, done)
