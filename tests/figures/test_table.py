"""`figures.table`, and the figures of studies that train."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jlrp import figures

NOISE = np.array([-1, 0, 1, 0.5, -0.5])
SPECIAL = "[*a] & b% $c$ #d _e {f} ~g ^h \\i <j> |k| \"l\" 'm' `n` --o é"


def rows(family, k, values, **more):
    columns = {"family": family, "k": k, "trial": range(len(values)), "metric": "accuracy"}
    return pd.DataFrame(columns | more | {"value": values})


def study():
    """At k = 8 the lead is small and steady, so only a paired test sees it."""
    table = pd.concat(
        [
            rows("gaussian", 8, 0.80 + 0.02 * NOISE),
            rows("gaussian", 1024, 0.900 + 0.001 * NOISE),
            rows("identity", 2000, 0.95 + 0.01 * NOISE),
            rows("srht", 8, 0.81 + 0.021 * NOISE),
            rows("srht", 1024, 0.901 - 0.001 * NOISE),
        ]
    )
    table.attrs["families"] = ["srht", "gaussian", "identity"]
    return table


def test_the_entries_the_digits_and_the_bold(tmp_path):
    text = figures.table(study(), tmp_path / "t", best="max", scale=100)
    assert text == (tmp_path / "t.md").read_text()
    assert stats.t.ppf(0.975, 4) * stats.sem(2 * NOISE) == pytest.approx(1.96, abs=0.005)
    assert text.splitlines()[:5] == [
        "| accuracy | $k$ = 8 | $k$ = 1,024 |",
        "|:---|---:|---:|",
        "| SRHT | **81.0 ± 2.1** | **90.10 ± 0.10** |",
        "| Gaussian | 80.0 ± 2.0 | **90.00 ± 0.10** |",
        "| no projection | 95.0 ± 1.0 | 95.0 ± 1.0 |",
    ]
    assert "over 5 trials, times 100" in text
    assert "**" not in figures.table(study(), tmp_path / "t")
    assert "| Gaussian | **0.800" in figures.table(study(), tmp_path / "t", best="min")


def test_lost_values_tiny_values_and_a_grid(tmp_path):
    table = pd.concat(
        [
            rows("a", 8, [5.2e-9, np.nan, 6.2e-9], noise=0.5),
            rows("b", 8, [1.6e-9], noise=0.5),
            rows("a", 8, [np.inf], noise=None),
            rows("b", 8, [-2.0, -2.0], noise=None),
        ]
    )
    table.attrs["measured_once"] = ["b"]
    lines = figures.table(table, tmp_path / "t", best="max").splitlines()
    assert lines[2:6] == [
        r"| 0.5 | a | (6 ± 6)$\times 10^{-9}$† |",
        r"| 0.5 | b | **(1.60)$\times 10^{-9}$** |",
        "| None | a | † |",
        "| None | b | **−2.00 ± 0.00** |",
    ]
    assert "not finite, 2 in all. The comparison leaves out an entry with †" in lines[-1]


@pytest.mark.parametrize(
    ("column", "entries"),
    [
        ([[2e9], [250], [0.04]], ["250", "0.0400"]),
        ([[0.5, 0.6, 1e9, 0.5, 0.4], 0.314 + 0.01 * NOISE], ["0.314 ± 0.010"]),
        ([[1, 5e6], 12.42 + 0.04 * NOISE], ["12.42 ± 0.04"]),
        ([[2, 9, 1, 1, 3], [0.4]], ["0.400"]),
        ([[100], [99.62], [99.51]], ["99.6", "99.5"]),
    ],
)
def test_no_entry_loses_its_digits_to_another(tmp_path, column, entries):
    table = pd.concat(rows(f"map {at}", 8, values) for at, values in enumerate(column))
    lines = figures.table(table, tmp_path / "t").splitlines()
    assert [line.split("|")[2].strip() for line in lines[3:-2]] == entries


def test_text_that_latex_would_stop_at_is_escaped_or_named(tmp_path):
    with pytest.warns(UserWarning, match="pdfLaTeX may not know 'Đđ'"):
        figures.table(rows("Đorđe", 8, [1]), tmp_path / "t", labels={"accuracy": "$5, 10% of $50"})
    assert r"\$5, 10\% of \$50" in (tmp_path / "t.tex").read_text(encoding="utf-8")


def test_best_needs_one_metric(tmp_path):
    both = pd.concat([study(), study().assign(metric="loss")])
    assert len(figures.table(both, tmp_path / "t").splitlines()) == 10
    assert len(figures.table(both, tmp_path / "t", "loss", "min").splitlines()) == 7
    with pytest.raises(ValueError, match="give metric="):
        figures.table(both, tmp_path / "t", best="max")


@pytest.mark.slow
def test_latex_compiles_it_and_shows_every_special_character(tmp_path):
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        pytest.skip("it needs Debian's texlive-latex-recommended and poppler-utils")
    table = pd.concat([study(), rows(SPECIAL, 8, [-0.5, np.nan, 0.2]), rows("*x", 16, [1e-9])])
    labels = {"accuracy": r"$\varepsilon_1$ in %"}
    figures.table(table, tmp_path / "table", best="max", labels=labels)
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs}\begin{document}\begin{table}\centering"
        r"\caption{A study.}\footnotesize\input{table}\end{table}\end{document}"
    )
    how = {"cwd": tmp_path, "check": True, "capture_output": True, "text": True}
    subprocess.run(["pdflatex", "-halt-on-error", "-no-shell-escape", "paper"], **how)
    page = subprocess.run(["pdftotext", "-layout", "paper.pdf", "-"], **how).stdout
    for part in "[*a] & b% $c$ #d", "{f}", "\\i <j> |k|", '"l"', "--o", "*x", "in %", "±":
        assert part in page


def test_a_figure_of_means_has_their_intervals_a_level_and_the_ks_as_ticks(tmp_path):
    fig = figures.plot(study(), tmp_path / "f", band="mean", xscale="linear")
    (ax,) = fig.axes
    legend = [text.get_text() for text in fig.legends[0].get_texts()]
    assert legend == ["SRHT", "Gaussian", "no projection", "95% interval of the mean"]
    assert (ax.get_xscale(), ax.get_xticks().tolist()) == ("linear", [8, 1024])
    np.testing.assert_allclose(ax.lines[2].get_xydata(), [[8, 0.95], [1024, 0.95]])
    heights = ax.collections[-1].get_paths()[0].vertices[:, 1]
    expected = stats.ttest_1samp(0.95 + 0.01 * NOISE, 0).confidence_interval()
    assert (heights.min(), heights.max()) == pytest.approx(expected)


@pytest.mark.parametrize(("lines", "panels", "curves"), [(None, 2, 3), ("k", 1, 5)])
def test_learning_curves_are_curves_beside_that_of_no_projection(tmp_path, lines, panels, curves):
    table = study().merge(pd.DataFrame({"index": range(50)}), how="cross")
    table = table.assign(
        step=20 * (table["index"] + 1), value=table["value"] - 1 / (table["index"] + 2)
    )
    fig = figures.plot(table, tmp_path / "f", x="step", lines=lines, band="mean")
    assert [len(ax.lines) for ax in fig.axes] == [curves] * panels
    assert fig.axes[0].get_xscale() == "linear"
    for line in fig.axes[0].lines:
        assert len(line.get_xdata()) == 50 and (not line.get_marker() or line.get_markevery() > 5)
