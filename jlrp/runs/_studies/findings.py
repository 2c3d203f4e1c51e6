"""What `jlrp sweep network` found, in words for a reader who does not know the paper."""

from collections.abc import Iterator

import pandas as pd

from jlrp._core.terminal import paragraph
from jlrp.bounds._numerics import success
from jlrp.runs._study import Run

_WAYS = {
    "_least_squares": "the first layer refitted by least squares",
    "_trained": "a new network trained behind the map",
    "": "the old weights projected, with no fitting",
}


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


def dims_in_words(
    run: Run, eps: float, delta: float, proved: int | None, measured: int | None
) -> str | None:
    """The k at which projected weights keep every output."""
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
