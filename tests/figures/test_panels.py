"""The panels of the built-in studies: what their intervals cover, and whether they can be read."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import colors
from matplotlib.figure import Figure
from scipy import stats

from jlrp import figures
from jlrp._statistics import quantile_interval
from jlrp.figures._canvas import give_panels_legends
from jlrp.figures._panels import relative_panel, required_k_panel

KS = 10 ** np.arange(1, 7)


@pytest.mark.parametrize("q", [0.5, 0.95])
@pytest.mark.parametrize("n", [1, 4, 5, 24, 58, 59, 400])
def test_a_quantile_has_the_shortest_interval_that_misses_5_percent_on_each_side(n, q):
    low, high = quantile_interval(np.arange(n, 0, -1.0), q, 0.9)  # each draw is its own rank

    def chance_below(rank):
        """That the draw of this rank lies below the quantile."""
        return 1.0 if rank < 1 else 0.0 if rank > n else stats.beta.cdf(q, rank, n + 1 - rank)

    assert 1 - chance_below(low) <= 0.05 < 1 - chance_below(max(low, 0) + 1)
    assert chance_below(high) <= 0.05 < chance_below(min(high, n + 1) - 1)


def required_k(trials, seed):
    """Errors of |N(0, 1)|/√k, with the true k as a formula and one that lies above the panel."""
    errors = abs(np.random.default_rng(seed).standard_normal((trials, 1))) / np.sqrt(KS)
    measured = pd.DataFrame(errors, columns=KS).rename_axis(index="trial", columns="k")
    true = pd.DataFrame({"k": KS, "curve": "predicted", "value": stats.norm.isf(0.025) / KS**0.5})
    far = true.assign(curve="lipschitz", value=10 * true["value"])
    ax = Figure().subplots()
    table = measured.stack().reset_index(name="value")
    required_k_panel(ax, table, pd.concat([true, far]), eps=0.05, delta=0.05)
    return ax


@pytest.mark.parametrize("trials", [24, 100])
def test_the_band_of_the_measured_k_holds_the_true_k(trials):
    def covers(ax):
        if len(ax.texts) == 2:  # the true k lies outside the panel too
            return False
        x, ratio = ax.lines[1].get_xydata()[20]
        corners = ax.collections[0].get_paths()[0].vertices
        ends = corners[corners[:, 0] == x, 1]
        return ends.min() <= ratio <= ends.max()

    panels = [required_k(trials, seed) for seed in range(60)]
    assert sum(map(covers, panels)) >= stats.binom.ppf(0.001, 60, 0.9)
    labels = panels[0].get_legend_handles_labels()[1]
    assert any("open above" in label for label in labels) == (trials < 59)


def test_a_formula_outside_the_panel_has_a_note_and_no_legend_entry():
    ax = required_k(400, 0)
    (note,) = ax.texts
    assert note.get_text().startswith("proved: Lipschitz, ") and note.get_text().endswith("× ↑")
    assert not any("Lipschitz" in label for label in ax.get_legend_handles_labels()[1])


@pytest.mark.parametrize(("trials", "bars"), [(4, []), (5, [[1 / 3, 5 / 3]])])
def test_a_median_has_a_bar_only_if_its_draws_can_give_one(trials, bars):
    table = pd.DataFrame({"family": "gaussian", "k": 8, "value": np.arange(trials) + 1.0})
    ax = Figure().subplots()
    relative_panel(ax, table, "gaussian")
    np.testing.assert_allclose([bar[:, 1] for bar in ax.collections[0].get_segments()], bars)
    assert ("90% interval of a median" in ax.get_legend_handles_labels()[1]) == bool(bars)


def test_long_entries_of_a_panel_stay_readable_on_a_dark_slide(tmp_path):
    with figures.figure(tmp_path / "f", 2, style="beamer_moml_dark_bg") as axes:
        for ax in axes:
            label = "measured median, SRHT, two rounds (no bound shown)"
            figures.line(ax, [1, 2], [1, 2], "pca", label=label)
        give_panels_legends(axes)
    ax, fig = axes[0], axes[0].figure
    legend = ax.get_legend()
    assert ax.get_position().width > 0.3
    assert legend.get_window_extent().x0 >= 0
    on_and_under = [
        (ax.xaxis.label.get_color(), fig.get_facecolor()),
        (ax.lines[0].get_color(), ax.get_facecolor()),
        (legend.get_texts()[0].get_color(), legend.get_frame().get_facecolor()),
    ]
    for ink, paper in on_and_under:
        assert abs(np.mean(colors.to_rgb(ink)) - np.mean(colors.to_rgb(paper))) > 0.5
