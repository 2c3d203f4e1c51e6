"""Making and saving a figure, and the marks that go on it."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from jlrp._core import files
from jlrp._core.types import Style
from jlrp.figures._style import look, rc_params

# Inches.
_PANEL_HEIGHT = 2.05
_LINE_HEIGHT = 0.14


def _tidy_ticks(axis: Axis) -> None:
    """Label a short log axis at 1, 2 and 5. Matplotlib's own labels collide there."""
    low, high = sorted(axis.get_view_interval())
    if axis.get_scale() == "log" and high < 200 * low:
        steps = (1, 2, 5) if high > 12 * low else (1, 1.5, 2, 3, 4, 6, 8)
        short = high < 2.5 * low
        axis.set_major_locator(
            ticker.MaxNLocator(6, steps=[1, 2, 5, 10]) if short else ticker.LogLocator(subs=steps)
        )
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:,g}"))
        axis.set_minor_formatter(ticker.NullFormatter())


def _add_legend(fig: Figure, rows: int) -> None:
    """One legend below the panels, where it can cover no data."""
    entries: dict[str, Any] = {}
    for ax in fig.axes:
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    entries = dict(sorted(entries.items(), key=lambda entry: not isinstance(entry[1], Line2D)))
    for columns in range(min(len(entries), 6), 0, -1):
        legend = fig.legend(entries.values(), entries, loc="outside lower center", ncols=columns)
        if columns == 1 or legend.get_window_extent().width < 0.98 * fig.bbox.width:
            fig.set_figheight(
                rows * _PANEL_HEIGHT + _LINE_HEIGHT * (-(-len(entries) // columns) + 2)
            )
            return
        legend.remove()


@contextlib.contextmanager
def figure(
    stem: files.PathLike,
    columns: int = 1,
    rows: int = 1,
    *,
    title: str | None = None,
    style: Style = None,
) -> Iterator[list[Axes]]:
    """A context of panels to draw on. They are saved on leaving it, with one legend below.

    Args:
        stem: The figure is saved as `stem`.pdf and `stem`.png.
        columns: The number of panels across. One is a journal column wide, and more fill the page.
            Defaults to 1.
        rows: The number of panels down. Defaults to 1.
        title: Plain text above the panels.
        style: The name of a tueplots bundle such as "neurips2024", or a dict of rcParams. By
            default it is jlrp's own.

    Yields:
        The matplotlib axes, row by row.

    Raises:
        ValueError: If the style is unknown.

    Examples:
        >>> import tempfile, jlrp
        >>> with tempfile.TemporaryDirectory() as folder, figure(f"{folder}/mine") as (ax,):
        ...     jlrp.figures.line(ax, [16, 64], [0.5, 0.25], "gaussian")
    """
    with matplotlib.rc_context(rc_params(style, columns)), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # from a file name in another script
        size = matplotlib.rcParams["figure.figsize"][0], rows * _PANEL_HEIGHT
        fig = Figure(figsize=size, layout="constrained")
        if title:
            fig.suptitle(title, parse_math=False, fontsize=matplotlib.rcParams["axes.titlesize"])
        yield list(fig.subplots(rows, columns, squeeze=False).ravel())
        for ax in fig.axes:
            _tidy_ticks(ax.xaxis)
            _tidy_ticks(ax.yaxis)
        _add_legend(fig, rows)
        # The layout is worked out once, and not again for each file.
        ConstrainedLayoutEngine().execute(fig)
        fig.set_layout_engine(None)
        Path(stem).parent.mkdir(parents=True, exist_ok=True)
        for kind in ("pdf", "png"):
            with files.atomic(Path(f"{stem}.{kind}")) as file:
                fig.savefig(file, format=kind)


def _drawable(ax: Axes, y: ArrayLike) -> np.ndarray:
    """Gaps in place of what the axis cannot show, such as an error of 0 on a log scale."""
    y = np.asarray(y, float)
    return np.where(np.isfinite(y) & ((y > 0) | (ax.get_yscale() != "log")), y, np.nan)


def line(ax: Axes, x: ArrayLike, y: ArrayLike, name: str, **changes: Any) -> None:
    """Draw y against x, in the style that jlrp gives to a name.

    Args:
        ax: The matplotlib axes to draw on.
        x: The positions along the horizontal axis.
        y: One value for each x. Those that the axis cannot show are left out.
        name: A family, a bound, or any name of your own.
        **changes: Properties of a matplotlib line, such as `label`, that replace those of the
            style.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> ax = Figure().subplots()
        >>> line(ax, [16, 64], [0.5, 0.25], "sparse_jl", linewidth=2)
        >>> ax.get_legend_handles_labels()[1]
        ['sparse JL']
    """
    ax.plot(np.asarray(x, float), _drawable(ax, y), **(look(ax, name)._asdict() | changes))


def shade(ax: Axes, x: ArrayLike, low: ArrayLike, high: ArrayLike, colour: str, label: str) -> None:
    how: dict[str, Any] = {"alpha": 0.2, "linewidth": 0}
    ax.fill_between(
        np.asarray(x, float), _drawable(ax, low), _drawable(ax, high), color=colour, **how
    )
    ax.fill_between([], [], [], color="0.4", label=label, **how)


def band(ax: Axes, x: ArrayLike, low: ArrayLike, high: ArrayLike, name: str, label: str) -> None:
    """Shade the area between two curves.

    Args:
        ax: The matplotlib axes to draw on.
        x: The positions along the horizontal axis.
        low: The lower curve, with one value for each x.
        high: The upper curve.
        name: The series whose colour it takes, as for `line`.
        label: What the band is, for the legend.
    """
    shade(ax, x, low, high, look(ax, name).color, label)


def mark_d(ax: Axes, d: int) -> None:
    """Mark k = d, past which a projection reduces nothing.

    Args:
        ax: The matplotlib axes to draw on.
        d: The input dimension.
    """
    ax.axvline(d, color="0.6", linewidth=0.7, zorder=0, label=f"$k = d = {d}$")
