"""A run's means and their intervals, as the table of a paper."""

import itertools
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jlrp._core import checks, files
from jlrp._core.tables import checked_table, columns_of, family_order, is_level
from jlrp._statistics import differences, means
from jlrp.figures._markup import Cell, Row, latex, markdown
from jlrp.figures._style import FAMILY_LOOKS, LOOKS

_NOISE = 1e-7  # of a mean: a narrower interval is only rounding
_APART = 1000  # entries that are this much smaller than the largest have digits of their own
_MORE_DIGITS = 3  # at most, to tell means apart
_IN_FULL = 1e-4, 1e7  # a column whose largest number is in this range needs no power of ten


def _places(means: pd.Series, halves: pd.Series, largest: float) -> int:
    """The decimals that the narrowest interval earns: one digit, or two if its first is 1 or 2.

    With no interval, the largest mean gets three digits, or as many as tell the means apart.
    """
    if len(halves):
        return max(0, -math.floor(math.log10(halves.min() / 3)))
    least = max(0, 2 - math.floor(math.log10(largest or 1)))
    distinct = means.round(least + _MORE_DIGITS).nunique()
    return next(n for n in itertools.count(least) if means.round(n).nunique() >= distinct)


def _numbers(points: pd.DataFrame) -> dict[Any, str]:
    """The entries of one column. They share their digits, unless that would lose some of them."""
    points = points.dropna(subset="mean")
    if points.empty:
        return {}
    halves = points["high"] - points["mean"]
    sizes = np.fmax(points["mean"].abs(), halves)
    largest = sizes.max()
    if (is_small := sizes.between(0, largest / _APART, inclusive="neither")).any():
        return _numbers(points[is_small]) | _numbers(points[~is_small])
    is_in_full = largest == 0 or _IN_FULL[0] <= largest < _IN_FULL[1]
    power = 0 if is_in_full else math.floor(math.log10(largest))
    unit = 10.0**power
    telling = halves[halves > _NOISE * sizes]
    places = _places(points["mean"] / unit, telling / unit, largest / unit)

    def written(family: Any) -> str:
        mean, half = points["mean"][family], halves[family]
        if family not in telling and 0 < abs(mean) < unit * 10.0 ** (1 - places):
            return _numbers(points.loc[[family]])[family]  # it would keep at most one digit
        shown = [mean] if np.isnan(half) else [mean, half]
        text = " ± ".join(f"{x / unit:z,.{places}f}" for x in shown).replace("-", "−")
        return rf"({text})$\times 10^{{{power}}}$" if power else text

    return {family: written(family) for family in points.index}


def _bold(rows: pd.DataFrame, points: pd.DataFrame, best: str | None) -> set[Any]:
    """In one column: the best mean of those that lost no trial, and all that may be as good."""
    whole = points[points["not_finite"] == 0]
    if best is None or whole.empty:
        return set()
    winner = whole["mean"].idxmax() if best == "max" else whole["mean"].idxmin()
    tied = set(whole.index[whole["mean"] == whole["mean"][winner]])
    if "trial" in rows and len(gaps := differences(rows, ["k"], winner)):
        paired = means(gaps, ["family"])
        tied |= set(paired.index[(paired["low"] <= 0) & (paired["high"] >= 0)])
    return tied.intersection(whole.index)


def _column(rows: pd.DataFrame, best: str | None, span: int = 1) -> dict[Any, Cell]:
    points = means(rows, ["family"])
    texts = _numbers(points)
    bold = _bold(rows, points, best)
    return {
        family: Cell(texts.get(family, "") + "†" * bool(lost), True, family in bold, span)
        for family, lost in points["not_finite"].items()
    }


class _Names:
    def __init__(self, table: pd.DataFrame, labels: Mapping[str, str]) -> None:
        custom = table.attrs.get("custom", ())
        self._usual = {name: LOOKS[name].label for name in FAMILY_LOOKS if name not in custom}
        self._labels = labels

    def of(self, value: Any) -> Cell:
        if isinstance(value, str) and value in self._labels:
            return Cell(self._labels[value], has_formulas=True)
        if pd.isna(value):
            return Cell("None")
        return Cell(f"{value:.12g}" if isinstance(value, float) else str(value))

    def of_family(self, name: Any) -> Cell:
        is_usual = name in self._usual and name not in self._labels
        return Cell(self._usual[name]) if is_usual else self.of(name)


def _block(
    rows: pd.DataFrame, families: list[Any], levels: set[Any], ks: list[Any], best: str | None
) -> Iterator[tuple[Any, list[Cell]]]:
    """Each family of one setting, with its entries."""
    varied = rows[~rows["family"].isin(levels)]
    columns = [_column(varied[varied["k"] == k], best) for k in ks]
    for family in families:
        family_rows = rows[rows["family"] == family]
        if len(family_rows) and family in levels:
            yield family, [_column(family_rows, None, len(ks))[family]]
        elif len(family_rows):
            yield family, [column.get(family, Cell()) for column in columns]


