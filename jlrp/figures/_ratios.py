"""Panels of ratios, for curves that would lie on top of each other."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jlrp.figures._canvas import band, line
from jlrp.figures._panels import K_LABEL
from jlrp.figures._style import STYLES, look

_ACCOUNTS = ("lipschitz", "second_order", "paper", "best", "predicted")
_LOW, _HIGH = 0.6, 6


def _ratio_axis(ax: Axes, low: float, high: float) -> None:
    ax.set(yscale="log", ylim=(low, high))
    ax.axhline(1, color="0.3", linewidth=0.6, zorder=1.5)


def _resampled(values: np.ndarray, q: float) -> np.ndarray:
    """The q-quantile of each column, in seeded bootstrap samples of the rows."""
    picks = np.random.default_rng(0).integers(len(values), size=(200, len(values)))
    return np.array([np.quantile(values[rows], q, axis=0) for rows in picks])


def _needed(ks: np.ndarray, errors: np.ndarray, eps: np.ndarray) -> np.ndarray:
    """The k at which falling errors reach each eps, between the grid's points and not beyond."""
    good = np.isfinite(errors) & (errors > 0)
    if not good.any():
        return np.full(len(eps), np.nan)
    envelope = np.maximum.accumulate(np.log(errors[good])[::-1])
    return np.exp(np.interp(np.log(eps), envelope, np.log(ks[good])[::-1], np.nan, np.nan))


def account_panel(
    ax: Axes, measured: pd.DataFrame, curves: pd.DataFrame, *, eps: float, delta: float
) -> None:
    """The k that each account asks for, over the measured k, against the tolerance.

    `measured` has columns k, trial and value; `curves` has k, curve and value.
    """
    wide = measured.pivot(index="trial", columns="k", values="value")
    ks, values = wide.columns.to_numpy(float), wide.to_numpy(float)
    quantiles = np.quantile(values, 1 - delta, axis=0)
    # Where the error has saturated, no k is "needed".
    low, high = max(quantiles.min(), 1e-30), max(quantiles.max() / 3, quantiles.min() * 1.5, 1e-29)
    mark = float(np.clip(eps, 1.01 * low, high))
    tolerances = np.unique([*np.geomspace(1.01 * low, high, 40), mark])
    true, at = _needed(ks, quantiles, tolerances), np.searchsorted(tolerances, mark)
    others = np.array([_needed(ks, q, tolerances) for q in _resampled(values, 1 - delta)]) / true
    ends = pd.DataFrame(others).quantile([0.05, 0.95]).to_numpy()
    ax.set(xscale="log", xlabel=r"tolerance $\varepsilon$", ylabel="$k$ asked for / $k$ measured")
    _ratio_axis(ax, _LOW, _HIGH)
    band(ax, tolerances, ends[0], ends[1], "measured", "90% bootstrap interval of the measured $k$")
    for name in (name for name in _ACCOUNTS if name in set(curves["curve"])):
        rows = curves[curves["curve"] == name]
        ratios = (
            _needed(rows["k"].to_numpy(float), rows["value"].to_numpy(float), tolerances) / true
        )
        line(ax, tolerances, ratios, name)
        exact = curves.loc[(curves["curve"] == f"dim_{name}") & (curves["value"] == mark), "k"]
        if np.isfinite(ratio := exact.iloc[0] / true[at] if len(exact) else ratios[at]):
            _note(ax, mark, ratio, name)
    ax.axvline(mark, color="0.8", linewidth=0.6, zorder=0)
    ax.set_title(rf"ratios marked at $\varepsilon = {mark:.3g}$")


def _note(ax: Axes, x: float, ratio: float, name: str) -> None:
    """Write a ratio beside its curve, or at the edge that the curve is beyond."""
    arrow = " ↑" if ratio > _HIGH else " ↓" if ratio < _LOW else ""
    below = ratio > _HIGH or name in ("predicted", "paper")
    ax.annotate(
        f"{ratio:,.{2 if ratio < 10 else 0}f}×{arrow}",
        (x, np.clip(ratio, _LOW, _HIGH)),
        (-2, -4 if below else 3),
        textcoords="offset points",
        color=STYLES[name].color,
        fontsize=7.5,
        ha="right",
        va="top" if below else "bottom",
    )


def relative_panel(ax: Axes, table: pd.DataFrame, reference: str) -> None:
    """Each family's median over the reference's, from columns family, k and value.

    Bars are 90% bootstrap intervals of a median. Families stand side by side at each k.
    """
    medians = table[table["family"] == reference].groupby("k")["value"].median()
    families, ratios = table.groupby("family", sort=False), [1.0]
    ks = np.log(np.unique(table["k"]))
    room = 0.7 * (np.diff(ks).min() if len(ks) > 1 else 1) / len(families)
    label = f"median, over that of {look(ax, reference).label}"
    ax.set(xscale="log", xlabel=f"{K_LABEL} (families side by side)", ylabel=label)
    for place, (family, rows) in enumerate(families):
        cells = {
            k: v.to_numpy(float) / medians[k]
            for k, v in rows.groupby("k")["value"]
            if medians.get(k, 0) > 0
        }
        x = np.array(list(cells)) * np.exp(room * (place - (len(families) - 1) / 2))
        found = [np.median(values) for values in cells.values()]
        ends = [np.quantile(_resampled(values, 0.5), [0.05, 0.95]) for values in cells.values()]
        style = look(ax, family)
        ax.vlines(x, *np.reshape(ends, (-1, 2)).T, color=style.color, linewidth=0.7)
        name = None if _in_legend(ax, family) else style.label
        line(ax, x, found, family, linewidth=0.3, label=name)
        ratios += [ratio for ratio in found if ratio > 0]
    ax.plot([], [], "|", color="0.4", markersize=7, label="90% bootstrap interval of a median")
    _ratio_axis(ax, max(min(ratios), 0.1) / 1.1, max(ratios) * 1.1)


def _in_legend(ax: Axes, family: str) -> bool:
    labels = (label for other in ax.figure.axes for label in other.get_legend_handles_labels()[1])
    return any(look(ax, family).label in label for label in labels)
