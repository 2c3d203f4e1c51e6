"""Fitting a figure's legend, titles and ticks into its width."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.transforms import ScaledTranslation

from jlrp.figures._ticks import ever_fewer, extent, make_room, shown_labels

# Inches.
PANEL_HEIGHT = 2.05
_TITLE_HEIGHT = 0.2
_LINE_HEIGHT = 0.14
_HANDLE = 0.5  # of a legend's entry
_OVERHANG = 0.08  # of a title or label, beyond its panel
_X_AXIS_HEIGHT = 0.36  # with its ticks and label
_MOST_LEGEND_COLUMNS = 6
# A formula is never broken, and an equation only if it must be.
_WORD = re.compile(r"(?:\\\$|\$[^$]*\$|[^ ])+")
_PHRASE = re.compile(r"(?:\\\$|\$[^$]*\$| = |[^ ])+")


def _length(text: Text) -> float:
    """In inches, along the direction of reading."""
    box = extent(text)
    assert text.figure is not None
    return (box.height if text.get_rotation() == 90 else box.width) / text.figure.dpi


def _fill(text: Text, words: list[str], room: float) -> None:
    lines: list[str] = []
    for word in words:
        text.set_text(f"{lines[-1]} {word}" if lines else word)
        if lines and _length(text) <= room:
            lines[-1] = text.get_text()
        else:
            lines.append(word)
    text.set_text("\n".join(lines))


def _wrap(text: Text, room: float) -> bool:
    """Whether it had to change. Matplotlib's own wrapping knows only the figure's edges."""
    if _length(text) <= room:
        return False
    whole = text.get_text()
    for unbroken in _PHRASE, _WORD:
        _fill(text, unbroken.findall(whole), room)
        if _length(text) <= room:
            return True
    text.set_fontsize(0.98 * float(text.get_fontsize()) * room / _length(text))
    return True


def legend_entries(axes: Iterable[Axes]) -> dict[str, Any]:
    """The handle of each label in these panels, with the lines before the bands."""
    entries: dict[str, Any] = {}
    for ax in axes:
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    return dict(sorted(entries.items(), key=lambda entry: not isinstance(entry[1], Line2D)))


def add_legend(fig: Figure, entries: dict[str, Any]) -> Legend | None:
    """One legend below the panels, where it can cover no data."""
    for columns in range(min(len(entries), _MOST_LEGEND_COLUMNS), 0, -1):
        legend = fig.legend(entries.values(), entries, loc="outside lower center", ncols=columns)
        if columns == 1 or extent(legend).width < 0.98 * fig.bbox.width:
            for text in legend.get_texts():
                text.set_text(re.sub("^ _", "_", text.get_text()))  # see `in_legend`
                _wrap(text, fig.get_figwidth() - _HANDLE)
            return legend
        legend.remove()
    return None


def add_panel_legend(ax: Axes, room: float) -> None:
    """A legend below one panel, in two columns if they fit in so many inches."""
    entries, fig = legend_entries([ax]), ax.figure
    below = ax.transAxes + ScaledTranslation(0, -_X_AXIS_HEIGHT, fig.dpi_scale_trans)
    place: dict[str, Any] = {
        "loc": "upper right",
        "bbox_to_anchor": (1, 0),
        "bbox_transform": below,
    }
    for columns in (2, 1) if entries else ():
        legend = ax.legend(entries.values(), entries, ncols=columns, columnspacing=0.8, **place)
        if columns == 1 or extent(legend).width / fig.dpi <= room:
            for text in legend.get_texts():
                _wrap(text, room - _HANDLE)
            return


def _upright_names(ax: Axes) -> float:
    labels = shown_labels(ax.xaxis) if not ax.xaxis.isDefault_majloc else []
    return max((_length(label) for label in labels if label.get_rotation() == 90), default=0)


def natural_height(fig: Figure, rows: int, below_panels: bool) -> float:
    """The panels keep their height, however much a legend, long titles or upright names take."""
    legends = sum(extent(legend).height for legend in fig.legends) / fig.dpi
    of_panels = [extent(legend).height for ax in fig.axes if (legend := ax.get_legend())]
    legends += (
        sum(max(row, default=0) for row in np.array_split(of_panels, rows)) / fig.dpi
        if below_panels
        else 0
    )
    names = max(map(_upright_names, fig.axes), default=0)
    breaks = max((ax.get_title().count("\n") for ax in fig.axes), default=0)
    return rows * (PANEL_HEIGHT + names + breaks * _LINE_HEIGHT) + legends + _TITLE_HEIGHT


def fit_words(fig: Figure) -> bool:
    """Break the titles and labels that are longer than their panels, and say whether any was."""
    changed = [_wrap(text, 0.98 * fig.get_figwidth()) for text in fig.texts]
    for ax in fig.axes:
        width, height = ax.get_position(original=True).size * fig.get_size_inches()
        changed += [_wrap(text, width + _OVERHANG) for text in (ax.title, ax.xaxis.label)]
        changed.append(_wrap(ax.yaxis.label, height + 3 * _OVERHANG))
    return any(changed)


def place_panels(fig: Figure) -> None:
    """Ticks depend on the panels' sizes, and those on the ticks. Ticks only thin, so this ends."""
    axes = [axis for ax in fig.axes for axis in (ax.xaxis, ax.yaxis)]
    steps = [ever_fewer(axis) for axis in axes]
    for first in steps:
        next(first, None)
    ConstrainedLayoutEngine().execute(fig)
    while sum(map(make_room, axes, steps)):
        ConstrainedLayoutEngine().execute(fig)
    fig.set_layout_engine("none")  # or each file would work it out again
