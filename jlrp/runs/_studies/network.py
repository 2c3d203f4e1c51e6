"""`jlrp sweep network`."""

import dataclasses
import functools
import io
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import jax
import numpy as np
import pandas as pd
from flax import nnx

from jlrp import network, storage
from jlrp._backend.memory import require_memory
from jlrp._core import checks
from jlrp._core.checks import is_sparse
from jlrp._core.flags import Flag
from jlrp._core.terminal import progress, say
from jlrp._core.types import Style
from jlrp._engine.measurement import Measurement, evaluate
from jlrp._engine.plan import Plan
from jlrp.bounds._proofs import STRICT
from jlrp.data._built_in import REVIEWS
from jlrp.data._dataset import Dataset
from jlrp.data._tasks import Task, split
from jlrp.network._base import Network
from jlrp.network._bounds.guarantees import error_bounds, predicted_errors
from jlrp.network._deep import new_network
from jlrp.network._training import projects_each_batch, training_of
from jlrp.projections._families import FAMILIES, specify, traits_of, with_options
from jlrp.runs._folder import NETWORK
from jlrp.runs._hosts import Hosts
from jlrp.runs._results import Series
from jlrp.runs._studies import network_figure
from jlrp.runs._studies.certificate import Certificate
from jlrp.runs._studies.findings import (
    TASK_TITLES,
    dims_in_words,
    scores_in_words,
    setting_in_words,
    show_dims,
)
from jlrp.runs._studies.shared import (
    Curve,
    ErrorStudy,
    curve_table,
    describe_data,
    reference_family,
    thinned,
)
from jlrp.runs._study import MAX_TRIALS, Block, Data, Measured, Run, Stored
from jlrp.sweep._report import dims_by_formula
from jlrp.sweep._scores import pca_scores, score_measurement

Fit = Literal["least_squares", "trained"]
# What one fit or baseline may cost. They are fixed, so that a run is the same on any machine.
_MOST_BYTES = 2**31
_MOST_PRODUCTS = 2e11
_SCATTERED = 10  # a product with a non-zero of sparse data costs about so many dense ones
_TOO_COSTLY = "it would take too long or too much memory"


class _Inputs(NamedTuple):
    data: Data
    task: Task


class _Trained(NamedTuple):
    data: Data
    task: Task
    net: Network
    measurement: Callable[[str], Measurement]  # of each method, prepared once
    fit_ks: dict[tuple[str, Fit], list[int]]  # for each family and fit
    out: Path


