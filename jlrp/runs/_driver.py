"""Measuring the cells that a folder lacks, block by block, and leaving its tables and figure."""

import contextlib
import itertools
import json
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jlrp._backend import devices
from jlrp._backend.devices import profile
from jlrp._core.terminal import progress
from jlrp._core.types import Json
from jlrp._engine.programs import batched_for
from jlrp.runs import _folder as folder
from jlrp.runs._config import Config, differences
from jlrp.runs._hosts import Hosts
from jlrp.runs._results import (
    Column,
    Point,
    Results,
    Series,
    count_not_finite,
    finished_trials,
    from_block,
    merge,
    to_block,
)
from jlrp.runs._study import Block, Run, Stored, Study


class Outcome(NamedTuple):
    computed: int  # trials that this process measured
    kept: int  # trials that were already there
    run: Run | None  # on the first process


class BlockSize(NamedTuple):
    """How much to measure between two saves. None leaves it to the study."""

    trials: int | None = None
    ks: int | None = None


_USUAL = BlockSize()


class _Agenda(NamedTuple):
    """What the first process tells the others. Its length does not grow with the trials."""

    request: dict[str, Json]
    size: int  # trials in a block
    gaps: list[Block]
    stored: Stored

    def to_bytes(self) -> bytes:
        gaps = [(*gap[:3], gap.trials.start, gap.trials.stop) for gap in self.gaps]
        return json.dumps([self.request, self.size, gaps, list(self.stored.items())]).encode()

    @classmethod
    def from_bytes(cls, message: bytes) -> "_Agenda":
        request, size, gaps, stored = json.loads(message)

        def point(pairs: list[list[Any]]) -> Point:
            return tuple((name, value) for name, value in pairs)

        return cls(
            request,
            size,
            [Block(family, point(at), tuple(ks), range(*ends)) for family, at, ks, *ends in gaps],
            {
                Series(family, point(at), metric, k): tuple(shape)
                for (family, at, metric, k), shape in stored
            },
        )

    def blocks(self) -> list[Block]:
        """The gaps cut at multiples of the size. Early trials come first.

        The families take turns, so that a mistake in any of them shows before any long work.
        """
        planned = [
            gap._replace(
                trials=range(max(first, gap.trials.start), min(first + self.size, gap.trials.stop))
            )
            for gap in self.gaps
            for first in range(
                gap.trials.start // self.size * self.size, gap.trials.stop, self.size
            )
        ]
        planned.sort(key=lambda block: block.trials.start)
        turns = {block.family: itertools.count() for block in planned}
        return sorted(planned, key=lambda block: next(turns[block.family]))


def _request(config: Config) -> dict[str, Json]:
    """All that the processes of a run must agree on."""
    settings = config.to_json()["settings"]
    return (
        config.identity()
        | {name: settings.get(name) for name in ("ks", "families", "grid")}
        | {"trials": config.study.trials}
    )


def _gaps(config: Config, done: Results) -> Iterator[Block]:
    """The missing cells, as ranges of trials that the same ks lack."""
    study = config.study
    finished = study.finished(done)
    for family in study.families:
        wanted = np.arange(study.trials if study.is_random(family) else 1)
        for point in study.grid_points():
            lacking: dict[tuple[int, ...], list[int]] = {}
            for k in study.ks_for(family, config.data):
                lacks = ~np.isin(wanted, finished.get((family, point, k), ()))
                edges = np.flatnonzero(np.diff(lacks, prepend=False, append=False))
                lacking.setdefault(tuple(edges.tolist()), []).append(k)
            for ends, ks in lacking.items():
                for start, stop in zip(ends[::2], ends[1::2], strict=True):
                    yield Block(family, point, tuple(ks), range(start, stop))


