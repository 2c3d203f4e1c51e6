"""The figure of any run's table."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jlrp._core import checks, files
from jlrp._core.tables import checked_table, family_order, is_level
from jlrp._core.types import Style
from jlrp.figures._canvas import figure
from jlrp.figures._division import Panel, columns_for, divide, follows_index, follows_k
from jlrp.figures._marks import level
from jlrp.figures._panels import K_LABEL, mean_band, spread
from jlrp.figures._style import FAMILY_LOOKS, LOOKS, Look, hollow_look, plain, spare_colours

T = TypeVar("T")
Places = Callable[[pd.Series], np.ndarray]
BANDS = {"draws": spread, "mean": mean_band}
SCALES = ("linear", "log", "symlog")
_DASHES = "-", (0, (3, 1.2)), (0, (1, 1)), (0, (4, 1, 1, 1))  # of families that share a colour
# An axis is logarithmic if its values span more than this factor.
_WIDE_X = 10
_WIDE_Y = 30
_FEW_KS = 8  # each gets a tick
_MARKS = 6  # on a curve along an array


def _shown(value: object) -> str:
    if pd.isna(value):
        return "None"
    return f"{value:.12g}" if isinstance(value, float) else plain(str(value))


class _Choices(NamedTuple):
    """The arguments of `plot`, checked. The mappings go by the name of a metric."""

    x: str = "k"
    lines: str | None = None
    labels: Mapping[str, str] = {}
    yscales: Mapping[str, str] = {}
    references: Mapping[str, float] = {}
    band: str = "draws"
    xscale: str | None = None

    def label(self, name: str) -> str:
        return self.labels.get(name, "$k$" if name == "k" else plain(str(name)))

    def value(self, value: object) -> str:
        return self.label(value) if isinstance(value, str) else _shown(value)

    def equation(self, name: str, value: object) -> str:
        usual = f"{self.label(name)} = {self.value(value)}"
        return self.labels.get(f"{name} = {_shown(value)}", usual)


def _spans(values: np.ndarray, ratio: float) -> bool:
    finite = values[np.isfinite(values)]
    return len(finite) > 0 and 0 < ratio * finite.min() < finite.max()


def _natural_scale(rows: pd.DataFrame, reference: float) -> str:
    """An error that falls by orders is logarithmic. A share, such as a recall, never is."""
    rows = rows[np.isfinite(rows["value"])]
    by_k = rows.groupby("k")["value"].median()
    falls = len(by_k) > 1 and by_k.iloc[-1] < by_k.iloc[0]
    is_share = rows["value"].between(0, 1).all() and not falls
    is_wide = _spans(np.append(rows["value"], reference), _WIDE_Y)
    return "log" if is_wide and not is_share else "linear"


def _family_looks(table: pd.DataFrame, choices: _Choices) -> dict[Any, Look]:
    families = family_order(table)
    custom = table.attrs.get("custom", ())
    looks = {name: LOOKS[name] for name in families if name in FAMILY_LOOKS and name not in custom}
    unstyled = [name for name in families if name not in looks]
    colours = spare_colours([look.color for look in looks.values()], len(unstyled))
    for number, (name, colour) in enumerate(zip(unstyled, colours, strict=True)):
        looks[name] = hollow_look(plain(str(name)), colour, number)
    return {
        name: looks[name]._replace(label=choices.labels.get(name, looks[name].label))
        for name in families
    }


def _line_looks(table: pd.DataFrame, choices: _Choices) -> dict[tuple[Any, str], Look]:
    """The look of each family at each value of `lines`. The values get the colours."""
    families = _family_looks(table, choices)
    looks = {(name, ""): look for name, look in families.items()}
    if choices.lines is None:
        return looks
    is_beside = is_level(table) & follows_k(table, choices.lines)
    column = table.loc[~is_beside | is_beside.all(), choices.lines]
    lined = set(table.loc[column.index, "family"])
    families = {name: look for name, look in families.items() if name in lined}
    values = (column.sort_values() if pd.api.types.is_numeric_dtype(column) else column).unique()
    colours = spare_colours([], len(values))
    for number, (value, colour) in enumerate(zip(values, colours, strict=True)):
        label = choices.equation(choices.lines, value)
        for (name, look), dashes in zip(families.items(), itertools.cycle(_DASHES)):
            looks[name, _key(value)] = (
                look._replace(label=f"{look.label}, {label}", color=colour, linestyle=dashes)
                if len(families) > 1
                else hollow_look(label, colour, number)
            )
    return looks


def _key(value: object) -> str:
    """The same for every missing value, which is not equal to itself."""
    return "missing" if pd.isna(value) else f"value {value}"


def _set_x_axis(ax: Axes, table: pd.DataFrame, name: str, choices: _Choices) -> Places:
    """Set up the axis for this column, and give the function that places its values."""
    ax.set_xlabel(choices.labels.get("k", K_LABEL) if name == "k" else choices.label(name))
    is_beside = is_level(table) & ~is_level(table).all() & follows_k(table, name)
    whole = table.loc[~is_beside, name]
    if whole.dtype.kind not in "iuf" or (whole.isna().any() and not follows_index(table, name)):
        names = whole.drop_duplicates()
        ax.set_xticks(range(len(names)), map(choices.value, names))
        return lambda column: pd.Index(map(_key, names)).get_indexer(list(map(_key, column)))
    values = np.unique(whole.dropna().to_numpy(float))
    is_wide = _spans(values, _WIDE_X) and not follows_index(table, name)
    ax.set_xscale(choices.xscale or ("log" if name == "k" or is_wide else "linear"))
    if name == "k" and len(values) <= _FEW_KS:
        ax.set_xticks(values[values > 0])
        ax.set_xticks([], minor=True)
    elif ax.get_xscale() == "linear":
        ax.locator_params("x", integer=bool(np.all(values == values.round())))
    return lambda column: column.to_numpy(float)


def _points(rows: pd.DataFrame, x: Any, lines: str | None) -> pd.DataFrame:
    line = list(map(_key, rows[lines])) if lines in rows else ""
    return pd.DataFrame({"family": rows["family"], "line": line, "x": x, "value": rows["value"]})


def _level_points(
    ax: Axes, panel: Panel, table: pd.DataFrame, place: Places, lines: str | None
) -> pd.DataFrame:
    """A family with no k to vary runs level, from the panel's first x to its last."""
    rows = panel.levels
    lines = None if lines is None or follows_k(table, lines) else lines
    if not follows_k(table, panel.x):
        return _points(rows, place(rows[panel.x]), lines)
    places = place(panel.rows[panel.x])
    ends = np.array([places.min(), places.max()], float)
    if ends[0] == ends[1]:
        ends = ends * [0.8, 1.25] if ax.get_xscale() == "log" else ends + [-0.5, 0.5]
    return pd.concat([_points(rows, end, lines) for end in ends])


