"""`jlrp sweep` and `jlrp plot`."""

import dataclasses
from pathlib import Path
from typing import Annotated, Generic, TypeVar

import jax
import tyro

from jlrp import _compat
from jlrp._backend.devices import profile
from jlrp._core import checks
from jlrp._core.flags import Flag
from jlrp._core.terminal import say, show
from jlrp.cli import _process
from jlrp.data._dataset import ReadOptions
from jlrp.runs._cluster import connect
from jlrp.runs._config import Config
from jlrp.runs._driver import BlockSize, Outcome, execute
from jlrp.runs._folder import holds_dense_data, read_run
from jlrp.runs._hosts import Hosts
from jlrp.runs._studies.shared import BuiltInStudy
from jlrp.runs._study import Run

Settings = TypeVar("Settings", bound=BuiltInStudy)


@dataclasses.dataclass(frozen=True)
class Cluster:
    """Several hosts: run the same command on each. Only process 0 writes to the folder."""

    distributed: Flag = False
    """Let JAX find the other processes, under Slurm, Open MPI or on a TPU pod."""
    coordinator: str | None = None
    """Or by hand: HOST:PORT of process 0."""
    processes: int | None = None
    """The number of processes, with --coordinator."""
    process_id: int | None = None
    """This process's number from 0, with --coordinator."""
    bind: str | None = None
    """HOST:PORT on which process 0 listens; by default the --coordinator address."""

    def connect(self) -> None:
        given = self.coordinator, self.processes, self.process_id
        if given == (None, None, None):
            if self.distributed:
                connect(coordinator_bind_address=self.bind)
            return
        if None in given or not str(self.coordinator).rpartition(":")[2].isdecimal():
            raise ValueError("give --coordinator HOST:PORT, --processes and --process-id together")
        count = checks.size("--processes", self.processes)
        connect(
            coordinator_address=self.coordinator,
            coordinator_bind_address=self.bind or self.coordinator,
            num_processes=count,
            process_id=checks.size("--process-id", self.process_id, 0, count - 1),
            cluster_detection_method="deactivate",
        )


def _show(out: Path, run: Run, brief: bool) -> None:
    for finding in run.study.findings(run, out):
        show(f"{finding}\n")
    if not brief:
        run.study.show(run)
        show("")
    stem = out / run.study.name
    show(f"{run.draws()[0]:,} of {run.study.trials:,} trials are finished.")
    show(f"The figure is {stem}.png and {stem}.pdf")
    if brief:
        show(f"For the tables, run `jlrp plot {out}`, or open the CSV files in that folder.")
    elif conclusion := run.study.conclusion(run, out):
        show(f"\n{conclusion}")


@dataclasses.dataclass(frozen=True, kw_only=True)
class SweepCommand(Generic[Settings]):
    out: Path
    """The run's folder. The same command resumes the run.
    With more --trials, --ks or --families, it adds to the run."""
    data: str = "synthetic"
    """A data file, or one of the built-in data sets: synthetic, mnist or reviews."""
    block: int | None = None
    """The number of trials between two saves; by default a number that suits the devices."""
    brief: Flag = False
    """Leave out the tables. The run's folder has them all."""
    study: tyro.conf.OmitArgPrefixes[Settings]
    reading: tyro.conf.OmitArgPrefixes[ReadOptions] = ReadOptions()
    cluster: tyro.conf.OmitArgPrefixes[Cluster] = Cluster()

    def _execute(self, study: BuiltInStudy, block: int | None, hosts: Hosts) -> Outcome:
        dataset = _process.read(self.data, self.reading)
        began_dense = hosts.from_first(lambda: bytes(holds_dense_data(self.out)))
        study, data, inputs = study.prepare(_compat.as_the_run_began(dataset, bool(began_dense)))
        study.check_options(data)
        try:
            return execute(self.out, Config(study, data), inputs, hosts, BlockSize(block))
        except KeyboardInterrupt:
            say(f"finished blocks are saved in {self.out}; the same command resumes the run")
            raise

    def run(self) -> None:
        study = self.study.checked()
        block = None if self.block is None else checks.size("block", self.block)
        _process.cache_compilations()
        self.cluster.connect()
        _process.stop_cleanly()
        with Hosts() as hosts:
            outcome = self._execute(study, block, hosts)
        who = f"process {hosts.index} of {hosts.count} " if hosts.count > 1 else ""
        kept = f", and kept {outcome.kept:,} from before" if outcome.kept else ""
        where = f"{jax.local_device_count()} {profile().name} device(s)"
        say(f"{who}computed {outcome.computed:,} trials on {where}{kept}")
        if outcome.run:
            _show(self.out, outcome.run, self.brief)


@dataclasses.dataclass(frozen=True)
class Plot:
    """Redraw a run's figure and show its table. The run may be unfinished."""

    out: Annotated[tyro.conf.Positional[Path], tyro.conf.arg(metavar="DIR")]
    """The run's folder."""
    style: str | None = None
    """The name of a tueplots bundle, such as neurips2024 or icml2024; by default jlrp's own."""
    brief: Flag = False
    """Leave out the tables."""

    def run(self) -> None:
        run = read_run(self.out)
        if not run.results:
            raise ValueError(f"{self.out} has no finished trials yet; resume its sweep")
        run.study.plot(run, self.out / run.study.name, self.style)
        _show(self.out, run, self.brief)
