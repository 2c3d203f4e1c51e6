"""The panels that runs and experiments share."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jlrp._statistics import means, quantile_interval
from jlrp.bounds._numerics import crossing
from jlrp.bounds._proofs import PROOFS, STRICT
from jlrp.figures._marks import band, level, line, mark_d, shade
from jlrp.figures._style import LOOKS, look
from jlrp.projections._families import FAMILIES

K_LABEL = "target dimension $k$"
_LEAST_DRAWS = 20  # with fewer, not even one draw is expected beyond the 95th percentile


def _measured(ax: Axes, family: str, statistic: str, bounded: bool) -> str:
    """A legend entry that keeps a reader from applying a bound to the wrong family."""
    weak = family in PROOFS and PROOFS[family].chebyshev and family not in STRICT
    caveat = " (no bound shown)" if not bounded else " (Chebyshev only)" if weak else ""
    return f"measured{statistic}, {look(ax, family).label}{caveat}"


def spread(ax: Axes, table: pd.DataFrame, name: str, x: str = "k", **changes: Any) -> None:
    """Draw the median over draws as a line, in a band from the 5th to the 95th percentile.

    If some x has fewer than 20 draws, the band is their whole range, and is labelled so. Values
    that are not finite are left out, and so is an x that loses most of its draws.

    Args:
        ax: The matplotlib axes to draw on.
        table: A table with the column value, and that named by `x`.
        name: The series, as for `line`.
        x: The column along the horizontal axis. Defaults to "k".
        **changes: Properties of a matplotlib line, such as `label`, that replace those of the
            style.

    Examples:
        >>> import pandas as pd
        >>> from matplotlib.figure import Figure
        >>> ax = Figure().subplots()
        >>> table = pd.DataFrame({"k": [4, 4, 4, 8], "value": [1.0, 2.0, 6.0, 1.0]})
        >>> spread(ax, table, "gaussian")
        >>> ax.lines[0].get_ydata().tolist()
        [2.0, 1.0]
    """
    finite = table.assign(value=table["value"].where(np.isfinite(table["value"].astype(float))))
    draws = finite.groupby(x)["value"]
    # The few draws that stayed finite would flatter a method that mostly failed.
    medians = draws.median().where(2 * draws.count() >= draws.size())
    line(ax, medians.index, medians, name, **changes)
    ax.update_datalim([(place, 1) for place in medians.index], updatey=False)  # gaps included

    counts = draws.count()[medians.notna()]
    are_few = counts.min() < _LEAST_DRAWS
    if are_few:
        low, high = draws.min(), draws.max()
        numbers = " to ".join(f"{count:,}" for count in sorted({counts.min(), counts.max()}))
        label = f"range of {numbers} draws"
    else:
        low, high = draws.quantile(0.05), draws.quantile(0.95)
        label = "5th to 95th percentile over draws"
    if (low < high).any():  # a map that uses no key has no band
        colour = changes.get("color", look(ax, name).color)
        shade(ax, medians.index, low.where(medians.notna()), high, colour, label, outlined=are_few)


def mean_band(ax: Axes, table: pd.DataFrame, name: str, x: str = "k", **changes: Any) -> None:
    """As `spread`, but for the mean and its interval."""
    points = means(table, [x]).sort_index()
    points = points.where(points["n"] >= points["not_finite"])
    line(ax, points.index, points["mean"], name, **changes)
    ax.update_datalim([(place, 1) for place in points.index], updatey=False)
    if (points["low"] < points["high"]).any():
        colour = changes.get("color", look(ax, name).color)
        shade(ax, points.index, points["low"], points["high"], colour, "95% interval of the mean")


def error_panel(
    ax: Axes, measured: pd.DataFrame, curves: pd.DataFrame, *, d: int, ylabel: str
) -> None:
    """Draw measured errors and their bounds against k, on log axes.

    Args:
        ax: The matplotlib axes to draw on.
        measured: A table with the columns family, k and value.
        curves: A table with the columns family, k, curve and value.
        d: The input dimension, which is marked.
        ylabel: The label of the vertical axis.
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
        style = look(ax, family)
        changes = {"color": style.color, "label": f"proved: best, {style.label}"}
        changes = changes if several and curve == "best" else {}
        line(ax, rows["k"], rows["value"], curve, marker="_" if len(rows) == 1 else "", **changes)
    mark_d(ax, d)


