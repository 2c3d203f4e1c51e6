"""`--rate` of `jlrp sweep network`: the least k that the held-out points certify."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array
from matplotlib.axes import Axes

from jlrp import network, storage
from jlrp._core.checks import is_sparse
from jlrp._core.terminal import paragraph, say
from jlrp.data._tasks import Task
from jlrp.figures._marks import level, line, mark_d
from jlrp.figures._panels import K_LABEL
from jlrp.figures._style import LOOKS
from jlrp.network._base import Network
from jlrp.network._decisions import Rule
from jlrp.network._shrink.evaluation import Evaluator
from jlrp.network._shrink.refits import Refits, largest_exact
from jlrp.network._shrink.search import guarantee
from jlrp.network._shrink.sites import FirstLayer
from jlrp.projections._base import Family
from jlrp.projections._families import least_k, resolve_family
from jlrp.runs._studies.shared import Curve

_POINTS = 16  # of a curve


class Certified(NamedTuple):
    """What was found, as the run's curves keep it."""

    family: str
    k: int
    measured: float  # the share of predictions that changed; not a number if no k passed


def _plain_name(family: Family) -> str:
    """Without its options, as in the results."""
    return resolve_family(family, {})[0].name


class Certificate(NamedTuple):
    """What is asked for. Its result is kept among the run's curves, under `name`."""

    rate: float
    delta: float
    eps: float | None  # for regression

    @property
    def name(self) -> str:
        return f"certified_{self.rate}"

    def path(self, out: Path) -> Path:
        return out / f"shrunk-{self.rate}.jlrp"

    def _saved(self, out: Path) -> tuple[str, int] | None:
        """The family and the k of the network in the folder."""
        if not self.path(out).exists():
            return None
        S = storage.load(self.path(out)).S
        return S.family, S.k

    def found(self, curves: pd.DataFrame, out: Path) -> Certified | None:
        """None if this rate has not been worked out yet."""
        rows = curves[curves["curve"] == self.name].itertuples()
        certified = [Certified(row.family, int(row.k), row.value) for row in rows]
        # An earlier release certified each new family too, and kept only the last one's network.
        return min(certified, key=lambda one: one[:2] != self._saved(out), default=None)

    def lacking(
        self, key: Array, net: Network, task: Task, family: Family, curves: pd.DataFrame, out: Path
    ) -> list[Curve]:
        """A rate is certified once. The best of several families would need delta divided."""
        certified = self.found(curves, out)
        if certified is None:
            return [
                self.work_out(key, net, task, family, out),
                *self.changes(key, net, task, family),
            ]
        if certified.family != _plain_name(family):
            say(
                f"the rate {self.rate} was already tested behind {certified.family}, and is not "
                "tested again. To choose among families, give each a folder, and divide --delta "
                "among them"
            )
        return []

    def work_out(self, key: Array, net: Network, task: Task, family: Family, out: Path) -> Curve:
        """Certify a network and save it. The held-out points are the calibration set."""
        calibration = task.test[0]
        name = _plain_name(family)
        try:
            shrunk = network.shrink(
                key,
                net,
                calibration,
                self.rate,
                self.delta,
                family=family,
                fit_to=task.train[0],
                eps=self.eps,
                progress=is_sparse(calibration),
            )
        except network.NotCertified as error:
            say(str(error))
            return name, net.d, self.name, math.nan
        storage.save(self.path(out), shrunk.net)
        return name, shrunk.k, self.name, shrunk.measured

    def changes(self, key: Array, net: Network, task: Task, family: Family) -> Iterator[Curve]:
        """The share of changes at each k, as measured behind that map and as predicted."""
        fitting = task.train[0]
        calibration = task.test[0]
        least = max(2, least_k(family))
        most = min(net.d - 1, largest_exact(fitting.shape[0]))
        if most <= least:
            return
        ks = np.unique(np.geomspace(least, most, _POINTS).round().astype(int))[::-1].tolist()
        site = FirstLayer(net, None)
        batches = site.batches(site.examples(calibration, "X"))
        evaluator = Evaluator(site.predictor(site.model), batches, Rule(self.eps))
        for refit in Refits(key, family, np.asarray(site.weights), fitting).each(ks):
            share = evaluator.losses(site.predictor(site.behind(refit.S, refit.weights))).mean()
            yield _plain_name(family), refit.k, "changed", share
        if net.d <= largest_exact(fitting.shape[0]):  # or the prediction would have too few rows
            prediction = network.predicted_refit(
                key, net, calibration, ks=ks, eps=self.eps, fit_to=fitting
            )
            shares = prediction["changed"]
            yield from (("", k, "changed_predicted", at) for k, at in zip(ks, shares, strict=True))

    def draw(self, ax: Axes, certified: Certified, curves: pd.DataFrame, d: int) -> None:
        family, k, measured = certified
        ax.set(xscale="log", yscale="log", xlabel=K_LABEL, ylabel="share of predictions changed")
        ax.set_title(f"a certified refit behind one map ({LOOKS[family].label})")
        changes = curves[curves["curve"] == "changed"]
        of_family = changes[changes["family"] == family]  # an earlier release named no family
        if len(rows := of_family if len(of_family) else changes[changes["family"].isna()]):
            line(ax, rows["k"], rows["value"], "least_squares", linestyle="", label="measured")
        if len(rows := curves[curves["curve"] == "changed_predicted"]):
            line(ax, rows["k"], rows["value"], "predicted")
        level(ax, self.rate, "the rate to certify")
        if not math.isnan(measured):
            label = f"proved: at most {100 * self.rate:g}% at $k = {k}$"
            line(ax, [k], [self.rate], "best", linestyle="", marker="*", markersize=8, label=label)
        mark_d(ax, d)

    def promise(self, certified: Certified, d: int, rows: int) -> str:
        if math.isnan(certified.measured):
            return f"No network was certified for a rate of {self.rate} on {rows:,} rows."
        what = f"the share of new points {Rule(self.eps)}"
        return guarantee(certified.k, d, what, self.rate, self.delta)

    def in_words(self, certified: Certified, out: Path, d: int, hidden: int, rows: int) -> str:
        family, k, measured = certified
        if math.isnan(measured):
            return self.promise(certified, d, rows)
        details = (
            f"The calibration rows are the {rows:,} that trained nothing, and {measured:.1%} of "
            f"their predictions changed. The first layer was refitted behind a {family} map, and "
            f"has {k * hidden:,} weights in place of {d * hidden:,}."
        )
        if self._saved(out) != (family, k):
            return f"{self.promise(certified, d, rows)}\n{paragraph(details)}"
        small = storage.load(self.path(out))
        of_map, of_net = (sum(a.size for a in jax.tree.leaves(x)) for x in (small.S, small.net))
        before, after = of_net + (d - k) * hidden, of_net + of_map
        details += f" The map holds {of_map:,} more numbers."
        if after >= before:
            details += (
                " So the whole is no smaller: that takes a wider layer, or --rate-family srht2."
            )
        else:
            details += f" With those, the whole network has {after:,} in place of {before:,}."
        return (
            f"{self.promise(certified, d, rows)}\n{paragraph(details)}\n"
            f"It is saved as {self.path(out)}, and takes rows as jlrp.data.split scales them."
        )
