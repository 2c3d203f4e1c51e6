"""Figures as a referee sees them: what is drawn, and whether it can be read."""

import inspect
import itertools
import logging
import pickle
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from helpers import finish, start
from matplotlib.figure import Figure
from tueplots import bundles

import jlrp
from jlrp import figures, runs

VENUES = [
    name for name, make in vars(bundles).items() if inspect.isfunction(make) and name[0] != "_"
]
RANGES = [
    [7],
    [100, 101],
    [1000, 2400],
    [1000, 11_000],
    [32, 4096],
    [10_000, 900_000],
    [10**6, 10**6 + 10],
    [2 * 10**6, 10**8],
    [1, 10**15],
]


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def unsaved(monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)


def table_of(value=lambda row: row.k, trials=1, **columns):
    columns = {"family": ["gaussian"], "k": [16, 64], "metric": ["e"], **columns}
    columns["trial"] = range(trials)
    table = pd.DataFrame(itertools.product(*columns.values()), columns=list(columns))
    return table.assign(value=[value(row) for row in table.itertuples()])


def codes_table(**columns):
    table = table_of(
        lambda row: row.k * row.bits / 1100, k=[8, 64, 128, 256], bits=[1, 2, 4], **columns
    )
    return table.assign(metric="recall", bytes=table["k"] * table["bits"] // 8 + 12)


def legend(fig):
    return [text.get_text() for text in fig.legends[0].get_texts()]


def tick_boxes(axis):
    low, high = sorted(axis.get_view_interval())
    ticks = [*axis.get_major_ticks(), *axis.get_minor_ticks()]
    labels = [tick.label1 for tick in ticks if low <= tick.get_loc() <= high]
    return [
        label.get_window_extent() for label in labels if label.get_visible() and label.get_text()
    ]


def assert_readable(fig, least=2):
    """No two of the labels, titles and legend overlap, and all are on the page."""
    fig.draw_without_rendering()
    boxes = [part.get_window_extent() for part in (*fig.legends, *fig.texts)]
    for ax in fig.axes:
        assert len(tick_boxes(ax.xaxis)) >= least
        boxes += tick_boxes(ax.xaxis) + tick_boxes(ax.yaxis)
        words = ax.title, ax.xaxis.label, ax.yaxis.label
        boxes += [text.get_window_extent() for text in words if text.get_text()]
    for first, second in itertools.combinations(boxes, 2):
        assert not first.overlaps(second)
    page = fig.bbox.padded(1)
    assert all(page.contains(*box.min) and page.contains(*box.max) for box in boxes)


def draw_ranges(ranges, columns, style):
    with figures.figure("f", columns, len(ranges) // columns, style=style) as axes:
        for ax, ks in zip(axes, ranges, strict=True):
            ax.set(xscale="log", yscale="log")
            figures.line(ax, ks, 1 / np.array(ks, float), "gaussian")
    return axes[0].figure


@pytest.mark.slow
@pytest.mark.parametrize("columns", [1, 2, 4])
def test_ticks_never_collide_at_any_range_or_width(unsaved, columns):
    assert_readable(draw_ranges(RANGES[-8:], columns, "icml2024"))
    assert_readable(draw_ranges(RANGES[:4], columns, None))


@pytest.mark.slow
@pytest.mark.parametrize(
    "venue",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name not in ("neurips2024", "aistats2025")))
        for name in VENUES
    ],
)
def test_ticks_never_collide_in_any_venue(unsaved, venue):
    assert_readable(draw_ranges(RANGES[3:7], 4, venue), least=1)
    assert_readable(figures.plot(table_of(k=[32, 4096], p=[1, 2, 3]), "f", style=venue))


