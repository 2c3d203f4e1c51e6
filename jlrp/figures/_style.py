"""One look for each thing, in every figure.

Families take Paul Tol's colours, and the rest Okabe and Ito's. No set of so many colours suits
every reader, so each family has a marker of its own too. Markers are measurements. Among the
lines without them, dashes are proved bounds, dots are predictions, and dash-dots guarantee nothing.
"""

import inspect
import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib import colors, font_manager
from matplotlib.axes import Axes
from tueplots import axes, bundles, fontsizes

from jlrp._core import checks
from jlrp._core.terminal import shortened
from jlrp._core.types import Style
from jlrp.projections._families import FAMILIES

# Inches.
COLUMN = 3.25
PAGE = 6.75


class Look(NamedTuple):
    label: str
    color: str
    linestyle: Any = "-"
    marker: str = ""
    markerfacecolor: str | None = None
    markersize: float | None = None


_ORANGE = "#E69F00"
_SKY = "#56B4E9"
_GREEN = "#009E73"
_BLUE = "#0072B2"
_RED = "#D55E00"
_PINK = "#CC79A7"
_GREY = "#777777"
_SHORT = (0, (2.5, 1.5))
_LONG = (0, (8, 2))

LOOKS = {
    "gaussian": Look("Gaussian", "#332288", marker="o"),
    "rademacher": Look("Rademacher", "#88CCEE", marker="s"),
    "achlioptas": Look("Achlioptas", "#44AA99", marker="^"),
    "uniform": Look("uniform", "#999933", marker="v"),
    "orthogonal": Look("orthogonal", "#117733", marker="D"),
    "very_sparse": Look("very sparse", "#CC6677", marker="X"),
    "sparse_jl": Look("sparse JL", "#AA4499", marker="P"),
    "countsketch": Look("CountSketch", "#0077BB", marker="<"),
    "srht": Look("SRHT", "#DDCC77", marker=">"),
    "srht2": Look("SRHT, two rounds", "#EE7733", marker="p"),
    "fjlt": Look("FJLT", "#661100", marker="*"),
    "pca": Look("PCA", "black", marker="d"),
    "coordinates": Look("random coordinates", _GREY, marker="x"),
    "largest": Look("largest coordinates", "#444444", marker="+"),
    "low_rank": Look("low rank", "#CC3311", marker="h"),
    "identity": Look("no projection", _GREY, _LONG),
    "full": Look("full network", _GREY, _LONG),
    "least_squares": Look("least squares", _GREEN, marker="s"),
    "trained": Look("trained behind $S$", _ORANGE, marker="^"),
    "radial": Look("radial-basis", _PINK, marker="h"),
    "measured": Look("measured", "#332288", marker="o"),
    "exact": Look("exact law", "#332288"),
    "optimum": Look("optimum: orthogonal, rescaled", "black", "--"),
    "best": Look("proved: best", "black", "--"),
    "second_order": Look("proved: second order", _SKY, _SHORT),
    "lipschitz": Look("proved: Lipschitz", _BLUE, _LONG),
    "chernoff": Look("proved: Chernoff", _BLUE, "--"),
    "correlated": Look("proved: Chernoff at this $r$ (Gaussian)", _SKY, _SHORT),
    "cubic": Look("proved: cubic (the paper's Lemma 1)", _ORANGE, _SHORT),
    "chebyshev": Look("proved: Chebyshev", _PINK, _LONG),
    "predicted": Look("predicted (Gaussian)", _GREEN, ":"),
    "paper": Look("paper's Theorem 1 (not a guarantee)", _RED, "-."),
    "sklearn": Look("scikit-learn", _RED, "-."),
}

FAMILY_LOOKS = (*FAMILIES, "pca", "coordinates", "largest", "low_rank", "identity")

# A user's series has a larger, hollow marker, which no built-in one has. So it is told apart in
# grey too, by the shape. The two lists have no common factor, so pairs repeat late.
_OWN_COLOURS = ("#B2182B", "#2166AC", "#1B7837", "#B35806", "#762A83", "#01665E", "#4D4D4D")
_OWN_MARKERS = "os^DvP<X>*hp"
_NEAREST = 0.22  # two colours that are nearer than this in RGB look alike as thin lines


def plain(text: str) -> str:
    """A user's text as a label, which is never mathematics."""
    return shortened(text).replace("$", r"\$")


