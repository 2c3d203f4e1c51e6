"""Figures at print size, in one style. Drawing reads tables and computes nothing."""

from jlrp.figures._canvas import figure, save
from jlrp.figures._marks import band, line, mark_d
from jlrp.figures._panels import error_panel, score_panel, spread, tail_panel
from jlrp.figures._plot import plot

__all__ = [
    "band",
    "error_panel",
    "figure",
    "line",
    "mark_d",
    "plot",
    "save",
    "score_panel",
    "spread",
    "tail_panel",
]