def test_long_names_are_turned_or_broken_and_none_is_lost(unsaved):
    names = [f"a rather long name, number {number}" for number in range(6)]
    table = table_of(kind=names, regularisation_strength=[0.125], number_of_epochs=[300, 400])
    labels = {"e": r"a very long description of $a + b$ that was measured on the held-out rows"}
    fig = figures.plot(table, "f", x="kind", labels=labels, style="neurips2024")
    assert_readable(fig)
    assert [label.get_text() for label in fig.axes[0].get_xticklabels()] == names
    assert "$a + b$" in fig.axes[0].get_ylabel()
    assert fig.axes[0].get_ylabel().replace("\n", " ") == labels["e"]


@pytest.mark.slow
def test_ticks_that_the_user_chose_stay_and_keep_their_labels(unsaved):
    fig = figures.plot(table_of(k=[16, 4096]), "f")
    (ax,) = fig.axes
    ax.set_xticks([16, 256, 4096])
    figures.save(fig, "f")
    assert [label.get_text() for label in ax.get_xticklabels()] == ["16", "256", "4,096"]
    ax.set_xticks(range(16, 4096, 16), [f"at {k}" for k in range(16, 4096, 16)])
    figures.save(fig, "f")
    assert_readable(fig)
    assert all(text.get_text() == f"at {text.get_position()[0]}" for text in ax.get_xticklabels())


def test_bytes_and_bits_determine_k(unsaved):
    table = codes_table()
    fig = figures.plot(table, "f", x="bytes", lines="bits", reference={"recall": 0.77})
    (ax,) = fig.axes
    assert legend(fig) == ["bits = 1", "bits = 2", "bits = 4", "reference"]
    for line, (_, rows) in zip(ax.lines, table.groupby("bits"), strict=False):
        np.testing.assert_array_equal(line.get_xydata(), rows[["bytes", "value"]])
    assert list(ax.lines[-1].get_ydata()) == [0.77, 0.77]
    assert (ax.get_yscale(), ax.get_title()) == ("linear", "")


def test_a_column_that_is_not_determined_still_makes_panels(unsaved):
    def titles(table, **how):
        return [ax.get_title() for ax in figures.plot(table, "f", **how).axes]

    noisy = codes_table(noise=[0.0, 0.5])
    assert titles(noisy, x="bytes", lines="bits") == ["noise = 0", "noise = 0.5"]
    assert titles(codes_table(), x="bytes") == ["bits = 1", "bits = 2", "bits = 4"]
    assert titles(codes_table()) == ["bits = 1", "bits = 2", "bits = 4"]


def test_a_ragged_run_never_joins_two_settings_in_one_line(unsaved):
    def sweep(key, *, ks, trials, family, noise):
        return np.full((len(trials), len(ks)), noise)

    table = runs.run("r", sweep, ks=[2, 4, 8], trials=1, grid={"noise": [1, 2]}, figure=False)
    ragged = table[(table["k"] == 4) == (table["noise"] == 2)]
    fig = figures.plot(ragged, "f")
    assert [set(ax.lines[0].get_ydata()) for ax in fig.axes] == [{1}, {2}]


def test_each_family_and_value_is_a_line_of_its_own(unsaved):
    table = table_of(family=["srht2", "mine"], bits=[1, None], value=lambda row: len(row.family))
    (ax,) = figures.plot(table, "f", lines="bits").axes
    drawn = {line.get_label(): set(line.get_ydata()) for line in ax.lines}
    assert drawn == {
        "SRHT, two rounds, bits = 1": {5},
        "SRHT, two rounds, bits = None": {5},
        "mine, bits = 1": {4},
        "mine, bits = None": {4},
    }
    assert len({(line.get_color(), line.get_marker()) for line in ax.lines}) == 4


@pytest.mark.parametrize("x", ["family", "trial"])
def test_the_family_or_the_trial_can_be_the_axis(unsaved, x):
    fig = figures.plot(table_of(family=["srht", "mine"], trials=2), "f", x=x)
    assert [ax.get_title() for ax in fig.axes] == ["$k$ = 16", "$k$ = 64"]
    assert [{*line.get_ydata()} for line in fig.axes[1].lines] == [{64}, {64}]