def in_legend(label: str) -> str:
    """Matplotlib hides a label that starts with an underscore. One name asks for just that."""
    return " " + label if label.startswith("_") and label != "_nolegend_" else label


def _are_alike(first: str, second: str) -> bool:
    return math.dist(colors.to_rgb(first), colors.to_rgb(second)) < _NEAREST


def spare_colours(taken: Collection[str], count: int) -> list[str]:
    """Colours for a user's series, unlike those that are taken for as long as that can be."""
    if count <= len(_OWN_COLOURS):
        clashes = {
            spare: any(_are_alike(spare, other) for other in taken) for spare in _OWN_COLOURS
        }
        return sorted(_OWN_COLOURS, key=lambda spare: clashes[spare])[:count]
    ramp = matplotlib.colormaps["viridis"](np.linspace(0, 0.9, count))
    return [colors.to_hex(colour) for colour in ramp]


def hollow_look(label: str, colour: str, number: int) -> Look:
    return Look(label, colour, "-", _OWN_MARKERS[number % len(_OWN_MARKERS)], "white", 4.5)


def own_look(ax: Axes, name: str) -> Look:
    """The look of a user's series: the next spare one of its figure."""
    spare: dict[str, int] = vars(ax.figure).setdefault("_jlrp_looks", {})
    at = spare.setdefault(name, len(spare))
    return hollow_look(plain(name), _OWN_COLOURS[at % len(_OWN_COLOURS)], at)


def look(ax: Axes, name: str) -> Look:
    return LOOKS[name] if name in LOOKS else own_look(ax, name)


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


def _fonts_at_hand(settings: dict[str, Any]) -> dict[str, Any]:
    """Changes to a bundle, so that it asks only for fonts that are installed."""
    family = settings.get("font.family", "serif")
    installed = {font.name for font in font_manager.fontManager.ttflist}
    wanted = np.ravel(settings.get(f"font.{family}", [])).tolist()
    chosen = [font for font in wanted if font in installed]
    shipped = ["STIXGeneral", "DejaVu Sans"] if family == "serif" else ["DejaVu Sans"]
    changes: dict[str, Any] = {"font.family": [*chosen, *shipped]}
    if not chosen and settings.get("mathtext.fontset") == "custom":
        # The slides' mathematics and light weights belong to the font that is missing.
        weights = "font.weight", "axes.labelweight", "axes.titleweight"
        changes |= {"mathtext.fontset": "dejavusans", **dict.fromkeys(weights, "normal")}
    return changes


def _on_dark_slides(settings: dict[str, Any]) -> dict[str, Any]:
    """A dark bundle's colour goes to the page. Our lines need white panels and legends."""
    if "axes.facecolor" not in settings or not _are_alike(settings.get("text.color", "k"), "white"):
        return {}
    return {
        "figure.facecolor": settings["axes.facecolor"],
        "axes.facecolor": "white",
        "grid.color": "0.6",
        "legend.frameon": True,
        "legend.framealpha": 1,
        "legend.labelcolor": "black",
    }


def _bundle(name: str, columns: int) -> dict[str, Any]:
    """A tueplots bundle without LaTeX, and with fonts that matplotlib ships to fall back on."""
    known = {
        name: make
        for name, make in vars(bundles).items()
        if inspect.isfunction(make) and not name.startswith("_")
    }
    checks.choice("style", name, known)
    wanted = {"usetex": False, "column": "half" if columns == 1 else "full"}
    takes = inspect.signature(known[name]).parameters
    settings = known[name](**{option: value for option, value in wanted.items() if option in takes})
    changes = _fonts_at_hand(settings) | _on_dark_slides(settings)
    return settings | changes | {"text.usetex": False, "savefig.bbox": None}


def rc_params(style: Style, columns: int) -> dict[Any, Any]:
    """Our own settings, overlaid with a style's. The first entry of figure.figsize is the width."""
    ours = RC | {"figure.figsize": (COLUMN if columns == 1 else PAGE, 1)}
    if style is None:
        return ours
    if not isinstance(style, Mapping):
        return ours | _bundle(style, columns)
    if unknown := [name for name in style if name not in matplotlib.rcParams]:
        raise ValueError(
            "style must be the name of a tueplots bundle or a dict of rcParams; "
            f"{unknown[0]!r} is no rcParam"
        )
    return ours | dict(style)
