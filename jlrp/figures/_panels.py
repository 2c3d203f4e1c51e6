"""The panels that runs and experiments share."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jlrp.bounds import PROOFS, STRICT
from jlrp.figures._canvas import band, line, mark_d
from jlrp.figures._style import STYLES, look, plain
from jlrp.projections import FAMILIES

K_LABEL = "target dimension $k$"
_BAND = "5th to 95th percentile over draws"


def _measured(ax: Axes, family: str, statistic: str, bounded: bool) -> str:
    """A legend entry that keeps a reader from applying a bound to the wrong family."""
    weak = family in PROOFS and PROOFS[family].chebyshev and family not in STRICT
    caveat = " (no bound shown)" if not bounded else " (Chebyshev only)" if weak else ""
    return f"measured{statistic}, {look(ax, family).label}{caveat}"


def spread(ax: Axes, table: pd.DataFrame, name: str, x: str = "k", **changes: Any) -> None:
    """The median and the middle 90% over draws, from columns `x` and value."""
    finite = table.assign(value=table["value"].where(np.isfinite(table["value"].astype(float))))
    quantiles = finite.groupby(x)["value"].quantile(np.array([0.05, 0.5, 0.95])).unstack()
    line(ax, quantiles.index, quantiles[0.5], name, **changes)
    band(ax, quantiles.index, quantiles[0.05], quantiles[0.95], name, _BAND)


def metric_panel(ax: Axes, table: pd.DataFrame, name: str) -> None:
    """Any metric against k, from columns family, k and value."""
    values = table["value"][np.isfinite(table["value"])]
    decades = len(values) > 0 and 0 < 30 * values.min() < values.max()
    ax.set(xscale="log", yscale="log" if decades else "linear", xlabel=K_LABEL, ylabel=plain(name))
    for family, rows in table.groupby("family", sort=False):
        label = STYLES[family].label if family in FAMILIES else plain(family)
        spread(ax, rows, family, label=f"{label}, median")


def error_panel(
    ax: Axes, measured: pd.DataFrame, curves: pd.DataFrame, *, d: int, ylabel: str
) -> None:
    """Errors against k on log axes.

    `measured` has columns family, k and value; `curves` has family, k, curve and value.
    """
    ax.set(xscale="log", yscale="log", xlabel=K_LABEL, ylabel=ylabel)
    for family, rows in measured.groupby("family", sort=False):
        spread(
            ax,
            rows,
            family,
            label=_measured(ax, family, " median", family in set(curves["family"])),
        )
    several = measured["family"].nunique() > 1
    for (curve, family), rows in curves.groupby(["curve", "family"], sort=False):
        own = look(ax, family)
        changes = {"color": own.color, "label": f"proved: best, {own.label}"}
        changes = changes if several and curve == "best" else {}
        line(ax, rows["k"], rows["value"], curve, marker="_" if len(rows) == 1 else "", **changes)
    mark_d(ax, d)


def score_panel(ax: Axes, table: pd.DataFrame, *, d: int, ylabel: str) -> None:
    """Held-out scores against k, from columns method, k and value."""
    ax.set(xscale="log", xlabel=K_LABEL, ylabel=ylabel)
    for method, rows in table.groupby("method", sort=False):
        if method == "full":
            ax.axhline(rows["value"].iloc[0], **STYLES["full"]._asdict())
        elif method == "pca":
            line(ax, rows["k"], rows["value"], method)
        else:
            prefix = "projected weights, " if method in FAMILIES else ""
            spread(ax, rows, method, label=prefix + look(ax, method).label)
    mark_d(ax, d)


def tail_panel(ax: Axes, table: pd.DataFrame, x: str = "k") -> None:
    """Failure rates with their intervals, beside the exact law and the bounds.

    The columns are family, `x`, rate, low and high, and any of exact, correlated, chernoff, cubic
    and chebyshev, which are drawn once. A rate of 0 shows as the upper end of its interval.
    """
    ax.set(yscale="log", ylabel="failure probability")
    for family, rows in table.groupby("family", sort=False):
        seen, unseen = rows[rows["rate"] > 0], rows[rows["rate"] == 0]
        style = look(ax, family)
        line(
            ax,
            seen[x],
            seen["rate"],
            family,
            linestyle="",
            label=_measured(ax, family, "", family in PROOFS and PROOFS[family].chebyshev),
        )
        ax.vlines(seen[x], seen["low"], seen["high"], color=style.color, linewidth=0.8)
        if len(unseen):
            hollow: dict[str, Any] = {"linestyle": "", "marker": "v", "markerfacecolor": "none"}
            line(ax, unseen[x], unseen["high"], family, label=None, **hollow)
            ax.plot([], [], color="0.4", label="no failure seen: upper end of interval", **hollow)
        if "exact" in rows and rows["exact"].notna().any():
            label = f"exact law, {style.label}"
            line(ax, rows[x], rows["exact"], family, marker="", linewidth=0.7, label=label)
    ax.plot([], [], "|", color="0.4", markersize=7, label="95% Clopper-Pearson interval")
    for bound in table.columns.intersection(["correlated", "chernoff", "cubic", "chebyshev"]):
        if len(values := table.groupby(x)[bound].first().dropna()):
            line(ax, values.index, values, bound)
    ax.set_ylim(table["high"].min() / 100, 1.5)