def test_scales_go_by_metric_and_its_panels_share_one_axis(unsaved):
    def value(row):
        return row.p * (row.k / 4000 if row.metric == "recall" else 1 / row.k)

    table = table_of(value, k=[10, 1000], p=[1, 3], metric=["error", "recall"])
    fig = figures.plot(table, "f")
    assert [ax.get_yscale() for ax in fig.axes] == ["log", "log", "linear", "linear"]
    errors, also_errors, recalls, also_recalls = fig.axes
    assert errors.get_ylim()[0] < 0.001 < 0.3 < errors.get_ylim()[1]
    recalls.set_ylim(0, 1)
    assert also_recalls.get_ylim() == (0, 1) != also_errors.get_ylim() == errors.get_ylim()
    fig = figures.plot(table, "f", yscale={"error": "linear"}, reference={"recall": 5})
    assert {ax.get_yscale() for ax in fig.axes} == {"linear"}
    assert fig.axes[3].get_ylim()[1] >= 5 > fig.axes[0].get_ylim()[1]


def test_what_a_log_axis_cannot_show_is_said(unsaved):
    fig = figures.plot(table_of(lambda row: row.k - 16, k=[16, 32, 64]), "f", yscale="log")
    assert "1 of 3 values are not positive" in fig.get_suptitle()


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"lines": "bitz"}, "no column 'bitz'"),
        ({"lines": "k"}, "other than x"),
        ({"yscale": "logarithmic"}, "unknown yscale"),
        ({"yscale": {"recal": "log"}}, "'recal'; choose from recall"),
        ({"reference": {"recal": 1}}, "'recal'; choose from recall"),
        ({"reference": np.nan}, "reference of recall"),
        ({"reference": 0, "yscale": "log"}, "on a log axis"),
    ],
)
def test_a_wrong_choice_is_named_and_writes_nothing(how, message):
    with pytest.raises(ValueError, match=message):
        figures.plot(codes_table(), "f", **how)
    assert not list(Path().iterdir())


def test_a_column_of_measurements_is_not_taken_for_a_parameter():
    table = table_of(trials=60).assign(seconds=np.arange(120) / 7)
    with pytest.raises(ValueError, match="'seconds' would make a panel for each of its 120"):
        figures.plot(table, "f")


@pytest.mark.parametrize(
    ("trials", "label", "ends"),
    [
        (2, "range of 2 draws", [0, 1]),
        (19, "range of 19 draws", [0, 18]),
        (21, "5th to 95th percentile over draws", [1, 19]),
    ],
)
def test_a_band_is_what_its_label_says(unsaved, trials, label, ends):
    fig = figures.plot(table_of(lambda row: row.trial, trials=trials), "f")
    assert legend(fig) == ["Gaussian", label]
    heights = fig.axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert [heights.min(), heights.max()] == pytest.approx(ends)


def test_draws_that_are_not_finite_do_not_count(unsaved):
    table = table_of(
        lambda row: np.inf if row.k * row.trial > 500 else row.trial, trials=30, k=[16, 32, 64]
    )
    fig = figures.plot(table, "f")
    assert legend(fig)[-1] == "range of 16 to 30 draws"
    np.testing.assert_array_equal(fig.axes[0].lines[0].get_ydata(), [14.5, 7.5, np.nan])
    assert fig.axes[0].get_xlim()[1] > 64


def test_zeros_take_a_band_to_the_bottom_of_a_log_axis(unsaved):
    (ax,) = figures.plot(table_of(lambda row: row.trial, trials=5), "f", yscale="log").axes
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == (0, 4)
    assert 0.1 < ax.get_ylim()[0] < 2


def test_runs_that_were_joined_are_not_mixed_in_silence(unsaved):
    first = table_of(trials=2)
    with pytest.warns(UserWarning, match="same trial of a point twice"):
        figures.plot(pd.concat([first, first.assign(value=1)]), "f")
    later = pd.concat([first.assign(data="A"), table_of(trials=2, k=[128, 256], data=["B"])])
    with pytest.warns(UserWarning, match="several values of data"):
        figures.plot(later, "f")
    assert legend(figures.plot(later, "f", lines="data")) == ["data = A", "data = B"]
    other = pd.concat([first.assign(data="A"), first.assign(data="B", family="srht")])
    assert [ax.get_title() for ax in figures.plot(other, "f").axes] == ["data = A", "data = B"]