def _agenda(config: Config, done: Results, hosts: Hosts, block: BlockSize) -> _Agenda:
    usual = config.study.block_size() * len(devices.local_devices()) * profile().trials
    size = min(block.trials or usual, -(-config.study.trials // hosts.count))
    stored = {series: column.values.shape[1:] for series, column in done.items()}
    gaps = [
        gap._replace(ks=gap.ks[first : first + (block.ks or len(gap.ks))])
        for gap in _gaps(config, done)
        for first in range(0, len(gap.ks), block.ks or len(gap.ks))
    ]
    return _Agenda(_request(config), size, gaps, stored)


def _measured(study: Study, inputs: Any, block: Block) -> Results:
    results = {}
    for metric, (ks, values) in study.measure(inputs, block).items():
        cells: np.ndarray = np.asarray(values, study.dtype)
        trials = np.array(block.trials[: len(cells)])
        for at, k in enumerate(ks):
            results[Series(block.family, block.point, metric, k)] = Column(trials, cells[:, at])
    return results


def _measure_blocks(
    study: Study, inputs: Any, agenda: _Agenda, hosts: Hosts, save: Callable[[Results], None]
) -> int:
    """Take blocks in turn with the other processes, and count the trials that fell to this one."""
    blocks = agenda.blocks()
    computed = 0
    saved = 0
    with progress("blocks", shown=hosts.index == 0) as advance:

        def keep(results: Results) -> None:
            nonlocal saved
            save(results)
            saved += 1
            advance(saved, len(blocks))

        def collect(wait: bool) -> None:
            while saved < len(blocks) and (message := hosts.receive(wait)):
                keep(from_block(message, "a block"))

        advance(0, len(blocks))
        for turn in hosts.turns(len(blocks)):
            block = blocks[turn]
            size = agenda.size if study.is_random(block.family) else 1
            with batched_for(size):
                results = _measured(study, inputs, block)
            computed += len(block.trials)
            if hosts.index:
                hosts.send(to_block(results))
            else:
                keep(results)
            collect(wait=False)  # on the other processes, this only notices a failure
        collect(wait=hosts.index == 0)
    return computed


def _start_study(out: Path, config: Config, inputs: Any, agenda: _Agenda, hosts: Hosts) -> Any:
    """The inputs that the study measures with. The first process also saves any new curves."""
    study = config.study
    if changed := differences(agenda.request, _request(config)):
        raise ValueError(f"process 0 runs another sweep than process {hosts.index}: {changed}")
    inputs = study.start(inputs, out, hosts, agenda.stored)
    known = {(series.family, series.k) for series in agenda.stored}
    has_new_ks = any((gap.family, k) not in known for gap in agenda.gaps for k in gap.ks)
    if hosts.index == 0:
        if has_new_ks or not (out / folder.CURVES).exists():
            folder.add_curves(out, study.curves(inputs))
        folder.add_curves(out, study.further_curves(inputs, folder.read_curves(out)))
    return inputs


def _count_kept(study: Study, done: Results) -> int:
    most: dict[tuple[str, Point], int] = {}
    for (family, point, _), trials in finished_trials(done).items():
        if family in study.families:
            most[family, point] = max(most.get((family, point), 0), len(trials))
    return sum(most.values())


def execute(
    out: Path,
    config: Config,
    inputs: Any,
    hosts: Hosts,
    block: BlockSize = _USUAL,
    figure: bool = True,
) -> Outcome:
    """Measure the cells that `out` lacks. After an error, its tables hold what is finished."""
    devices.local_devices()  # JAX starts on all processes together, so none may wait before this
    if hosts.index:
        agenda = _Agenda.from_bytes(hosts.receive() or b"")
        inputs = _start_study(out, config, inputs, agenda, hosts)
        computed = _measure_blocks(config.study, inputs, agenda, hosts, lambda _: None)
        return Outcome(computed, 0, None)

    with folder.locked(out):
        earlier = folder.earlier_run(out, config)
        agenda = _agenda(config, earlier.results if earlier else {}, hosts, block)
        with batched_for(agenda.size):
            config.study.verify(inputs, out, earlier)
        run = folder.begin(out, config, earlier)
        hosts.send(agenda.to_bytes())
        parts = [run.results]

        def save(results: Results) -> None:
            folder.write_block(out, results)
            parts.append(results)

        def with_tables() -> Run:
            whole = run._replace(results=merge(parts), curves=folder.read_curves(out))
            if whole.results:
                folder.write_results(out, whole)
            return whole

        try:
            inputs = _start_study(out, config, inputs, agenda, hosts)
            computed = _measure_blocks(config.study, inputs, agenda, hosts, save)
        except BaseException:
            with contextlib.suppress(OSError):  # a full disk is already being reported
                with_tables()
            raise
        whole = with_tables()
        if figure:
            whole.study.plot(whole, out / whole.study.name, None)
    bad, total = count_not_finite(whole.results)
    if bad:
        message = f"{bad:,} of {total:,} values in {out} are not finite; summary.csv counts them"
        warnings.warn(message, stacklevel=3)
    return Outcome(computed, _count_kept(config.study, run.results), whole)
