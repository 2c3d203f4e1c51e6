"""The figure of `jlrp sweep network`."""

from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes

from jlrp._core.types import Style
from jlrp.figures._canvas import figure, give_panels_legends
from jlrp.figures._panels import error_panel, required_k_panel, score_panel
from jlrp.figures._style import LOOKS
from jlrp.projections._families import traits_of
from jlrp.runs._studies.certificate import Certificate
from jlrp.runs._studies.shared import reference_family
from jlrp.runs._study import Run


def _draw_scores(ax: Axes, run: Run, table: pd.DataFrame, ylabel: str) -> None:
    # Accuracy has settled long before the error has. Refits are shown for the first family.
    scores = table[table["k"] <= max(50 * run.d, table["k"].min())]
    fit = scores["metric"].str.extract("(least_squares|trained)")[0]
    first = table["family"].iloc[0]
    draws = scores.loc[fit.notna(), "trial"].nunique()
    is_shown = fit.isna() | (scores["family"] == first)
    scores = scores.assign(method=fit.fillna(scores["family"]))[is_shown]
    fixed = run.curves[run.curves["curve"].isin(["pca", "full"])]
    if len(fixed):
        scores = pd.concat([scores, fixed.rename(columns={"curve": "method"})])
    score_panel(ax, scores, d=run.d, ylabel=ylabel)
    if draws:
        ax.set_title(f"projected weights, and refits behind {draws:,} maps ({LOOKS[first].label})")


def draw(
    run: Run,
    stem: Path,
    style: Style,
    *,
    title: str,
    score: str,
    eps: float,
    delta: float,
    certificate: Certificate | None,
) -> None:
    """The errors and the scores, and, if the run has them, the formulas and a certified refit."""
    table = run.table()
    is_error = table["metric"] == "max_error"
    errors = table[is_error]
    reference = reference_family(errors["family"].unique())
    gaussian = errors[errors["family"] == reference]
    formulas = run.curves[run.curves["family"] == reference]
    compares = (
        traits_of(reference).is_gaussian and gaussian["k"].nunique() > 2 and len(formulas) > 0
    )
    certified = certificate and certificate.found(run.curves, stem.parent)
    count = 2 + compares + bool(certified)
    with figure(stem, 2, 1 + (count > 2), title=title, style=style) as axes:
        best = run.curves[run.curves["curve"] == "best"]
        error_panel(axes[0], errors, best, d=run.d, ylabel=r"largest output error $|y - y_S|$")
        axes[0].set_title(rf"projected weights, with bounds at $\delta = {delta}$")
        if compares:
            required_k_panel(axes[1], gaussian, formulas, eps=eps, delta=delta)
        _draw_scores(axes[1 + compares], run, table[~is_error], f"held-out {score}")
        if certificate and certified:
            certificate.draw(axes[count - 1], certified, run.curves, run.d)
        give_panels_legends(axes)
        for ax in axes[count:]:
            ax.remove()