def test_an_axis_that_hides_two_parameters_is_doubted(unsaved):
    def sweep(key, *, ks, trials, family, bits):
        return np.ones((len(trials), len(ks)))

    table = runs.run("r", sweep, ks=[3, 5], trials=2, grid={"bits": [1, None]}, figure=False)
    table["bytes"] = table["k"] * table["bits"].where(table["bits"].notna(), 32)
    with pytest.warns(UserWarning, match="several values of k and bits"):
        figures.plot(table, "f", x="bytes")
    fig = figures.plot(table, "f", x="bytes", lines="bits", labels={"bits = None": "float32"})
    assert sorted(legend(fig)) == ["bits = 1", "float32"]
    assert sorted(x for line in fig.axes[0].lines for x in line.get_xdata()) == [3, 5, 96, 160]
    with pytest.raises(ValueError, match="seconds differs from trial to trial"):
        figures.plot(table.assign(seconds=np.arange(len(table))), "f", x="seconds")


def test_a_label_may_start_with_an_underscore(unsaved):
    table = table_of(family=["_mine", "srht"])
    fig = figures.plot(table, "f", labels={"srht": "_a", "reference": "_b"}, reference=1)
    assert sorted(legend(fig)) == ["_a", "_b", "_mine"]
    with figures.figure("f") as (ax,):
        figures.line(ax, [1, 2], [1, 2], "gaussian", label="_c")
        figures.line(ax, [1, 2], [1, 2], "gaussian", label="_nolegend_")
        figures.band(ax, [1, 2], [1, 2], [2, 3], "gaussian", "_d")
    assert legend(ax.figure) == ["_c", "_d"]


def lab(colour):
    """CIELAB, in which a distance of 2.3 is just noticeable."""
    rgb = np.array(matplotlib.colors.to_rgb(colour))
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    to_xyz = np.array([[0.412, 0.358, 0.180], [0.213, 0.715, 0.072], [0.019, 0.119, 0.950]])
    xyz = to_xyz @ linear / to_xyz.sum(axis=1)
    x, y, z = np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116)
    return np.array([116 * y - 16, 500 * (x - y), 200 * (y - z)])


@pytest.mark.parametrize(
    "families", [[*jlrp.FAMILIES, "pca", "low_rank"], ["orthogonal", "countsketch", *"abc"]]
)
def test_series_differ_in_colour_and_in_marker(unsaved, families):
    (ax,) = figures.plot(table_of(family=families), "f").axes
    assert len(ax.lines) == len(families)
    for first, second in itertools.combinations(ax.lines, 2):
        distance = np.linalg.norm(lab(first.get_color()) - lab(second.get_color()))
        assert distance > 20, (first, second)
        marks = [(line.get_marker(), line.get_markerfacecolor()) for line in (first, second)]
        assert marks[0] != marks[1]


@pytest.mark.slow
def test_saving_again_changes_nothing():
    fig = figures.plot(table_of(k=[32, 4096], kind=["first", "second", "third"]), "first")
    figures.save(fig, "again")
    again, first = (matplotlib.image.imread(f"{stem}.png") for stem in ("again", "first"))
    assert again.shape == first.shape
    assert np.mean(np.abs(again - first) > 0.5) < 0.001


@pytest.mark.slow
def test_saving_again_keeps_the_style_and_the_changes():
    before = dict(matplotlib.rcParams)
    fig = figures.plot(codes_table(), "first", x="bytes", lines="bits", style="neurips2024")

    (ax,) = fig.axes
    ax.set(ylim=(0, 1), xlim=(1, 10**6), title="a title")
    note = ax.text(20, 0.5, "a note")
    ax.axvline(50, label="a budget")
    figures.save(pickle.loads(pickle.dumps(fig)), "copy")
    figures.save(fig, "changed")
    assert ax.get_ylim() == (0, 1)
    assert legend(fig)[-1] == "a budget"
    assert note.get_fontfamily() == ax.xaxis.label.get_fontfamily()
    assert max(note.get_fontsize(), ax.title.get_fontsize()) <= 9
    assert matplotlib.image.imread("changed.png").shape[1] == 5.5 * 300
    assert b"/Type3" not in Path("changed.pdf").read_bytes()
    assert_readable(fig)
    assert dict(matplotlib.rcParams) == before


