"""One look for each thing, in every figure.

Families take Paul Tol's muted colours, and the rest Okabe and Ito's; both sets are safe for
colour-blind readers. Markers are measurements, dashes are proved bounds, dots are predictions,
and dash-dots guarantee nothing.
"""

from typing import Any, NamedTuple

from matplotlib.axes import Axes
from tueplots import axes, fontsizes

COLUMN, PAGE = 3.25, 6.75  # inches


class Style(NamedTuple):
    label: str
    color: str
    linestyle: Any = "-"
    marker: str = ""


_ORANGE, _SKY, _GREEN, _BLUE = "#E69F00", "#56B4E9", "#009E73", "#0072B2"
_RED, _PINK, _GREY = "#D55E00", "#CC79A7", "#777777"
_SHORT, _LONG = (0, (2.5, 1.5)), (0, (8, 2))

STYLES = {
    "gaussian": Style("Gaussian", "#332288", marker="o"),
    "rademacher": Style("Rademacher", "#88CCEE", marker="s"),
    "achlioptas": Style("Achlioptas", "#44AA99", marker="^"),
    "uniform": Style("uniform", "#999933", marker="v"),
    "orthogonal": Style("orthogonal", "#117733", marker="D"),
    "very_sparse": Style("very sparse", "#CC6677", marker="X"),
    "sparse_jl": Style("sparse JL", "#AA4499", marker="P"),
    "countsketch": Style("CountSketch", "#882255", marker="<"),
    "srht": Style("SRHT", "#DDCC77", marker=">"),
    "srht2": Style("SRHT, two rounds", "#EE7733", marker="p"),
    "fjlt": Style("FJLT", "#661100", marker="*"),
    "pca": Style("PCA", "black", marker="d"),
    "full": Style("full network", _GREY, _LONG),
    "least_squares": Style("least squares", _GREEN, marker="s"),
    "trained": Style("trained behind $S$", _ORANGE, marker="^"),
    "radial": Style("radial-basis", _PINK, marker="h"),
    "measured": Style("measured", "#332288", marker="o"),
    "exact": Style("exact law", "#332288"),
    "optimum": Style("optimum: orthogonal, rescaled", "black", "--"),
    "best": Style("proved: best", "black", "--"),
    "second_order": Style("proved: second order", _SKY, _SHORT),
    "lipschitz": Style("proved: Lipschitz", _BLUE, _LONG),
    "chernoff": Style("proved: Chernoff", _BLUE, "--"),
    "correlated": Style("proved: Chernoff at this $r$ (Gaussian)", _SKY, _SHORT),
    "cubic": Style("proved: cubic (the paper's Lemma 1)", _ORANGE, _SHORT),
    "chebyshev": Style("proved: Chebyshev", _PINK, _LONG),
    "predicted": Style("predicted (Gaussian)", _GREEN, ":"),
    "paper": Style("paper's Theorem 1 (not a guarantee)", _RED, "-."),
    "sklearn": Style("scikit-learn", _RED, "-."),
}

_SPARE_COLOURS, _SPARE_MARKERS = (_RED, _BLUE, _GREEN, _ORANGE, _PINK, _SKY, "black"), "ph8dH"


def shortened(text: str, most: int = 40) -> str:
    text = "".join(c if c.isprintable() else " " for c in text)
    return text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-most // 2 :]}"


def plain(text: str) -> str:
    """A user's text as a label: never mathematics, and not hidden by a leading underscore."""
    return " " * text.startswith("_") + shortened(text).replace("$", r"\$")


def look(ax: Axes, name: str) -> Style:
    """The style of a name. An unknown one gets the next spare look of its figure."""
    if name in STYLES:
        return STYLES[name]
    spare: dict[str, int] = vars(ax.figure).setdefault("_jlrp_looks", {})
    at = spare.setdefault(name, len(spare))
    colour, marker = (
        _SPARE_COLOURS[at % len(_SPARE_COLOURS)],
        _SPARE_MARKERS[at % len(_SPARE_MARKERS)],
    )
    return Style(plain(name), colour, marker=marker)


RC: dict[Any, Any] = {
    **fontsizes.icml2024(),
    **axes.lines(),
    # Matplotlib ships these TrueType fonts, and type 42 embeds them as such.
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "mathtext.fontset": "stix",
    "pdf.fonttype": 42,
    "font.size": 8,
    "axes.labelsize": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7.5,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "lines.linewidth": 1.1,
    "lines.markersize": 3,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "0.92",
    "legend.frameon": False,
    "legend.handlelength": 2.6,
    "legend.columnspacing": 1.2,
    "legend.labelspacing": 0.3,
    "savefig.dpi": 300,
}