@dataclasses.dataclass(frozen=True, kw_only=True)
class NetworkStudy(ErrorStudy):
    """Train a network, then measure its error and accuracy behind a projection."""

    name = "network"

    task: Literal["parity", "classes", "regression"] | None = None
    """What the network learns. Parity is telling even classes from odd ones.
    The default is parity for synthetic and mnist, and otherwise what the labels suggest."""
    hidden: tuple[int, ...] = (32,)
    """The number of hidden units. Several numbers make several layers."""
    activation: Literal["tanh", "bipolar_logistic", "logistic", "relu"] = "tanh"
    """The hidden units' function."""
    bias: Flag = False
    """Give the hidden units biases, which the paper's network does not have."""
    input_scale: float = 1.0
    """The root mean square norm of the inputs, which are centred unless they are sparse."""
    weight_decay: float = 1e-4
    """The loss gains this times half the squared norm of the weights."""
    steps: int = 1000
    """The number of training steps."""
    points: int = 1000
    """A fifth of the rows is held out, up to this many. Errors are measured on them."""
    eps: float = 0.25
    """The output error for which to report the k needed.
    For regression, it is in standard deviations of all the labels."""
    fits: tuple[Fit, ...] = ("least_squares", "trained")
    """The ways to refit the network behind each map with k < d.
    They are the slow part, and --fits with no value skips them.
    A fit that would take too long or need too much memory is skipped with a warning."""
    fit_trials: int | None = None
    """Refit in only this many trials; by default in all."""
    rate: float | None = None
    """Also certify a small network that changes at most this share of the predictions.
    It is refitted behind --rate-family, once for each rate, and is saved in the run's folder.
    For regression, a prediction changes if it moves by more than --eps."""
    rate_family: str | None = None
    """The family of that network's map; by default the first of --families.
    A fast map such as srht2 holds far fewer numbers than a Gaussian one."""

    @property
    def certificate(self) -> Certificate | None:
        eps = self.eps if self.task == "regression" else None
        return None if self.rate is None else Certificate(self.rate, self.delta, eps)

    @property
    def score(self) -> str:
        return "r_squared" if self.task == "regression" else "accuracy"

    @property
    def units(self) -> str:
        return f"{' + '.join(map(str, self.hidden))} {self.activation} units"

    @property
    def training(self) -> dict[str, Any]:
        """The same for the full network and those trained behind a map, so that they compare."""
        return {"steps": self.steps, "weight_decay": self.weight_decay}

    def checked(self) -> Self:
        checks.number("eps", self.eps, 0)
        checks.number("weight_decay", self.weight_decay, 0, ends="[)")
        checks.size("steps", self.steps)
        if self.fit_trials is not None:
            checks.size("fit_trials", self.fit_trials)
        if self.rate is not None:
            checks.number("rate", self.rate, 0, 1)
        if self.rate_family is not None:
            checks.choice("family", self.rate_family, FAMILIES)
            if self.rate is None:
                raise ValueError("--rate-family is for --rate")
        for width in self.hidden or [0]:
            checks.size("hidden", width)
        return dataclasses.replace(super().checked(), fits=tuple(sorted(set(self.fits))))

    def identity(self) -> dict[str, Any]:
        """No cell depends on the rate, so a finished run can be asked for another."""
        settings = super().identity().items()
        return {name: value for name, value in settings if name not in ("--rate", "--rate-family")}

    def joined(self, later: Self) -> Self:
        last = self if later.rate is None else later
        return dataclasses.replace(
            super().joined(later), rate=last.rate, rate_family=last.rate_family
        )

    def prepare(self, dataset: Dataset) -> tuple[Self, Data, _Inputs]:
        name = self.task or ("parity" if dataset.name in ("synthetic", "MNIST") else None)
        task = split(dataset, task=name, input_scale=self.input_scale, points=self.points)
        inputs = (dataset.d, *self.hidden[:-1])
        numbers = sum(units * (dataset.n + d) for units, d in zip(self.hidden, inputs, strict=True))
        require_memory(40 * numbers, f"{sum(self.hidden):,} hidden units", device=True)
        data = describe_data(dataset.name, dataset.rows(), task.train[1], task.test[1])
        if data.sparse:
            say("sparse data is scaled but not centred")
        completed: dict[str, Any] = {"task": task.name, "points": len(task.test[1])}
        return dataclasses.replace(self, **completed), data, _Inputs(data, task)

    def ks_for(self, family: str, data: Data | None) -> tuple[int, ...]:
        """A Gaussian ladder goes on far past d, where the proved ks lie."""
        assert data is not None
        ladder = super().ks_for(family, data)
        if self.ks or not traits_of(family).is_gaussian:
            return ladder
        decades = (step * 10**power for power in range(1, 8) for step in (3, 10))
        return (*ladder, *(k for k in decades if k > 1.5 * data.d))

    # Training and measuring

    def _saved_network(self, inputs: _Inputs, out: Path, is_resumed: bool) -> bytes:
        """The network is saved, because training elsewhere or later may round differently."""
        path = out / NETWORK
        if is_resumed and not path.exists():
            raise ValueError(
                f"{out} has lost its {path.name}, so it can be plotted but not resumed"
            )
        if not path.exists():
            init_key, batch_key = jax.random.split(jax.random.fold_in(self.key, 2**32 - 1))
            net = new_network(
                inputs.data.d,
                self.hidden,
                inputs.task.outputs,
                self.activation,
                self.bias,
                nnx.Rngs(init_key),
            )
            with progress("training steps") as advance:
                net = network.train(
                    batch_key, net, *inputs.task.train, **self.training, progress=advance
                )
            storage.save(path, net)
        return path.read_bytes()

    def _is_affordable(self, X: Any, fit: Fit, family: str, k: int) -> bool:
        n, d = X.shape
        cost = specify(family, d, k, self.options(family)).cost
        if fit == "least_squares" and not is_sparse(X):
            n = min(n, d)
        products = _SCATTERED * X.nnz * cost.nonzero if is_sparse(X) else n * cost.dense
        if fit == "least_squares":
            return 16 * n * k <= _MOST_BYTES and products + 4 * n * k * min(n, k) <= _MOST_PRODUCTS
        if is_sparse(X) and projects_each_batch(k, cost.nonzero):
            return True
        return 4 * n * k <= _MOST_BYTES and products <= 5 * _MOST_PRODUCTS

    def _fit_ks(self, inputs: _Inputs, family: str, fit: Fit, stored: Stored) -> list[int]:
        """Those below d that are affordable, or that the run has fitted before."""
        small = [k for k in self.ks_for(family, inputs.data) if k < inputs.data.d]
        ks = [
            k
            for k in small
            if Series(family, (), f"{self.score}_{fit}", k) in stored
            or self._is_affordable(inputs.task.train[0], fit, family, k)
        ]
        if skipped := "; ".join(f"{k:,}" for k in small if k not in ks):
            say(f"skipping the {fit} fit for {family} at k = {skipped}: {_TOO_COSTLY}")
        return ks

    def start(self, inputs: _Inputs, out: Path, hosts: Hosts, stored: Stored) -> _Trained:
        fit_ks = {
            (family, fit): self._fit_ks(inputs, family, fit, stored)
            for family in self.families
            for fit in self.fits
        }
        saved = hosts.from_first(lambda: self._saved_network(inputs, out, bool(stored)))
        net = storage.read(io.BytesIO(saved), str(out / NETWORK))

        @functools.cache
        def measurement(method: str) -> Measurement:
            return score_measurement(
                net, inputs.task.train, inputs.task.test, method, training_of(self.training)
            )

        return _Trained(inputs.data, inputs.task, net, measurement, fit_ks, out)

    def measure(self, inputs: _Trained, block: Block) -> Measured:
        projected = evaluate(self.key, inputs.measurement("projected"), self.plan(block))
        metrics: Measured = {
            "max_error": (block.ks, projected["error"]),
            self.score: (block.ks, projected["score"]),
        }
        trials = range(block.trials.start, min(block.trials.stop, self.fit_trials or MAX_TRIALS))
        with progress(f"{block.family} fits", shown=inputs.data.sparse) as advance:
            for done, fit in enumerate(self.fits, 1):
                ks = [k for k in inputs.fit_ks[block.family, fit] if k in block.ks]
                if ks and trials:
                    plan = Plan.checked(ks, trials, block.family, self.options(block.family))
                    scores = evaluate(self.key, inputs.measurement(fit), plan)["score"]
                    metrics[f"{self.score}_{fit}"] = ks, scores
                advance(done, len(self.fits))
        return metrics

    # Curves

    def _bounds(self, inputs: _Trained, ks: list[int]) -> Iterator[Curve]:
        wanted = [
            (family, "best", thinned(self.ks_for(family, inputs.data)))
            for family in self.families
            if family in STRICT
        ]
        wanted += [("gaussian", method, ks) for method in ("second_order", "lipschitz", "paper")]
        for family, method, at in wanted:
            try:
                with warnings.catch_warnings(action="ignore", category=network.NotAGuarantee):
                    errors = error_bounds(
                        inputs.net, inputs.task.test[0], at, self.delta, method, family
                    )
            except ValueError:  # the formula is not for this network
                continue
            yield from ((family, k, method, eps) for k, eps in zip(at, errors, strict=True))

    def _pca(self, inputs: _Trained, ks: list[int]) -> Iterator[Curve]:
        X = inputs.task.train[0]
        short, long = sorted(X.shape)
        cost = short**2 * (10 * short if is_sparse(X) else long)
        if cost > 10 * _MOST_PRODUCTS or 16 * long * min(max(ks, default=1), short) > _MOST_BYTES:
            say(f"skipping PCA of {X.shape[0]:,} rows of {X.shape[1]:,} numbers: {_TOO_COSTLY}")
        elif ks:
            scores = pca_scores(inputs.net, inputs.task.train, inputs.task.test, ks=ks)
            yield from (
                ("", k, "pca", float(score))
                for k, score in zip(ks, np.asarray(scores), strict=True)
            )

    def further_curves(self, inputs: _Trained, stored: pd.DataFrame) -> pd.DataFrame | None:
        if self.certificate is None:
            return None
        if inputs.data.name == REVIEWS:
            say(
                "nothing is certified, since the reviews' vocabulary was fitted to the held-out "
                "rows too; in Python, call shrink on jlrp.data.reviews(held_out=...)"
            )
            return None
        name = self.rate_family or self.families[0]
        family = with_options(name, **self.options(name))
        key = jax.random.fold_in(self.key, 0)  # the first trial's
        rows = self.certificate.lacking(key, inputs.net, inputs.task, family, stored, inputs.out)
        return curve_table(rows) if rows else None

    def curves(self, inputs: _Trained) -> pd.DataFrame:
        say("working out the bounds and baselines")
        net = inputs.net
        X, y = inputs.task.test
        ks = self.ks_for(reference_family(self.families), inputs.data)
        predicted = zip(thinned(ks), predicted_errors(net, X, thinned(ks), self.delta), strict=True)
        dims = dims_by_formula(net, X, self.eps, self.delta)
        return curve_table(
            [
                *self._bounds(inputs, thinned(ks)),
                *(("gaussian", k, "predicted", error) for k, error in predicted),
                *(
                    ("gaussian", k, f"dim_{name}", self.eps)
                    for name, k in dims.items()
                    if k is not None
                ),
                ("", net.d, "full", float(network.score(net(X), y))),
                *self._pca(inputs, [k for k in ks if k <= net.d]),
            ]
        )

    # The figure, the tables and the findings

    def plot(self, run: Run, stem: Path, style: Style) -> None:
        points = f"{self.points:,} held-out points"
        network_figure.draw(
            run,
            stem,
            style,
            title=run.title(TASK_TITLES[str(self.task)], self.units, points),
            score="$R^2$" if self.task == "regression" else "accuracy",
            eps=self.eps,
            delta=self.delta,
            certificate=self.certificate,
        )

    def show(self, run: Run) -> None:
        titles = {
            self.score: f"{self.score}\nprojected",
            f"{self.score}_least_squares": "least\nsquares",
            f"{self.score}_trained": "\ntrained",
        }
        self.show_errors(run, "max_error", titles)
        show_dims(run, self.eps, self.delta, self.hidden[0])

    def findings(self, run: Run, out: Path) -> list[str]:
        name = "R²" if self.task == "regression" else "accuracy"
        setting = setting_in_words(run, self.units, str(self.task), name, self.points)
        paragraphs: list[str | None] = [setting]
        near = run.d / 8
        if self.certificate and (certified := self.certificate.found(run.curves, out)):
            words = self.certificate.in_words(certified, out, run.d, self.hidden[0], self.points)
            paragraphs.append(words)
            near = certified.k
        paragraphs.append(scores_in_words(run, self.score, name, near))
        paragraphs.append(dims_in_words(run, self.eps, self.delta))
        return [text for text in paragraphs if text]

    def conclusion(self, run: Run, out: Path) -> str | None:
        if self.certificate and (certified := self.certificate.found(run.curves, out)):
            return self.certificate.promise(certified, run.d, self.points)
        return None
