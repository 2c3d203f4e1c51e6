"""`jlrp sweep` and `jlrp plot`."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any, Literal

import jax
import tyro

from jlrp import _checks
from jlrp._runs import driver, experiments, folder, hosts, plots
from jlrp.cli import _process
from jlrp.cli._closing import close
from jlrp.cli._options import Count, Flag
from jlrp.cli._terminal import progress, say
from jlrp.data import Dataset, ReadOptions
from jlrp.data._files import BUILT_IN

MAX_TRIALS = 10**7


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
                hosts.connect(coordinator_bind_address=self.bind)
            return
        if None in given or not str(self.coordinator).rpartition(":")[2].isdecimal():
            raise ValueError("give --coordinator HOST:PORT, --processes and --process-id together")
        count = _checks.size("--processes", self.processes)
        hosts.connect(
            coordinator_address=self.coordinator,
            coordinator_bind_address=self.bind or self.coordinator,
            num_processes=count,
            process_id=_checks.size("--process-id", self.process_id, 0, count - 1),
            cluster_detection_method="deactivate",
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Sweep:
    out: Path
    """The run's folder. The same command resumes it, and more --trials extends it."""
    data: str = "synthetic"
    """synthetic, mnist, or a .npy, .npz, CSV, TSV, svmlight or IDX file."""
    ks: tuple[Count, ...] | None = None
    """The target dimensions; by default a ladder that suits the data."""
    trials: Count = 24
    """Draws for each family."""
    families: tuple[str, ...] = ("gaussian",)
    """Any of gaussian, rademacher, achlioptas, uniform, orthogonal, very_sparse, sparse_jl,
    countsketch, srht and fjlt."""
    seed: int = 0
    """Trial t draws from jax.random.fold_in(jax.random.key(seed), t)."""
    block: int | None = None
    """Trials between two saves."""
    reading: tyro.conf.OmitArgPrefixes[ReadOptions] = ReadOptions()
    cluster: tyro.conf.OmitArgPrefixes[Cluster] = Cluster()

    def _experiment(self, dataset: Dataset, **settings: Any) -> experiments.Experiment:
        raise NotImplementedError

    def run(self) -> None:
        trials = _checks.size("trials", self.trials, high=MAX_TRIALS)
        block = None if self.block is None else _checks.size("block", self.block)
        _process.cache_compilations()
        self.cluster.connect()
        _process.stop_cleanly()
        others = {"out", "data", "trials", "block", "reading", "cluster"}
        settings = {name: value for name, value in vars(self).items() if name not in others}
        team = hosts.Hosts()
        with team.failing_together():
            experiment = self._experiment(_process.read(self.data, self.reading), **settings)
            work: dict[str, Any] = {"trials": trials, "block": block, "hosts": team, "notify": say}
            try:
                with progress("blocks") as advance:
                    outcome = driver.run(self.out, experiment, progress=advance, **work)
            except KeyboardInterrupt:
                say(f"finished blocks are saved in {self.out}; the same command resumes the run")
                raise
        who = f"process {team.index} of {team.count} " * (team.count > 1)
        kept = f", and kept {outcome.kept:,} from before" * (outcome.kept > 0)
        devices = f"{jax.local_device_count()} {jax.default_backend()} device(s)"
        say(f"{who}computed {outcome.computed:,} trials on {devices}{kept}")
        if outcome.results:
            close(self.out, outcome.results)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Network(_Sweep):
    """Train a sigmoidal network, then measure its error and accuracy behind a projection."""

    task: Literal["parity", "classes", "regression"] | None = None
    """By default parity (even against odd) for the built-in data, and else what the labels
    suggest. --data mnist --task classes is ten-class MNIST."""
    hidden: int = 32
    """Hidden units."""
    activation: Literal["tanh", "bipolar_logistic"] = "tanh"
    """The hidden units' function."""
    bias: Flag = False
    """Give the hidden units biases, which the paper's have not."""
    input_scale: float = 1.0
    """The root mean square norm of the centred inputs."""
    weight_decay: float = 1e-4
    """The loss gains this times half the squared norm of the weights."""
    steps: int = 1000
    """Training steps."""
    points: int = 1000
    """The most points to hold out, which is a fifth of the data. Errors are measured on them."""
    eps: float = 0.25
    """The output error for which to report the k needed."""
    delta: float = 0.05
    """The probability of failure in the bounds."""
    fits: tuple[Literal["least_squares", "trained"], ...] = ("least_squares", "trained")
    """Refits whose accuracy is measured at each k < d. They are the slow part; a bare --fits
    skips them."""

    def _experiment(self, dataset: Dataset, **settings: Any) -> experiments.Experiment:
        task = self.task or ("parity" if self.data in BUILT_IN else None)
        fits = sorted(set(self.fits))
        return experiments.network_sweep(dataset, **settings | {"task": task, "fits": fits})


@dataclasses.dataclass(frozen=True, kw_only=True)
class Distances(_Sweep):
    """Measure the worst distortion of a squared distance, over all pairs of points."""

    points: int | None = None
    """Use only this many leading rows."""
    delta: float = 0.05
    """The probability of failure in the bound."""

    def _experiment(self, dataset: Dataset, **settings: Any) -> experiments.Experiment:
        return experiments.distances(dataset, **settings)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Tails(_Sweep):
    """Measure how often one norm, or one inner product, is off by more than eps.

    The vectors lie in the plane of the data's first two independent rows.
    """

    trials: Count = 10_000
    """Draws for each family."""
    eps: tuple[float, ...] = (0.2, 0.5)
    """The tolerances."""
    rs: tuple[float, ...] = (0.0, 0.8)
    """The cosines between the two vectors of an inner product."""

    def _experiment(self, dataset: Dataset, **settings: Any) -> experiments.Experiment:
        return experiments.tails(dataset, **settings)


@dataclasses.dataclass(frozen=True)
class Plot:
    """Redraw a run's figure and show its table. The run may be unfinished."""

    out: Annotated[tyro.conf.Positional[Path], tyro.conf.arg(metavar="DIR")]
    """The run's folder."""

    def run(self) -> None:
        config = folder.read_config(self.out)
        if not (done := folder.read_results(self.out, say)):
            raise ValueError(f"{self.out} has no finished trials yet; resume its sweep")
        plots.draw(self.out, config, done, folder.read_curves(self.out))
        close(self.out, done)