def test_a_size_or_a_legend_of_the_users_own_stays(unsaved):
    fig = figures.plot(table_of(k=[32, 4096]), "f")
    fig.set_size_inches(1.4, 1.5)
    fig.legends[0].get_texts()[0].set_text("mine")
    figures.save(fig, "f")
    assert legend(fig) == ["mine"]
    fig.legends[0].remove()
    figures.save(fig, "f")
    assert (*fig.get_size_inches(), fig.legends) == (1.4, 1.5, [])
    assert_readable(fig)


def test_any_figure_can_be_saved_and_ours_shows_in_a_notebook():
    other = Figure()
    other.subplots().set_title("mine")
    figures.save(other, "new/other")
    assert b"/Type3" not in Path("new/other.pdf").read_bytes()
    with pytest.raises(ValueError, match="must be a matplotlib figure, got Axes"):
        figures.save(other.axes[0], "f")
    assert figures.plot(table_of(), "f")._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize("venue", [None, "neurips2024"])
def test_the_font_library_says_nothing(venue, caplog, capsys):
    with caplog.at_level(logging.INFO):
        figures.plot(table_of(k=[10, 10**6]), "f", style=venue)
    assert (caplog.messages, capsys.readouterr().err) == ([], "")
    assert logging.getLogger("fontTools").level == logging.NOTSET


@pytest.mark.slow
def test_no_venue_asks_for_a_font_that_is_missing():
    """In a new process, since matplotlib complains of each font only once."""
    script = f"""
import jlrp, pandas as pd
table = pd.DataFrame(dict(family="srht", k=[10, 10**6], metric="e", value=[0.9, 0.5]))
for venue in {VENUES}:
    jlrp.figures.plot(table, "f", style=venue)
"""
    assert finish(start("-c", script)) == ""


def test_a_learning_curve_is_drawn_against_a_column_made_from_its_index(tmp_path):
    table = pd.DataFrame(
        {"family": "srht", "k": 8, "trial": 0, "metric": "loss", "index": range(9)}
    )
    table = table.assign(value=1 / (1 + table["index"]), step=20 * (table["index"] + 1))
    (line,) = jlrp.figures.plot(table, tmp_path / "curve", x="step").axes[0].lines
    np.testing.assert_allclose(line.get_xydata(), table[["step", "value"]])


def test_rows_that_cannot_be_drawn_are_remarked_on(tmp_path):
    families = ["srht", "srht", "srht", None]
    table = pd.DataFrame({"family": families, "k": [0, 2, 4, 4], "metric": "e", "value": 1.0})
    title = jlrp.figures.plot(table, tmp_path / "odd").get_suptitle()
    assert "1 of 4 values have no family" in title
    assert "1 of 4 values have a k that is not positive" in title


def test_runs_that_only_a_number_tells_apart_are_not_joined_in_silence(tmp_path):
    table = pd.DataFrame({"family": "srht", "k": [2, 4, 8, 16], "metric": "e", "value": 1.0})
    with pytest.warns(UserWarning, match="several values of noise"):
        jlrp.figures.plot(table.assign(noise=[0.1, 0.1, 1, 1]), tmp_path / "joined")


def test_letters_that_the_font_lacks_get_a_warning(tmp_path):
    table = pd.DataFrame({"family": "随机", "k": [2, 4], "metric": "e", "value": 1.0})
    with pytest.warns(UserWarning, match="the font .* lacks '随机'"):
        jlrp.figures.plot(table, tmp_path / "boxes")
