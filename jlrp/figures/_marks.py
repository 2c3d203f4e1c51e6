"""The marks that go on a panel: lines, bands and levels."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jlrp.figures._style import LOOKS, in_legend, look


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
    how = look(ax, name)._asdict() | changes
    how["label"] = how["label"] and in_legend(str(how["label"]))
    ax.plot(np.asarray(x, float), _drawable(ax, y), **how)


def shade(
    ax: Axes,
    x: ArrayLike,
    low: ArrayLike,
    high: ArrayLike,
    colour: str,
    label: str,
    outlined: bool = False,
) -> None:
    """A band in one colour. Its legend entry is grey, since it stands for those of all colours."""

    def tinted(colour: str) -> dict[str, Any]:
        if outlined:
            return {"facecolor": (colour, 0.1), "edgecolor": (colour, 0.7), "linewidth": 0.3}
        return {"facecolor": (colour, 0.2), "linewidth": 0}

    # A lower end of 0 stays, so that on a log axis the band reaches the bottom.
    ax.fill_between(
        np.asarray(x, float), np.asarray(low, float), _drawable(ax, high), **tinted(colour)
    )
    if in_legend(label) not in ax.get_legend_handles_labels()[1]:
        ax.fill_between([], [], [], label=in_legend(label), **tinted("0.4"))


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
    ax.axvline(d, color="0.6", linewidth=0.7, zorder=1, label=f"$k = d = {d}$")


def level(ax: Axes, y: float, label: str, **changes: Any) -> None:
    """A level line to compare the series with."""
    ax.axhline(y, **LOOKS["full"]._replace(label=in_legend(label), **changes)._asdict())
