"""Making a figure in a style, and saving it in that style."""

import contextlib
import io
import logging
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.legend import Legend
from matplotlib.text import Text

from jlrp._core import files
from jlrp._core.types import Style
from jlrp.figures import _layout
from jlrp.figures._style import rc_params
from jlrp.figures._ticks import turn_crowded_names

_SCREEN_DPI = 150


@contextlib.contextmanager
def _styled(params: dict[Any, Any]) -> Iterator[None]:
    """With these rcParams, and without the font library's remarks on the fonts that it embeds."""
    logger = logging.getLogger("fontTools")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with matplotlib.rc_context(params), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # `save` warns of them, once
            yield
    finally:
        logger.setLevel(level)


def _warn_again(caught: list[warnings.WarningMessage]) -> None:
    """With one warning in place of matplotlib's for each glyph that it lacks."""
    letters: dict[str, None] = {}
    for warning in caught:
        if missing := re.match(r"Glyph (\d+) .* font\(s\) (.*)\.", str(warning.message)):
            letters[chr(int(missing[1]))] = None
            font = missing[2]
        else:
            warnings.warn(warning.message, stacklevel=3)
    if letters:
        warnings.warn(
            f"the font {font} lacks {''.join(letters)[:12]!r}, so the figure shows boxes; give "
            "other labels, or a style with a font that has them, such as "
            "{'font.family': ['serif', 'Noto Serif CJK SC']}",
            stacklevel=3,
        )


def _title_size() -> float:
    return FontProperties(size=matplotlib.rcParams["axes.titlesize"]).get_size()


class PaperFigure(Figure):
    """A figure that remembers its style, and which parts of its layout are still jlrp's own."""

    def __init__(self, params: dict[Any, Any], rows: int) -> None:
        size = params["figure.figsize"][0], rows * _layout.PANEL_HEIGHT
        super().__init__(figsize=size, layout="constrained")
        FigureCanvasAgg(self)
        self._params = params
        self._rows = rows
        self._own_height = self.get_figheight()
        self._own_legend: Legend | None = None
        self._legend_words: list[str] = []
        self._has_panel_legends = False  # in place of one for the whole figure
        self._styled_texts: set[Text] | None = None  # None until it is first arranged

    def _restyle(self) -> None:
        """Text that a user added later has matplotlib's usual font, unless they chose another."""
        if self._styled_texts is None:
            return
        usual = FontProperties()
        usual_title = _title_size()
        with _styled(self._params):
            font = FontProperties()
            for text in set(self.findobj(Text)) - self._styled_texts:
                if text.get_fontfamily() == usual.get_family():
                    text.set(family=font.get_family(), math_fontfamily=font.get_math_fontfamily())
                if text.get_fontsize() in (usual.get_size(), usual_title):
                    text.set_fontsize(font.get_size())
            for title in (*self.texts, *(ax.title for ax in self.axes)):
                if title.get_fontsize() == usual_title:
                    title.set_fontsize(_title_size())

    def _renew_legend(self) -> None:
        """Lines may have been added or restyled. A legend that the user took over is theirs."""
        if self._has_panel_legends:
            return
        if self._own_legend is not None:
            if self._own_legend not in self.legends or self._legend_words != self._words():
                return
            self._own_legend.remove()
            if self.legends or any(ax.get_legend() for ax in self.axes):
                return
        self._own_legend = _layout.add_legend(self, _layout.legend_entries(self.axes))
        self._legend_words = self._words()

    def _words(self) -> list[str]:
        texts = self._own_legend.get_texts() if self._own_legend else []
        return [text.get_text() for text in texts]

    def _place(self) -> None:
        if self.get_figheight() == self._own_height:
            self.set_figheight(_layout.natural_height(self, self._rows, self._has_panel_legends))
            self._own_height = self.get_figheight()
        _layout.place_panels(self)

    def arrange(self) -> None:
        self._restyle()
        with _styled(self._params):
            self._renew_legend()
            for ax in self.axes:
                turn_crowded_names(ax.xaxis)
            self._place()
            if _layout.fit_words(self):
                self._place()
            self._styled_texts = set(self.findobj(Text))

    def _repr_png_(self) -> bytes:
        """How a notebook shows it."""
        self.arrange()
        with _styled(self._params), io.BytesIO() as file:
            self.savefig(file, format="png", dpi=_SCREEN_DPI)
            return file.getvalue()


def give_panels_legends(axes: list[Axes]) -> None:
    """For the finished panels of a `figure` that have little in common."""
    fig = axes[0].figure
    assert isinstance(fig, PaperFigure)
    fig._has_panel_legends = True
    for ax in axes:
        _layout.add_panel_legend(ax, 0.95 * fig.get_figwidth() * fig._rows / len(axes))


def save(fig: Figure, stem: files.PathLike) -> None:
    """Save a figure as a PDF and a PNG, in the style that it was drawn in.

    Use it after you have changed a figure from `plot` or `figure`. The legend, the ticks and the
    margins are worked out again, and text that you added gets the style's font. A size or a
    legend of your own stays, and so do your ticks unless their labels would collide. Any other
    matplotlib figure is saved as it is.

    Args:
        fig: The matplotlib figure.
        stem: The figure is saved as `stem`.pdf and `stem`.png.

    Raises:
        ValueError: If `fig` is not a figure.

    Examples:
        >>> import os, tempfile, jlrp, pandas as pd
        >>> table = pd.DataFrame(dict(family="srht", k=[2, 4], metric="e", value=[0.9, 0.5]))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fig = jlrp.figures.plot(table, f"{folder}/first")
        ...     _ = fig.axes[0].set_ylim(0, 1)
        ...     save(fig, f"{folder}/second")
        ...     sorted(os.listdir(folder))
        ['first.pdf', 'first.png', 'second.pdf', 'second.png']
    """
    if not isinstance(fig, Figure):
        raise ValueError(f"fig must be a matplotlib figure, got {type(fig).__name__}")
    params = {"pdf.fonttype": 42}  # venues refuse matplotlib's usual Type 3 fonts
    if isinstance(fig, PaperFigure):
        fig.arrange()
        params = fig._params
    Path(stem).parent.mkdir(parents=True, exist_ok=True)
    with _styled(params), warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Glyph .* missing")
        for kind in ("pdf", "png"):
            with files.atomic(Path(f"{stem}.{kind}")) as file:
                fig.savefig(file, format=kind)
    _warn_again(caught)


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
        The matplotlib axes, row by row. The figure is `ax.figure`, which a notebook can show.

    Raises:
        ValueError: If the style is unknown.

    Examples:
        >>> import tempfile, jlrp
        >>> with tempfile.TemporaryDirectory() as folder, figure(f"{folder}/mine") as (ax,):
        ...     jlrp.figures.line(ax, [16, 64], [0.5, 0.25], "gaussian")
    """
    params = rc_params(style, columns)
    with _styled(params):
        fig = PaperFigure(params, rows)
        if title:
            fig.suptitle(title, parse_math=False, fontsize=_title_size())
        yield list(fig.subplots(rows, columns, squeeze=False).ravel())
    save(fig, stem)
