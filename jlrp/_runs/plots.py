"""The figure of each kind of run."""

from pathlib import Path
from typing import Any

import pandas as pd

from jlrp import figures
from jlrp._runs import results, summary
from jlrp._runs.results import Results
from jlrp.figures._panels import K_LABEL
from jlrp.figures._style import STYLES

_ERROR_CURVES = ["best", "second_order", "lipschitz", "predicted", "paper"]
_TASKS = {"parity": "even against odd", "classes": "classification", "regression": "regression"}


def _title(config: dict[str, Any], done: Results, *details: str) -> str:
    name = "".join(c if c.isprintable() else " " for c in config["data"]["name"])
    name = name if len(name) <= 40 else f"{name[:19]}…{name[-20:]}"
    draws = min(len(grid.trials) for grid in done.values())
    return ", ".join([name, *details, f"{draws:,} draws"])


def _network(stem: Path, config: dict[str, Any], done: Results, curves: pd.DataFrame) -> None:
    settings, d = config["settings"], config["data"]["d"]
    table = pd.concat(results.frames(done))
    details = _TASKS[settings["task"]], f"{settings['hidden']} {settings['activation']} units"
    title = _title(config, done, *details, f"{settings['points']:,} held-out points")
    with figures.figure(stem, 2, title=title) as (left, right):
        errors, bounds = table["metric"] == "max_error", curves["curve"].isin(_ERROR_CURVES)
        label = r"largest output error $|y - y_S|$"
        figures.error_panel(left, table[errors], curves[bounds], d=d, ylabel=label)
        left.set_title(rf"curves at $\delta = {settings['delta']:g}$")
        # Accuracy has settled long before the error has. Refits are shown for the first family.
        scores = table[~errors & (table["k"] <= max(50 * d, table["k"].min()))]
        fit = scores["metric"].str.extract("(least_squares|trained)")[0]
        first = next(f for f in settings["families"] if f in set(table["family"]))
        scores = scores.assign(method=fit.fillna(scores["family"]))
        scores = scores[fit.isna() | (scores["family"] == first)]
        fixed = curves[curves["curve"].isin(["pca", "full"])].rename(columns={"curve": "method"})
        label = "held-out " + ("$R^2$" if settings["task"] == "regression" else "accuracy")
        shown = pd.concat([scores, fixed]) if len(fixed) else scores
        figures.score_panel(right, shown, d=d, ylabel=label)
        right.set_title(f"refits use the {STYLES[first].label} map" if fit.notna().any() else "")


def _distances(stem: Path, config: dict[str, Any], done: Results, curves: pd.DataFrame) -> None:
    details = f"{config['data']['n']:,} points", f"δ = {config['settings']['delta']:g}"
    with figures.figure(stem, title=_title(config, done, *details)) as (ax,):
        table, label = pd.concat(results.frames(done)), "worst distortion"
        figures.error_panel(ax, table, curves, d=config["data"]["d"], ylabel=label)


def _tails(stem: Path, config: dict[str, Any], done: Results, curves: pd.DataFrame) -> None:
    table = summary.summarise(config, done).sort_values("r", na_position="first", kind="stable")
    panels = table.groupby(["metric", "eps"], sort=False)
    shape = table["eps"].nunique(), table["metric"].nunique()
    with figures.figure(stem, *shape, title=_title(config, done)) as axes:
        for ax, ((_, eps), rows) in zip(axes, panels, strict=True):
            r = rows["r"].iloc[0]
            subject = "squared norm" if pd.isna(r) else f"inner product, $r = {r:g}$"
            ax.set(xscale="log", xlabel=K_LABEL, title=rf"{subject}, $\varepsilon = {eps:g}$")
            figures.tail_panel(ax, rows)
            if rows["k"].max() >= config["data"]["d"]:
                figures.mark_d(ax, config["data"]["d"])


def draw(out: Path, config: dict[str, Any], done: Results, curves: pd.DataFrame) -> None:
    """Write `out`/<sweep>.pdf and .png."""
    plot = {"network": _network, "distances": _distances, "tails": _tails}[config["sweep"]]
    order = config["settings"]["families"]
    ordered = dict(sorted(done.items(), key=lambda item: order.index(item[0][0])))
    plot(out / config["sweep"], config, ordered, curves)
