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
from jlrp.network._predictions import changed
from jlrp.network._refits import largest_exact, refits
from jlrp.network._shrink import guarantee, what_changes
from jlrp.projections._base import Family
from jlrp.runs._studies.shared import Curve

_POINTS = 16  # of a curve
_NOTHING = "gaussian", 0, math.nan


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

    def found(self, curves: pd.DataFrame) -> tuple[str, int, float] | None:
        """The family, k and measured rate. That is not a number if no k could be certified."""
        rows = curves[curves["curve"] == self.name].itertuples()
        return next(((row.family, int(row.k), row.value) for row in rows), None)

    def work_out(self, key: Array, net: Network, task: Task, family: Family, out: Path) -> Curve:
        """The held-out points trained nothing, so they can check."""
        how = {"family": family, "fit_to": task.train[0], "eps": self.eps}
        name = family.name.partition("(")[0]
        try:
            found = network.shrink(
                key,
                net,
                task.test[0],
                self.rate,
                self.delta,
                **how,
                progress=is_sparse(task.test[0]),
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

    def draw(self, ax: Axes, curves: pd.DataFrame, d: int) -> None:
        family, k, measured = self.found(curves) or _NOTHING
        ax.set(xscale="log", yscale="log", xlabel=K_LABEL, ylabel="share of predictions changed")
        ax.set_title(f"least squares behind one {LOOKS[family].label} map")
        for curve, look in ("changed", "least_squares"), ("changed_predicted", "predicted"):
            if len(rows := curves[curves["curve"] == curve]):
                style = {"linestyle": ""} if curve == "changed" else {}
                line(ax, rows["k"], rows["value"], look, **style)
        ax.axhline(self.rate, color="0.6", linewidth=0.7, zorder=0)
        if not math.isnan(measured):
            label = f"proved: at most {100 * self.rate:g}% change at $k = {k}$"
            line(ax, [k], [self.rate], "best", linestyle="", marker="*", markersize=8, label=label)
        mark_d(ax, d)

    def in_words(self, curves: pd.DataFrame, out: Path, d: int, hidden: int, rows: int) -> str:
        family, k, measured = self.found(curves) or _NOTHING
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
