"""What `jlrp sweep network` found, in words for a reader who does not know the paper."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jlrp._core.terminal import paragraph, shortened, show
from jlrp.bounds._numerics import crossing, success
from jlrp.projections._families import traits_of
from jlrp.runs._study import Run
from jlrp.sweep._report import Report

TASK_TITLES = {
    "parity": "even against odd",
    "classes": "classification",
    "regression": "regression",
}
_WAYS = {
    "_least_squares": "the first layer refitted by least squares",
    "_trained": "a new network trained behind the map",
    "": "the old weights projected, with no fitting",
}


def setting_in_words(run: Run, units: str, task: str, score: str, points: int) -> str:
    """What was trained, and the question that the other paragraphs answer."""
    assert run.data is not None
    data = f"{shortened(run.data.name)} ({TASK_TITLES[task]})"
    sentences = [f"A network of {units} was trained on {data}."]
    if task == "regression":
        sentences.append("Its outputs are in standard deviations of all the labels.")
    if len(full := run.curves.loc[run.curves["curve"] == "full", "value"]):
        sentences.append(f"Its {score} on {points:,} held-out rows is {full.iloc[0]:.3f}.")
    sentences.append(f"A random map then turned its {run.d:,} inputs into k numbers.")
    return paragraph(" ".join([*sentences, "How small can k be?"]))


def _score_lines(run: Run, cells: pd.DataFrame, score: str, k: int) -> Iterator[str]:
    for suffix, way in _WAYS.items():
        if len(values := cells.loc[cells["metric"] == score + suffix, "value"]):
            maps = f"median of {len(values):,} maps" if len(values) > 1 else "one map"
            yield f"  {values.median():.3f}  with {way} ({maps})"
    pca = run.curves[(run.curves["curve"] == "pca") & (run.curves["k"] == k)]
    for value in pca["value"]:
        yield f"  {value:.3f}  with PCA, which is fitted to the data, in place of the random map"


def scores_in_words(run: Run, score: str, name: str, near: float) -> str:
    """The scores behind the first family, at the k of the run that is nearest to `near`."""
    table = run.table()
    family = table["family"].iloc[0]
    table = table[table["family"] == family]
    k = min(table["k"].unique(), key=lambda k: max(k / near, near / k))
    heading = f"Measured {name} with k = {k:,} inputs, behind {family} maps:"
    return "\n".join([heading, *_score_lines(run, table[table["k"] == k], score, k)])


def _measured_dim(run: Run, eps: float, delta: float) -> int | None:
    """Where the Gaussian errors cross eps, if they do."""
    quantiles = {
        series.k: np.quantile(column.values, 1 - delta)
        for series, column in run.results.items()
        if series.metric == "max_error" and traits_of(series.family).is_gaussian
    }
    errors = np.array(list(quantiles.values()))
    if not quantiles or not errors[-1] <= eps < errors[0]:
        return None
    k = crossing(np.array(list(quantiles)), errors, eps)
    return round(float(k)) if np.isfinite(k) else None


def _formula_dims(run: Run) -> dict[str, Any]:
    """The k that each formula asks for at eps, or None if it is not for this network."""
    ks = run.curves.groupby("curve")["k"].first()
    names = "paper", "lipschitz", "second_order", "best", "predicted"
    return {name: int(ks[f"dim_{name}"]) if f"dim_{name}" in ks else None for name in names}


def show_dims(run: Run, eps: float, delta: float, hidden: int) -> None:
    """Print each formula's k beside the measured one, once the run has its curves."""
    if "full" not in set(run.curves["curve"]):
        return
    measured = _measured_dim(run, eps, delta)
    show(f"\n{Report(eps, delta, run.d, hidden, **_formula_dims(run), measured=measured)}")
    if measured:
        show("The measured k is interpolated on this grid, and is rough with few trials.")


def dims_in_words(run: Run, eps: float, delta: float) -> str | None:
    """The k at which projected weights keep every output."""
    proved = _formula_dims(run)["best"]
    measured = _measured_dim(run, eps, delta)
    answers = [f"k = {proved:,} is proved to be enough"] if proved else []
    if measured:
        rounded = float(f"{measured:.2g}")
        answers.append(f"{run.draws()[0]:,} draws suggest a need of roughly {rounded:,.0f}")
    if not answers:
        return None
    least = min(k for k in (proved, measured) if k)
    verdict = f" That is more than the {run.d:,} inputs themselves." if least > run.d else ""
    return paragraph(
        f"With no fitting, suppose that no output may move by more than {eps} on those rows, with "
        f"probability {success(delta)} over a Gaussian map. Then {', and '.join(answers)}.{verdict}"
    )
