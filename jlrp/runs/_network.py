"""The command line's sweep of a network: training it, its metrics, and the curves beside them."""

import dataclasses
import functools
import io
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from flax import nnx

from jlrp import hardware, network, storage, sweep
from jlrp.base import checks, is_sparse
from jlrp.base.terminal import progress, say
from jlrp.bounds import STRICT
from jlrp.data import Dataset, Task, split
from jlrp.network import Network
from jlrp.projections import cost_of, specify
from jlrp.runs import _folder as folder
from jlrp.runs._built_in import Curve, about, curve_table, grid, thinned
from jlrp.runs._config import Config, Data, Fit, NetworkSettings
from jlrp.runs._driver import Experiment, Known, Started
from jlrp.runs._hosts import Hosts

# What one fit or baseline may cost. They are fixed, so that a run is the same on any machine.
_MOST_BYTES, _MOST_PRODUCTS = 2**31, 2e11
_SCATTERED = 10  # a product with a non-zero of sparse data costs about so many dense ones


@dataclasses.dataclass(frozen=True)
class _Study:
    settings: NetworkSettings
    data: Data
    task: Task

    @property
    def training(self) -> dict:
        """The same for the full network and those trained behind a map, so that they compare."""
        return {"steps": self.settings.steps, "weight_decay": self.settings.weight_decay}

    def ks(self, family: str) -> tuple[int, ...]:
        decades = [step * 10**power for power in range(1, 8) for step in (3, 10)]
        return grid(self.settings, self.data, decades if family == "gaussian" else ())

    def _is_affordable(self, method: str, family: str, k: int) -> bool:
        X = self.task.train[0]
        spec = specify(family, self.data.d, k, self.settings.options(family))
        (n, d), cost = X.shape, cost_of(spec)
        n = min(n, d) if method == "least_squares" and not is_sparse(X) else n
        products = _SCATTERED * X.nnz * cost.nonzero if is_sparse(X) else n * cost.dense
        if method == "least_squares":
            return 16 * n * k <= _MOST_BYTES and products + 4 * n * k * min(n, k) <= _MOST_PRODUCTS
        held = network.holds_images(X, spec)
        return not held or (4 * n * k <= _MOST_BYTES and products <= 5 * _MOST_PRODUCTS)

    def fit_ks(self, method: str, family: str, known: Known) -> tuple[int, ...]:
        small = [k for k in self.ks(family) if k < self.data.d]
        if family in known:  # a run goes on as it began
            ks = known[family].get(f"{self.settings.score}_{method}")
            if ks is not None or self.settings.fit_trials is None:
                return tuple(ks or ())
        return tuple(k for k in small if self._is_affordable(method, family, k))

    def trained(self, out: Path, resumed: bool) -> bytes:
        """The network is saved, because training elsewhere or later may round differently."""
        path, (X, y), own = out / folder.NETWORK, self.task.train, self.settings
        if resumed and not path.exists():
            raise ValueError(
                f"{out} has lost its {path.name}, so it can be plotted but not resumed"
            )
        if not path.exists():
            init_key, batch_key = jax.random.split(jax.random.fold_in(own.key, 2**32 - 1))
            shape = self.data.d, own.hidden, self.task.outputs, own.activation, own.bias
            net = network.new_network(*shape, nnx.Rngs(init_key))
            with progress("training steps") as advance:
                storage.save(
                    path, network.train(batch_key, net, X, y, **self.training, progress=advance)
                )
        return path.read_bytes()

    def _bounds(self, net: Network, ks: list[int]) -> Iterator[Curve]:
        X, delta = self.task.test[0], self.settings.delta
        wanted = [(f, "best", thinned(self.ks(f))) for f in self.settings.families if f in STRICT]
        wanted += [("gaussian", method, ks) for method in ("second_order", "lipschitz", "paper")]
        for family, method, at in wanted:
            try:
                with warnings.catch_warnings(action="ignore", category=network.NotAGuarantee):
                    found = network.error_bounds(net, X, at, delta, method, family)
            except ValueError:  # the formula is not for this network
                continue
            yield from ((family, k, method, eps) for k, eps in zip(at, found, strict=True))

    def _pca(self, net: Network, ks: list[int]) -> Iterator[Curve]:
        X = self.task.train[0]
        (short, long), sparse = sorted(X.shape), is_sparse(X)
        if short**2 * (10 * short if sparse else long) > 10 * _MOST_PRODUCTS:
            say(f"skipping PCA of {X.shape[0]:,} rows of {X.shape[1]:,} numbers: too dear")
        elif ks:
            scores = sweep.pca_scores(net, self.task.train, self.task.test, ks=ks)
            yield from (("", k, "pca", float(score)) for k, score in zip(ks, scores, strict=True))

    def curves(self, net: Network) -> Iterator[Curve]:
        (X, y), own = self.task.test, self.settings
        ks = self.ks("gaussian" if "gaussian" in own.families else own.families[0])
        say("working out the bounds and baselines")
        yield from self._bounds(net, thinned(ks))
        error = network.predicted_error(net, X, 1, own.delta)
        yield from (("gaussian", k, "predicted", error / k**0.5) for k in thinned(ks))
        dims = sweep.theory(net, X, own.eps, own.delta).items()
        yield from (
            ("gaussian", k, f"dim_{method}", own.eps) for method, k in dims if k is not None
        )
        yield "", net.d, "full", float(network.score(net(X), y))
        yield from self._pca(net, [k for k in ks if k <= net.d])

    def measure(self, net: Network, fits: dict, family: str, trials: range) -> dict:
        own, (train, test), ks = self.settings, (self.task.train, self.task.test), self.ks(family)
        found = sweep.network_metrics(own.key, net, *test, own.plan(family, ks, trials))
        metrics: dict = {"max_error": (ks, found["error"]), own.score: (ks, found["score"])}
        refit = len(
            trials[: None if own.fit_trials is None else max(own.fit_trials - trials.start, 0)]
        )
        todo = [(method, k) for method in own.fits for k in fits[family, method] if refit]
        with progress(f"{family} fits", shown=self.data.sparse) as advance:
            columns: dict[Fit, list[jax.Array]] = {}
            for done, (method, k) in enumerate(todo, 1):
                how = {"method": method, "family": family, "trials": trials, **self.training}
                how["options"] = own.options(family)
                columns.setdefault(method, []).append(
                    sweep.scores(own.key, net, train, test, ks=[k], **how)
                )
                advance(done, len(todo))
        for method, scores in columns.items():
            metrics[f"{own.score}_{method}"] = fits[family, method], np.hstack(scores)[:refit]
        return {
            name: (at, np.asarray(values, np.float32)) for name, (at, values) in metrics.items()
        }

    def start(self, out: Path, hosts: Hosts, known: Known) -> Started:
        own = self.settings
        fits = {
            (f, method): self.fit_ks(method, f, known) for f in own.families for method in own.fits
        }
        for (family, method), ks in fits.items():
            if skipped := [f"{k:,}" for k in self.ks(family) if k < self.data.d and k not in ks]:
                say(f"skipping the {method} fit for {family} at k = {'; '.join(skipped)}: too dear")
        saved = hosts.from_first(lambda: self.trained(out, bool(known)))
        net = storage.read(io.BytesIO(saved), str(out / folder.NETWORK))
        return Started(
            functools.partial(self.measure, net, fits), lambda: curve_table(self.curves(net))
        )


def network_sweep(dataset: Dataset, given: NetworkSettings, trials: int) -> Experiment:
    checks.number("eps", given.eps, 0)
    checks.number("weight_decay", given.weight_decay, 0, ends="[)")
    checks.size("steps", given.steps)
    checks.size("fit_trials", 1 if given.fit_trials is None else given.fit_trials)
    widths = tuple(checks.size("hidden", width) for width in given.widths or [0])
    task = split(dataset, task=given.task, input_scale=given.input_scale, points=given.points)
    numbers = sum(a * (dataset.n + b) for a, b in zip(widths, (dataset.d, *widths), strict=False))
    hardware.require_memory(40 * numbers, f"{sum(widths):,} hidden units", device=True)
    settings = dataclasses.replace(
        given.tidied(),
        task=task.name,  # type: ignore[arg-type]
        hidden=widths if len(widths) > 1 else widths[0],
        points=len(task.test[1]),
        fits=tuple(sorted(set(given.fits))),
    )
    data = about(dataset.name, dataset.rows(), task.train[1], task.test[1])
    if data.sparse:
        say("sparse data is scaled but not centred")
    return Experiment(Config(settings, data, trials), _Study(settings, data, task).start)