def _note(
    rows: pd.DataFrame, settings: list[str], levels: set[Any], scale: float, best: str | None
) -> Cell:
    sizes = rows.groupby(settings, dropna=False, observed=True).size()
    times = "" if scale == 1 else f", times {scale:g}"
    sentences = [f"Each entry is one measurement{times}."]
    if sizes.max() > 1:
        counts = " to ".join(f"{n:,}" for n in sorted({sizes[sizes > 1].min(), sizes.max()}))
        sentences = [f"Mean ± half of its 95% interval over {counts} trials{times}."]
        sentences += ["An entry with no interval has a single value."] * bool(sizes.min() == 1)
    if best:
        sentences.append(
            f"Bold marks the {'largest' if best == 'max' else 'least'} mean of each $k$, and each "
            "entry whose paired 95% interval against it holds 0."
        )
    if lost := int(np.sum(~np.isfinite(rows["value"]))):
        sentences.append(f"† leaves out values that are not finite, {lost:,} in all.")
    apart = ["an entry with †"] * bool(lost) + ["a row that spans the $k$"] * bool(levels)
    if best and apart:
        sentences.append(f"The comparison leaves out {' and '.join(apart)}.")
    return Cell(" ".join(sentences), has_formulas=True)


def table(
    table: pd.DataFrame,
    stem: files.PathLike,
    metric: str | None = None,
    best: str | None = None,
    scale: float = 1,
    labels: Mapping[str, str] | None = None,
) -> str:
    """Write a run's means as a table, in LaTeX and in Markdown.

    It has a row for each family and a column for each k. An entry is the mean over the trials ±
    half of its 95% interval, with as many digits as the column's intervals earn. Each value of a
    grid, and each entry of an array, has a block of rows. `baselines.identity` has a row that spans
    the ks, and is never bold. A note below says what is shown. The LaTeX is a `tabular` for the
    booktabs package, which goes inside a `table` of your own.

    Args:
        table: What `runs.run` or `runs.load` returns, or some of its rows.
        stem: The table is saved as `stem`.tex and `stem`.md.
        metric: The metric to show. By default each has a block of rows.
        best: "max" or "min". The best mean of each column is then bold, and so is each entry whose
            paired interval against it holds 0. An entry that has lost a value which was not finite
            takes no part. By default nothing is bold.
        scale: A positive factor on all the numbers, such as 100 for percentages. Defaults to 1.
        labels: What to show for the name of a family, a metric, a column or a text value. A label
            may hold mathematics between dollar signs, which a name never does.

    Returns:
        The Markdown.

    Raises:
        ValueError: If a column or the metric is unknown, a trial is in the table twice, or `best`
            is given for several metrics.

    Examples:
        >>> import tempfile, pandas as pd
        >>> rows = pd.DataFrame(dict(family="srht", k=8, trial=[0, 1, 2], metric="accuracy"))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     text = table(rows.assign(value=[0.90, 0.91, 0.92]), f"{folder}/accuracy", scale=100)
        >>> text.splitlines()[2]
        '| SRHT | 91.0 ± 2.5 |'
    """
    rows = checked_table(table)
    if rows[["family", "k", "metric"]].isna().any(axis=None):
        raise ValueError("the table has a row with no family, k or metric")
    scale = checks.number("scale", scale, 0)
    metrics = [str(name) for name in rows["metric"].unique()]
    if metric is not None:
        checks.choice("metric", metric, metrics)
        rows = rows[rows["metric"].astype(str) == metric]
    if best is not None:
        checks.choice("best", best, ("max", "min"))
        if rows["metric"].nunique() > 1:
            raise ValueError(f"best is for one metric; give metric=, from {', '.join(metrics)}")
    families = family_order(rows)
    rows = rows.assign(value=scale * rows["value"])
    settings = columns_of(rows).settings
    levels = set(rows["family"][is_level(rows) & ~is_level(rows).all()])
    ks = sorted(rows.loc[~rows["family"].isin(levels), "k"].unique())
    others = (name for name in settings if name not in ("family", "k"))
    dividing = [name for name in others if rows[name].nunique(dropna=False) > 1]
    groups = (
        rows.groupby(dividing, dropna=False, sort=False, observed=True)
        if dividing
        else [((), rows)]
    )

    names = _Names(rows, labels or {})
    corner = "family" if "metric" in dividing else rows["metric"].iloc[0]
    header = [*map(names.of, [*dividing, corner]), *(Cell(f"$k$ = {k:,.12g}", True) for k in ks)]
    blocks: list[list[Row]] = [
        [
            [*map(names.of, values), names.of_family(family), *entries]
            for family, entries in _block(part, families, levels, ks, best)
        ]
        for values, part in groups
    ]
    parts = header, blocks, len(dividing) + 1, _note(rows, settings, levels, scale, best)
    Path(stem).parent.mkdir(parents=True, exist_ok=True)
    files.write_text(f"{stem}.tex", latex(*parts))
    files.write_text(f"{stem}.md", text := markdown(*parts))
    return text
