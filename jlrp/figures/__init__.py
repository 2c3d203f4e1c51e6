"""Figures at print size, in one style, and tables. They read a run's table."""

from jlrp.figures._canvas import figure, save
from jlrp.figures._marks import band, line, mark_d
from jlrp.figures._panels import error_panel, score_panel, spread, tail_panel
from jlrp.figures._plot import plot
from jlrp.figures._table import table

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
    "table",
    "tail_panel",
]
