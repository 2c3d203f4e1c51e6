"""As many tick labels as an axis has room for, and no more."""

import functools
import itertools
from collections.abc import Iterator

from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axis import Axis, XAxis
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.text import Text
from matplotlib.transforms import Bbox

# The least space between two labels, in units of their font's size.
_GAP_ACROSS = 0.6
_GAP_DOWN = 0.15
# Ratios of the ends of a log axis.
_NEARLY_LINEAR = 2.5
_ONE_DECADE = 12
_FEW_DECADES = 1000
_LADDERS = (1, 1.5, 2, 3, 4, 6, 8), (1, 2, 5), (1, 3), (1,)  # the ticks in each decade
_IN_FULL = 1e-4, 1e6  # numbers in this range need no power of ten


@functools.cache
def _renderer(dpi: float) -> RendererAgg:
    return RendererAgg(1, 1, dpi)


def extent(artist: Artist) -> Bbox:
    """In pixels. Left to itself, a text would go by the resolution of the last file it was in."""
    assert artist.figure is not None
    return artist.get_window_extent(_renderer(artist.figure.dpi))


def _place(axis: Axis, label: Text) -> float:
    return label.get_position()[0 if isinstance(axis, XAxis) else 1]


def shown_labels(axis: Axis) -> list[Text]:
    """In order along the axis. Matplotlib also keeps labels that lie beyond its ends."""
    low, high = sorted(axis.get_view_interval())
    labels = [
        label
        for label in axis.get_ticklabels(which="both")
        if label.get_text()
        and low - 1e-10 * abs(low) <= _place(axis, label) <= high + 1e-10 * abs(high)
    ]
    return sorted(labels, key=lambda label: _place(axis, label))


def collides(axis: Axis) -> bool:
    boxes = []
    for label in shown_labels(axis):
        is_across = isinstance(axis, XAxis) and label.get_rotation() != 90
        size = float(label.get_fontsize()) * axis.figure.dpi / 72
        gap = size * (_GAP_ACROSS if is_across else _GAP_DOWN)
        boxes.append(extent(label).padded(gap / 2))
    return any(first.overlaps(second) for first, second in itertools.pairwise(boxes))


def _log_locators(ratio: float) -> Iterator[ticker.Locator]:
    if ratio >= _FEW_DECADES:
        yield from (ticker.LogLocator(numticks=count) for count in range(9, 1, -1))
        return
    if ratio >= _NEARLY_LINEAR:
        ladders = _LADDERS if ratio <= _ONE_DECADE else _LADDERS[1:]
        yield from (ticker.LogLocator(subs=steps, numticks=99) for steps in ladders)
    yield from (ticker.MaxNLocator(count, steps=[1, 2, 5, 10]) for count in range(6, 0, -1))


def _label_log_axis(axis: Axis, low: float, high: float) -> None:
    """Matplotlib's own labels skip most ticks of a log axis, and crowd its minor ones."""
    if axis.isDefault_minfmt:
        axis.set_minor_formatter(ticker.NullFormatter())
    if not axis.isDefault_majfmt:
        return
    is_short = high < _FEW_DECADES * low or not axis.isDefault_majloc
    if high < _NEARLY_LINEAR * low or (is_short and _IN_FULL[0] < low and high < _IN_FULL[1]):
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:,.12g}"))
    else:
        every_tick = (float("inf"), float("inf"))
        axis.set_major_formatter(ticker.LogFormatterSciNotation(minor_thresholds=every_tick))
    axis.isDefault_majfmt = True  # so that new limits get new labels


def turn_crowded_names(axis: Axis) -> bool:
    """Ticks that a user chose are stood upright before any of them is dropped."""
    if not isinstance(axis, XAxis) or axis.isDefault_majloc or not collides(axis):
        return False
    axis.set_tick_params(labelrotation=90)
    return True


def ever_fewer(axis: Axis) -> Iterator[None]:
    """Each step gives the axis fewer labels, or ones that take less room."""
    low, high = sorted(axis.get_view_interval())
    locator = axis.get_major_locator()
    if axis.get_scale() == "log":
        _label_log_axis(axis, low, high)

    if axis.isDefault_majloc and axis.get_scale() == "log":
        for fewer in _log_locators(high / low):
            axis.set_major_locator(fewer)
            axis.isDefault_majloc = True  # so that new limits get new ticks
            if sum(low <= place <= high for place in fewer()) >= 2:
                yield
    elif axis.isDefault_majloc and isinstance(locator, ticker.MaxNLocator):
        for count in ("auto", 6, 5, 4, 3, 2, 1):
            locator.set_params(nbins=count)
            yield
    else:
        yield
        if turn_crowded_names(axis):
            yield

    if isinstance(axis.get_major_formatter(), ticker.FixedFormatter):
        return  # its labels go by their order, so they would move to other ticks
    places = [place for place in axis.get_majorticklocs() if low <= place <= high]
    for step in range(2, len(places) + 1):
        axis.set_major_locator(ticker.FixedLocator(places[::step]))
        yield


def make_room(axis: Axis, steps: Iterator[None]) -> bool:
    """Take steps of `ever_fewer` until no labels collide, and say whether any was needed."""
    if not collides(axis):
        return False
    taken = False
    for _ in steps:
        taken = True
        if not collides(axis):
            break
    return taken
