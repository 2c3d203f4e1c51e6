"""`--rate` of `jlrp sweep network`: the least k that the held-out points certify."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from jax import Array
from matplotlib.axes import Axes

from jlrp import network, storage
from jlrp._core.checks import is_sparse
from jlrp._core.terminal import say
from jlrp._engine.plan import Plan
from jlrp.data._tasks import Task
from jlrp.figures._canvas import line, mark_d
from jlrp.figures._panels import K_LABEL
from jlrp.figures._style import LOOKS
from jlrp.network._base import Network
from jlrp.network._compression import outputs_of
from jlrp.network._decisions import changed
from jlrp.network._shrink.refits import largest_exact, refits
from jlrp.network._shrink.search import guarantee, what_changes
from jlrp.projections._base import Family
from jlrp.projections._families import resolve_family
from jlrp.runs._studies.shared import Curve

_POINTS = 16  # of a curve


class Certified(NamedTuple):
    """What was found, as the run's curves keep it."""

    family: str
    k: int
    measured: float  # the share of predictions that changed; not a number if no k passed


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

    def found(self, curves: pd.DataFrame) -> Certified | None:
        """None if this rate has not been worked out yet."""
        rows = curves[curves["curve"] == self.name].itertuples()
        return next((Certified(row.family, int(row.k), row.value) for row in rows), None)

    def work_out(self, key: Array, net: Network, task: Task, family: Family, out: Path) -> Curve:
        """Certify a network and save it. The held-out points trained nothing, so they can check."""
        checking = task.test[0]
        name = resolve_family(family, {})[0].name  # without its options, as in the results
        try:
            found = network.shrink(
                key,
                net,
                checking,
                self.rate,
                self.delta,
                family=family,
                fit_to=task.train[0],
                eps=self.eps,
                progress=is_sparse(checking),
            )
        except network.NotCertified as error:
            say(str(error))
            return name, net.d, self.name, math.nan
        storage.save(self.path(out), found.net)
        return name, found.k, self.name, found.measured

    def changes(self, key: Array, net: Network, task: Task, family: Family) -> Iterator[Curve]:
        """The share of changes at each k, as measured behind that map and as predicted."""
        fitting = task.train[0]
        checking = task.test[0]
        least = Plan.checked([net.d], 1, family, {}).options.get("nonzeros", 2)
        most = min(net.d - 1, largest_exact(fitting.shape[0]))
        if most <= least:
            return
        ks = np.unique(np.geomspace(least, most, _POINTS).round().astype(int))[::-1].tolist()
        head = outputs_of(net)
        w = np.asarray(net._first)
        before = head(checking @ w.T)
        fits = refits(key, Plan.checked(ks, 1, family, {}), w, fitting, checking)
        for k, refit in zip(ks, fits, strict=True):
            yield "", k, "changed", changed(before, head(refit.products), self.eps).mean()
        if net.d <= largest_exact(fitting.shape[0]):  # or the prediction would have too few rows
            found = network.predicted_refit(key, net, checking, ks=ks, eps=self.eps, fit_to=fitting)
            shares = found["changed"]
            yield from (("", k, "changed_predicted", at) for k, at in zip(ks, shares, strict=True))

    def draw(self, ax: Axes, found: Certified, curves: pd.DataFrame, d: int) -> None:
        family, k, measured = found
        ax.set(xscale="log", yscale="log", xlabel=K_LABEL, ylabel="share of predictions changed")
        ax.set_title(f"least squares behind one {LOOKS[family].label} map")
        if len(rows := curves[curves["curve"] == "changed"]):
            line(ax, rows["k"], rows["value"], "least_squares", linestyle="")
        if len(rows := curves[curves["curve"] == "changed_predicted"]):
            line(ax, rows["k"], rows["value"], "predicted")
        ax.axhline(self.rate, color="0.6", linewidth=0.7, zorder=0)
        if not math.isnan(measured):
            label = f"proved: at most {100 * self.rate:g}% change at $k = {k}$"
            line(ax, [k], [self.rate], "best", linestyle="", marker="*", markersize=8, label=label)
        mark_d(ax, d)

    def in_words(self, found: Certified, out: Path, d: int, hidden: int, rows: int) -> str:
        family, k, measured = found
        if math.isnan(measured):
            return (
                f"No k below d = {d:,} can be certified for a rate of {self.rate} on {rows:,} rows."
            )
        return (
            f"A first layer of {k * hidden:,} weights, in place of {d * hidden:,}, was refitted "
            f"behind a {family} map.\n"
            f"It was checked on {rows:,} rows that trained nothing, and changed {measured:.1%} of "
            "their predictions.\n"
            f"It is saved as {self.path(out)}\n"
            + guarantee(k, d, what_changes(self.eps), self.rate, self.delta)
        )
