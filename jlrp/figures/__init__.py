"""Figures at print size, in one style. Drawing reads tables and computes nothing."""

from jlrp.figures._canvas import band, figure, line, mark_d
from jlrp.figures._panels import K_LABEL, error_panel, metric_panel, score_panel, spread, tail_panel
from jlrp.figures._ratios import account_panel, relative_panel
from jlrp.figures._style import STYLES, shortened

__all__ = [
    "band",
    "error_panel",
    "figure",
    "line",
    "mark_d",
    "score_panel",
    "spread",
    "tail_panel",
]
