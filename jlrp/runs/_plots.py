"""The figure of each kind of run."""

from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes

from jlrp import figures
from jlrp.figures import K_LABEL, STYLES
from jlrp.runs import _results as results
from jlrp.runs._config import Config, DistanceSettings, NetworkSettings, TailSettings
from jlrp.runs._results import Results
from jlrp.runs._summary import summarise

_TASKS = {"parity": "even against odd", "classes": "classification", "regression": "regression"}


def _title(config: Config, done: Results, *details: str) -> str:
    names = [figures.shortened(config.data.name)] if config.data else []
    bad, total = results.not_finite(done)
    remark = f"\n{bad:,} of {total:,} values are not finite, and are left out" if bad else ""
    return ", ".join([*names, *details, f"{results.finished(done):,} draws"]) + remark


def _scores(
    ax: Axes, own: NetworkSettings, d: int, table: pd.DataFrame, curves: pd.DataFrame
) -> None:
    # Accuracy has settled long before the error has. Refits are shown for the first family.
    scores = table[table["k"] <= max(50 * d, table["k"].min())]
    fit = scores["metric"].str.extract("(least_squares|trained)")[0]
    first = next(family for family in own.families if family in set(table["family"]))
    scores = scores.assign(method=fit.fillna(scores["family"]))
    scores = scores[fit.isna() | (scores["family"] == first)]
    fixed = curves[curves["curve"].isin(["pca", "full"])].rename(columns={"curve": "method"})
    label = "held-out " + ("$R^2$" if own.task == "regression" else "accuracy")
    figures.score_panel(ax, pd.concat([scores, fixed]) if len(fixed) else scores, d=d, ylabel=label)
    if fit.notna().any():
        draws = table.loc[fit.notna().reindex(table.index, fill_value=False), "trial"].nunique()
        ax.set_title(f"refits: {draws:,} {STYLES[first].label} maps")


def _network(
    stem: Path, config: Config, own: NetworkSettings, done: Results, curves: pd.DataFrame
) -> None:
    table = pd.concat(results.frames(done), ignore_index=True)
    errors, scores = (table[(table["metric"] == "max_error") == wanted] for wanted in (True, False))
    gaussian, accounts = (
        errors[errors["family"] == "gaussian"],
        curves[curves["family"] == "gaussian"],
    )
    compared = gaussian["k"].nunique() > 2 and len(accounts) > 0
    units = f"{' + '.join(map(str, own.widths))} {own.activation} units"
    title = _title(config, done, _TASKS[str(own.task)], units, f"{own.points:,} held-out points")
    with figures.figure(stem, 2 + compared, title=title) as axes:
        label = r"largest output error $|y - y_S|$"
        figures.error_panel(
            axes[0], errors, curves[curves["curve"] == "best"], d=config.d, ylabel=label
        )
        axes[0].set_title(rf"bounds at $\delta = {own.delta}$")
        if compared:
            figures.account_panel(axes[1], gaussian, accounts, eps=own.eps, delta=own.delta)
        _scores(axes[-1], own, config.d, scores, curves)


def _distances(
    stem: Path, config: Config, own: DistanceSettings, done: Results, curves: pd.DataFrame
) -> None:
    assert config.data is not None
    table = pd.concat(results.frames(done))
    families = list(table["family"].unique())
    title = _title(config, done, f"{config.data.n:,} points", f"δ = {own.delta}")
    with figures.figure(stem, min(len(families), 2), title=title) as axes:
        figures.error_panel(axes[0], table, curves, d=config.d, ylabel="worst distortion")
        if len(families) > 1:
            figures.relative_panel(
                axes[1], table, "gaussian" if "gaussian" in families else families[0]
            )


def _tails(stem: Path, config: Config, done: Results) -> None:
    table = summarise(config, done).sort_values("r", na_position="first", kind="stable")
    panels = table.groupby(["metric", "eps"], sort=False)
    shape = table["eps"].nunique(), table["metric"].nunique()
    with figures.figure(stem, *shape, title=_title(config, done)) as axes:
        for ax, ((_, eps), rows) in zip(axes, panels, strict=True):
            r = rows["r"].iloc[0]
            subject = "squared norm" if pd.isna(r) else f"inner product, $r = {r:g}$"
            ax.set(xscale="log", xlabel=K_LABEL, title=rf"{subject}, $\varepsilon = {eps:g}$")
            figures.tail_panel(ax, rows)
            if rows["k"].max() >= config.d:
                figures.mark_d(ax, config.d)


def _own(stem: Path, config: Config, done: Results) -> None:
    panels = pd.concat(results.frames(done)).groupby("metric")
    rows = -(-len(panels) // 3)
    with figures.figure(stem, -(-len(panels) // rows), rows, title=_title(config, done)) as axes:
        for ax, (metric, table) in zip(axes, panels, strict=False):
            figures.metric_panel(ax, table, metric)
        for ax in axes[len(panels) :]:
            ax.remove()


def draw(out: Path, config: Config, done: Results, curves: pd.DataFrame) -> None:
    """Write `out`/<sweep>.pdf and .png."""
    stem, own = out / config.sweep, config.settings
    done = {name: done[name] for name in sorted(done, key=lambda name: own.families.index(name[0]))}
    if isinstance(own, NetworkSettings):
        _network(stem, config, own, done, curves)
    elif isinstance(own, DistanceSettings):
        _distances(stem, config, own, done, curves)
    elif isinstance(own, TailSettings):
        _tails(stem, config, done)
    else:
        _own(stem, config, done)