def score_panel(ax: Axes, table: pd.DataFrame, *, d: int, ylabel: str) -> None:
    """Draw held-out scores against k.

    Args:
        ax: The matplotlib axes to draw on.
        table: A table with the columns method, k and value.
        d: The input dimension, which is marked.
        ylabel: The label of the vertical axis.
    """
    ax.set(xscale="log", xlabel=K_LABEL, ylabel=ylabel)
    for method, rows in table.groupby("method", sort=False):
        if method == "full":
            level(ax, rows["value"].iloc[0], LOOKS["full"].label)
        elif method == "pca":
            line(ax, rows["k"], rows["value"], method)
        else:
            prefix = "projected weights, " if method in FAMILIES else ""
            spread(ax, rows, method, label=prefix + look(ax, method).label)
    mark_d(ax, d)


def tail_panel(ax: Axes, table: pd.DataFrame, x: str = "k") -> None:
    """Draw failure rates with their intervals, beside the exact law and the bounds.

    A rate of 0 shows as the upper end of its interval.

    Args:
        ax: The matplotlib axes to draw on.
        table: A table with the columns family, rate, low and high, and that named by `x`. Any of
            the columns exact, correlated, chernoff, cubic and chebyshev are drawn too.
        x: The column along the horizontal axis. Defaults to "k".
    """
    ax.set(yscale="log", ylabel="failure probability")
    for family, rows in table.groupby("family", sort=False):
        seen = rows[rows["rate"] > 0]
        unseen = rows[rows["rate"] == 0]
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


_FORMULAS = ("lipschitz", "second_order", "paper", "best", "predicted")
_LOW = 0.6
_HIGH = 6
_LEVEL = 0.9  # of the intervals of quantiles


def _ratio_axis(ax: Axes, low: float, high: float) -> None:
    ax.set(yscale="log", ylim=(low, high))
    ax.axhline(1, color="0.3", linewidth=0.6, zorder=1.5)


def _needed(ks: np.ndarray, errors: np.ndarray, eps: np.ndarray) -> np.ndarray:
    """The k at which falling errors reach each eps, between the grid's points and not beyond."""
    good = np.isfinite(errors) & (errors > 0)
    if not good.any():
        return np.full(len(eps), np.nan)
    return crossing(ks[good], errors[good], eps)


def required_k_panel(
    ax: Axes, measured: pd.DataFrame, curves: pd.DataFrame, *, eps: float, delta: float
) -> None:
    """The k that each formula asks for, over the measured k, against the tolerance.

    `measured` has columns k, trial and value; `curves` has k, curve and value.
    """
    wide = measured.pivot(index="trial", columns="k", values="value")
    ks = wide.columns.to_numpy(float)
    draws = [wide[k].dropna().to_numpy(float) for k in wide.columns]
    quantiles = np.array([np.quantile(errors, 1 - delta) for errors in draws])
    lower, upper = np.transpose([quantile_interval(errors, 1 - delta, _LEVEL) for errors in draws])
    least = quantiles.argmin()
    is_bounded = np.isfinite(upper[least])
    low = max(upper[least] if is_bounded else quantiles[least], 1e-30)
    high = max(quantiles.max() / 3, low * 1.5)  # where the error has saturated, no k is "needed"
    mark = float(np.clip(eps, 1.01 * low, high))
    tolerances = np.unique([*np.geomspace(1.01 * low, high, 40), mark])
    true = _needed(ks, quantiles, tolerances)
    at = np.searchsorted(tolerances, mark)
    ax.set(xscale="log", xlabel=r"tolerance $\varepsilon$", ylabel="$k$ asked for / $k$ measured")
    _ratio_axis(ax, _LOW, _HIGH)
    bottom = np.nan_to_num(_needed(ks, lower, tolerances) / true, nan=_LOW)
    top = np.nan_to_num(_needed(ks, upper, tolerances) / true, nan=_HIGH)
    caveat = "" if is_bounded else ", open above with so few draws"
    band(ax, tolerances, bottom, top, "measured", f"measured, in its {_LEVEL:.0%} interval{caveat}")
    for name in (name for name in _FORMULAS if name in set(curves["curve"])):
        rows = curves[curves["curve"] == name]
        ratios = (
            _needed(rows["k"].to_numpy(float), rows["value"].to_numpy(float), tolerances) / true
        )
        exact = curves.loc[(curves["curve"] == f"dim_{name}") & (curves["value"] == mark), "k"]
        marked = exact.iloc[0] / true[at] if len(exact) else ratios[at]
        _formula(ax, tolerances, ratios, name, marked)
    ax.axvline(mark, color="0.8", linewidth=0.6, zorder=0)
    ax.set_title(rf"how close each formula comes; figures at $\varepsilon = {mark:.3g}$")