def _draw(
    ax: Axes,
    panel: Panel,
    table: pd.DataFrame,
    looks: Mapping[tuple[Any, str], Look],
    choices: _Choices,
) -> None:
    ax.set_ylabel(choices.label(panel.metric))
    ax.set_title(", ".join(choices.equation(*setting) for setting in panel.fixed.items()))
    place = _set_x_axis(ax, table, panel.x, choices)
    points = _points(panel.rows, place(panel.rows[panel.x]), choices.lines)
    if len(panel.levels):
        points = pd.concat([points, _level_points(ax, panel, table, place, choices.lines)])
    series = dict(iter(points.groupby(["family", "line"], observed=True)))
    for name, look in looks.items():
        if name not in series:
            continue
        how = look._asdict()
        if name[0] in set(panel.levels["family"]):
            how |= {"marker": "", "linestyle": LOOKS["identity"].linestyle}
        elif follows_index(panel.rows, panel.x):
            how["markevery"] = -(-series[name]["x"].nunique() // _MARKS)
        BANDS[choices.band](ax, series[name], "measured", "x", **how)
    if panel.metric in choices.references:
        apart = {"linestyle": ":"} if len(panel.levels) else {}  # from the level of a family
        level(ax, choices.references[panel.metric], choices.label("reference"), **apart)


def _share_y(axes: Sequence[Axes], panels: Sequence[Panel], columns: int) -> None:
    """The panels of a metric have one y axis, which is labelled once in each row."""
    first: dict[str, Axes] = {}
    for place, (ax, panel) in enumerate(zip(axes, panels, strict=False)):
        if (leader := first.setdefault(panel.metric, ax)) is ax:
            continue
        ax.sharey(leader)
        if place % columns:
            ax.set_ylabel("")
            ax.tick_params(axis="y", which="both", labelleft=False)
    for leader in first.values():
        leader.autoscale(axis="y")


def plot_table(
    table: pd.DataFrame,
    stem: files.PathLike,
    style: Style,
    title: str | None,
    choices: _Choices | None = None,
) -> Figure:
    choices = choices or _Choices()
    table = table.reset_index(drop=True)
    panels = divide(table, choices.x, choices.lines)
    looks = _line_looks(table, choices)
    natural = {
        str(metric): _natural_scale(rows, choices.references.get(str(metric), np.nan))
        for metric, rows in table.groupby("metric", observed=True)
    }
    yscales = natural | dict(choices.yscales)
    columns = columns_for(panels)
    with figure(stem, columns, -(-len(panels) // columns), title=title, style=style) as axes:
        for ax, panel in zip(axes, panels, strict=False):
            ax.set_yscale(yscales[panel.metric])
            _draw(ax, panel, table, looks, choices)
        _share_y(axes, panels, columns)
        for ax in axes[len(panels) :]:
            ax.remove()
    assert isinstance(axes[0].figure, Figure)
    return axes[0].figure


def _by_metric(name: str, given: T | Mapping[str, T] | None, metrics: list[str]) -> dict[str, T]:
    if not isinstance(given, Mapping):
        return {} if given is None else dict.fromkeys(metrics, given)
    for metric in given:
        checks.choice(f"metric in {name}:", metric, metrics)
    return dict(given)


def _remarks(table: pd.DataFrame, choices: _Choices) -> str:
    """What the figure cannot show, to be written above it."""
    values = table["value"]
    is_log = table["metric"].astype(str).map(choices.yscales) == "log"
    is_x_log = choices.xscale == "log" or (choices.xscale is None and choices.x == "k")
    counts = {
        "are not finite, and are left out": np.sum(~np.isfinite(values)),
        "are not positive, and lie below the log axis": np.sum(is_log & (values <= 0)),
        "have no family or no metric, and are left out": np.sum(
            table["family"].isna() | table["metric"].isna()
        ),
        f"have a {choices.x} that is not positive, and lie off the log axis": np.sum(
            (pd.to_numeric(table[choices.x], errors="coerce") <= 0) & is_x_log
        ),
    }
    return "\n".join(f"{n:,} of {len(table):,} values {what}" for what, n in counts.items() if n)


def plot(
    table: pd.DataFrame,
    stem: files.PathLike,
    x: str = "k",
    labels: Mapping[str, str] | None = None,
    style: Style = None,
    *,
    lines: str | None = None,
    yscale: str | Mapping[str, str] | None = None,
    reference: float | Mapping[str, float] | None = None,
    band: str = "draws",
    xscale: str | None = None,
) -> Figure:
    """Draw a run's table, with a panel for each metric and each value of its other parameters.

    Each family is a line through its medians, in a band from the 5th to the 95th percentile over
    the draws. With fewer than 20 draws, the band is their range. Your own families have hollow
    markers. A metric that is a short array gets a panel for each entry. A longer one is drawn
    against its index, at the last value of `x`. The panels of one metric share their y axis.
    `baselines.identity` is a level line in every panel, with a band of its own.

    A column that `x` and `lines` determine makes no panels, as bytes and bits determine k. It warns
    if a line then seems to join unlike settings, or if a trial is in the table twice. Values that
    are not finite are left out, and so is a point that loses most of its draws.

    Args:
        table: What `runs.run` or `runs.load` returns, or some of its rows. You may add columns.
        stem: The figure is saved as `stem`.pdf and `stem`.png.
        x: The column along the horizontal axis: "k", a name of the grid, "index", or a column that
            you added. Defaults to "k".
        labels: What to show for the name of a metric, a family, a column or a text value, for
            "reference", or for a setting such as "bits = None". A label may hold matplotlib's
            mathematics, which a name never does.
        style: The name of a tueplots bundle such as "neurips2024", or a dict of rcParams. By
            default it is jlrp's own.
        lines: A column whose values become lines of one panel, and not panels. Each value then has
            a colour. If there are several families, each has a marker and a pattern of dashes.
        yscale: "linear", "log" or "symlog", or a dict of those by metric. By default an axis is
            logarithmic if its values span a factor of 30, unless they lie within [0, 1] and do not
            fall with k, as a recall does not.
        reference: The height of a level line, such as the score with no projection, or a dict of
            heights by metric.
        band: With "draws", the medians and the band above. With "mean", each line goes through
            its means, in their 95% intervals, as `runs.summary` gives them. Defaults to "draws".
        xscale: "linear", "log" or "symlog". By default it is logarithmic for k, and for any other
            column whose values span a factor of 10, unless that runs along an array.

    Returns:
        The matplotlib figure, which is already saved. After a change, `save` writes it again.

    Raises:
        ValueError: If the table is empty, if a column, metric, scale or style is unknown, or if `x`
            differs from trial to trial.

    Examples:
        >>> import tempfile, pandas as pd
        >>> table = pd.DataFrame(dict(family="srht", k=[64, 128] * 2, bits=[1, 1, 4, 4]))
        >>> table = table.assign(metric="recall", value=[0.3, 0.5, 0.6, 0.8])
        >>> table["bytes"] = table["k"] * table["bits"] / 8
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fig = plot(table, f"{folder}/recall", x="bytes", lines="bits", reference=0.9)
        >>> [text.get_text() for text in fig.legends[0].get_texts()]
        ['bits = 1', 'bits = 4', 'reference']
    """
    table = checked_table(table, x, *([] if lines is None else [lines]))
    if lines in (x, "metric", "value"):
        raise ValueError(f"lines must be a column other than x, metric and value, got {lines!r}")
    checks.choice("band", band, BANDS)
    if xscale is not None:
        checks.choice("xscale", xscale, SCALES)
    metrics = [str(metric) for metric in table["metric"].dropna().unique()]
    yscales = _by_metric("yscale", yscale, metrics)
    for scale in yscales.values():
        checks.choice("yscale", scale, SCALES)
    references = {}
    for metric, height in _by_metric("reference", reference, metrics).items():
        is_log = yscales.get(metric) == "log"
        name = f"the reference of {metric}" + ", on a log axis," * is_log
        references[metric] = checks.number(name, height, 0 if is_log else -np.inf)
    lines = None if lines == "family" else lines
    choices = _Choices(x, lines, labels or {}, yscales, references, band, xscale)
    named = table.dropna(subset=["family", "metric"])
    if named.empty:
        raise ValueError("the table has no row with both a family and a metric")
    return plot_table(named, stem, style, _remarks(table, choices), choices)
