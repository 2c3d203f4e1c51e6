"""`jlrp sweep` and `jlrp plot`."""

import dataclasses
from pathlib import Path
from typing import Annotated, Literal, TypeVar

import jax
import tyro

from jlrp import hardware, runs
from jlrp.base import checks
from jlrp.base.terminal import say
from jlrp.cli import _process
from jlrp.cli._closing import close
from jlrp.cli._options import FAMILY_NAMES, Count, Flag, MapOptions
from jlrp.data import Dataset, DenseView, ReadOptions

Settings = TypeVar("Settings", bound=runs.Settings)
Sampling = Annotated[
    Literal["matrix", "law"],
    tyro.conf.arg(help="With law, Gaussian cells have the right law but no matrix, at any k."),
]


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
                runs.connect(coordinator_bind_address=self.bind)
            return
        if None in given or not str(self.coordinator).rpartition(":")[2].isdecimal():
            raise ValueError("give --coordinator HOST:PORT, --processes and --process-id together")
        count = checks.size("--processes", self.processes)
        runs.connect(
            coordinator_address=self.coordinator,
            coordinator_bind_address=self.bind or self.coordinator,
            num_processes=count,
            process_id=checks.size("--process-id", self.process_id, 0, count - 1),
            cluster_detection_method="deactivate",
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Sweep:
    out: Path
    """The run's folder. The same command resumes it, and more --trials extends it."""
    data: str = "synthetic"
    """synthetic, mnist, reviews, or a data file."""
    ks: tuple[Count, ...] | None = None
    """The target dimensions; by default a ladder that suits the data."""
    trials: Count = 24
    """Draws for each family."""
    families: Annotated[tuple[str, ...], tyro.conf.arg(help=f"Any of {FAMILY_NAMES}.")] = (
        "gaussian",
    )
    seed: int = 0
    """Trial t draws from jax.random.fold_in(jax.random.key(seed), t)."""
    block: int | None = None
    """Trials between two saves."""
    options: tyro.conf.OmitArgPrefixes[MapOptions] = MapOptions()
    reading: tyro.conf.OmitArgPrefixes[ReadOptions] = ReadOptions()
    cluster: tyro.conf.OmitArgPrefixes[Cluster] = Cluster()

    def _experiment(self, dataset: Dataset, trials: int) -> runs.Experiment:
        raise NotImplementedError

    def _settings(self, kind: type[Settings]) -> Settings:
        given = vars(self) | vars(self.options)
        return kind(**{field.name: given[field.name] for field in dataclasses.fields(kind)})

    def _dataset(self, team: runs.Hosts) -> Dataset:
        dataset = _process.read(self.data, self.reading)
        if team.from_first(lambda: bytes(runs.made_dense(self.out))) and dataset.is_sparse:
            say("this run began with its data dense, and goes on that way")
            return dataclasses.replace(dataset, samples=DenseView(dataset.samples))
        return dataset

    def run(self) -> None:
        trials = checks.size("trials", self.trials, high=runs.MAX_TRIALS)
        block = None if self.block is None else checks.size("block", self.block)
        _process.cache_compilations()
        self.cluster.connect()
        _process.stop_cleanly()
        with runs.Hosts() as team:
            experiment = self._experiment(self._dataset(team), trials)
            try:
                outcome = runs.execute(self.out, experiment, team, block)
            except KeyboardInterrupt:
                say(f"finished blocks are saved in {self.out}; the same command resumes the run")
                raise
        who = f"process {team.index} of {team.count} " * (team.count > 1)
        kept = f", and kept {outcome.kept:,} from before" * (outcome.kept > 0)
        devices = f"{jax.local_device_count()} {hardware.current().name} device(s)"
        say(f"{who}computed {outcome.computed:,} trials on {devices}{kept}")
        if outcome.results:
            close(self.out, outcome.results)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Network(_Sweep):
    """Train a network, then measure its error and accuracy behind a projection."""

    task: Literal["parity", "classes", "regression"] | None = None
    """By default parity (even against odd) for synthetic and mnist, and else what the labels
    suggest. --data mnist --task classes is ten-class MNIST."""
    hidden: tuple[int, ...] = (32,)
    """Hidden units; several numbers make several layers."""
    activation: Literal["tanh", "bipolar_logistic", "logistic", "relu"] = "tanh"
    """The hidden units' function."""
    bias: Flag = False
    """Give the hidden units biases, which the paper's have not."""
    input_scale: float = 1.0
    """The root mean square norm of the inputs, which are centred unless they are sparse."""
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
    skips them. One that would be too dear at some k is skipped with a remark."""
    fit_trials: int | None = None
    """Refit in only this many trials."""
    sampling: Sampling = "matrix"

    def _experiment(self, dataset: Dataset, trials: int) -> runs.Experiment:
        task = self.task or ("parity" if self.data in ("synthetic", "mnist") else None)
        settings = dataclasses.replace(self._settings(runs.NetworkSettings), task=task)
        return runs.network_sweep(dataset, settings, trials)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Distances(_Sweep):
    """Measure the worst distortion of a squared distance, over all pairs of points."""

    points: int | None = None
    """Use only this many leading rows."""
    delta: float = 0.05
    """The probability of failure in the bound."""
    sampling: Sampling = "matrix"

    def _experiment(self, dataset: Dataset, trials: int) -> runs.Experiment:
        return runs.distances(dataset, self._settings(runs.DistanceSettings), trials, self.points)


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

    def _experiment(self, dataset: Dataset, trials: int) -> runs.Experiment:
        return runs.tails(dataset, self._settings(runs.TailSettings), trials)


@dataclasses.dataclass(frozen=True)
class Plot:
    """Redraw a run's figure and show its table. The run may be unfinished."""

    out: Annotated[tyro.conf.Positional[Path], tyro.conf.arg(metavar="DIR")]
    """The run's folder."""

    def run(self) -> None:
        config = runs.read_config(self.out)
        if not (done := runs.read_results(self.out)):
            raise ValueError(f"{self.out} has no finished trials yet; resume its sweep")
        runs.draw(self.out, config, done, runs.read_curves(self.out))
        close(self.out, done)