def _formula(ax: Axes, tolerances: np.ndarray, ratios: np.ndarray, name: str, ratio: float) -> None:
    """A curve and its marked ratio. One that lies outside the panel is named at that edge."""
    label = LOOKS[name].label
    if np.isfinite(ratio):
        label += f", {ratio:,.{2 if ratio < 10 else 0}f}×"
    if np.any((ratios > _LOW) & (ratios < _HIGH)):
        line(ax, tolerances, ratios, name, label=label)
    elif np.isfinite(ratio):
        is_above = ratio > 1
        arrow = "↑" if is_above else "↓"
        rise = 3 + 8 * sum(text.get_text().endswith(arrow) for text in ax.texts)
        ax.annotate(
            f"{label} {arrow}",
            (0, int(is_above)),
            (3, -rise if is_above else rise),
            xycoords="axes fraction",
            textcoords="offset points",
            color=LOOKS[name].color,
            fontsize=7.5,
            va="top" if is_above else "bottom",
            wrap=True,
        )


def relative_panel(ax: Axes, table: pd.DataFrame, reference: str) -> None:
    """Each family's median over the reference's, from columns family, k and value.

    Bars are intervals of a median, which take five draws. Families stand side by side at each k.
    """
    medians = table[table["family"] == reference].groupby("k")["value"].median()
    families = table.groupby("family", sort=False)
    ratios = [1.0]
    has_bars = False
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
        middles = [np.median(values) for values in cells.values()]
        ends = np.reshape([quantile_interval(v, 0.5, _LEVEL) for v in cells.values()], (-1, 2))
        has_bar = np.isfinite(ends).all(axis=1)
        has_bars |= has_bar.any()
        style = look(ax, family)
        ax.vlines(x[has_bar], *ends[has_bar].T, color=style.color, linewidth=0.7)
        name = None if _in_legend(ax, family) else style.label
        line(ax, x, middles, family, linewidth=0.3, label=name)
        ratios += [ratio for ratio in middles if ratio > 0]
    if has_bars:
        ax.plot([], [], "|", color="0.4", markersize=7, label=f"{_LEVEL:.0%} interval of a median")
    _ratio_axis(ax, max(min(ratios), 0.1) / 1.1, max(ratios) * 1.1)


def _in_legend(ax: Axes, family: str) -> bool:
    labels = (label for other in ax.figure.axes for label in other.get_legend_handles_labels()[1])
    return any(look(ax, family).label in label for label in labels)


def recall_panel(ax: Axes, table: pd.DataFrame, count: int) -> None:
    """A line for each number of bits, from the columns bits, bytes and value."""
    ax.set(xscale="log", ylim=(-0.03, 1.04))
    ax.set(xlabel="bytes for each row", ylabel=f"recall of the {count} nearest")
    for bits, rows in table.groupby("bits"):
        spread(ax, rows, "float32" if bits == 32 else f"{bits} bit{'s' * (bits != 1)}", "bytes")
