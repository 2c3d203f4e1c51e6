"""The figure of any run's table."""

import itertools
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jlrp._core import files
from jlrp._core.types import Style
from jlrp.figures._canvas import figure
from jlrp.figures._panels import K_LABEL, spread
from jlrp.figures._style import FAMILY_LOOKS, LOOKS, own_look, plain

_NOT_PARAMETERS = ("family", "trial", "metric", "value")
_MOST_ENTRIES = 6  # of an array, if each gets a panel
_MOST_COLUMNS = 3


class _Panel(NamedTuple):
    metric: str
    fixed: dict[str, Any]  # the value of each parameter that is not along the axis
    x: str
    rows: pd.DataFrame


def _panels(table: pd.DataFrame, x: str) -> Iterator[_Panel]:
    for metric, whole in table.groupby("metric"):
        is_array = "index" in whole and whole["index"].notna().any()
        rows = whole if is_array else whole.drop(columns="index", errors="ignore")
        along = x if x in rows else "k"
        if is_array and along != "index" and rows["index"].nunique() > _MOST_ENTRIES:
            # A long array is itself the curve, at the last value of x.
            rows = rows[rows[along] == rows[along].iloc[-1]]
            along = "index"
        others = [name for name in rows.columns if name not in (*_NOT_PARAMETERS, along)]
        groups = rows.groupby(others, dropna=False, sort=False) if others else [((), rows)]
        for values, part in groups:
            yield _Panel(str(metric), dict(zip(others, values, strict=True)), along, part)


def _spans(values: np.ndarray, ratio: float) -> bool:
    finite = values[np.isfinite(values)]
    return len(finite) > 0 and 0 < ratio * finite.min() < finite.max()


def _shown(value: object) -> str:
    if isinstance(value, float):
        return "None" if np.isnan(value) else f"{value:g}"
    return plain(str(value))


def _draw(ax: Axes, panel: _Panel, labels: Mapping[str, str], custom: Collection[str]) -> None:
    def label(name: str) -> str:
        return labels.get(name, "$k$" if name == "k" else plain(name))

    rows = panel.rows
    if pd.api.types.is_numeric_dtype(rows[panel.x]) and rows[panel.x].notna().all():
        rows = rows.astype({panel.x: float})
        ax.set_xscale("log" if panel.x == "k" or _spans(rows[panel.x].to_numpy(), 30) else "linear")
    else:
        places, names = pd.factorize(rows[panel.x], use_na_sentinel=False)
        rows = rows.assign(**{panel.x: places})
        ax.set_xticks(range(len(names)), map(_shown, names))
    ax.set_xlabel(labels.get("k", K_LABEL) if panel.x == "k" else label(panel.x))
    ax.set_ylabel(label(panel.metric))
    ax.set_title(
        ", ".join(f"{label(name)} = {_shown(value)}" for name, value in panel.fixed.items())
    )
    for family, own in rows.groupby("family", sort=False):
        is_ours = family in FAMILY_LOOKS and family not in custom
        looks = LOOKS[family] if is_ours else own_look(ax, family)
        spread(
            ax,
            own,
            "measured",
            panel.x,
            **looks._replace(label=labels.get(family, looks.label))._asdict(),
        )


def _is_logarithmic(table: pd.DataFrame, metric: str) -> bool:
    values = table.loc[table["metric"] == metric, "value"].to_numpy(float)
    return _spans(values, 30)


def plot_table(
    table: pd.DataFrame,
    stem: files.PathLike,
    x: str,
    labels: Mapping[str, str],
    style: Style,
    title: str | None,
    custom: Collection[str],
) -> None:
    panels = list(_panels(table, x))
    # Each metric gets rows of its own if they all have as many panels, and those fit side by side.
    counts = {
        len(list(group)) for _, group in itertools.groupby(panels, lambda panel: panel.metric)
    }
    rows = -(-len(panels) // _MOST_COLUMNS)
    columns = (
        max(counts)
        if len(counts) == 1 and 1 < max(counts) <= _MOST_COLUMNS + 1
        else -(-len(panels) // rows)
    )
    with figure(stem, columns, -(-len(panels) // columns), title=title, style=style) as axes:
        for ax, panel in zip(axes, panels, strict=False):
            ax.set_yscale("log" if _is_logarithmic(table, panel.metric) else "linear")
            _draw(ax, panel, labels, custom)
        for ax in axes[len(panels) :]:
            ax.remove()


def plot(
    table: pd.DataFrame,
    stem: files.PathLike,
    x: str = "k",
    labels: Mapping[str, str] | None = None,
    style: Style = None,
) -> None:
    """Draw a run's table, with a panel for each metric and each value of its other parameters.

    Each family is a line through its medians, in a band from the 5th to the 95th percentile over
    the draws. Your own families have hollow markers. A metric that is a short array gets a panel
    for each entry. A longer one is drawn against its index, at the last value of `x`.

    Args:
        table: What `runs.run` or `runs.load` returns, or some of its rows.
        stem: The figure is saved as `stem`.pdf and `stem`.png.
        x: The column along the horizontal axis: "k", a name of the grid, or "index". Defaults to
            "k".
        labels: What to show for the name of a metric, a family or a column. A label may hold
            matplotlib's mathematics, which a name never does.
        style: The name of a tueplots bundle such as "neurips2024", or a dict of rcParams. By
            default it is jlrp's own.

    Raises:
        ValueError: If the table is empty or lacks a column, or the style is unknown.

    Examples:
        >>> import os, tempfile, pandas as pd
        >>> table = pd.DataFrame(dict(family="srht", k=[2, 4], metric="e", value=[0.9, 0.5]))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     plot(table, f"{folder}/error", labels={"e": "error"}, style="icml2024")
        ...     sorted(os.listdir(folder))
        ['error.pdf', 'error.png']
    """
    if absent := [name for name in ("family", "k", "metric", "value", x) if name not in table]:
        raise ValueError(
            f"the table has no column {absent[0]!r}; it has {', '.join(map(str, table.columns))}"
        )
    if table.empty:
        raise ValueError("the table has no rows to draw")
    bad = int(np.sum(~np.isfinite(table["value"].to_numpy(float))))
    remark = f"{bad:,} of {len(table):,} values are not finite, and are left out" if bad else None
    plot_table(table, stem, x, labels or {}, style, remark, table.attrs.get("custom", ()))
