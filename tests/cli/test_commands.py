import csv
import json
import shutil
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import matrix
from matplotlib.figure import Figure

import jlrp
from jlrp.cli import _project


def test_dim(jlrp_command):
    text = jlrp_command("dim --n 1e6 --eps 0.1 --d 1536").out
    assert "Recommended: the orthogonal family with k = 1,409" in text
    assert "11,511  k >= d" in text
    answer = json.loads(jlrp_command("dim --n 1000 --eps 0.2 --json").out)
    rows = {(row["family"], row["method"], row["rescale"]): row for row in answer["rows"]}
    assert answer["recommendation"]["k"] == 1524
    assert rows["gaussian", "dasgupta_gupta", False]["probability"] == 1e-3


def test_printed_guarantees_are_never_rounded_in_their_favour(jlrp_command):
    assert "at least 1 - 1e-20" in jlrp_command("dim --n 10 --eps 0.5 --delta 1e-20").out
    text = jlrp_command("dim --n 1e6 --eps 0.1 --d 1536").out
    printed = float(text.partition("proved for eps = ")[2][:5])
    assert 0 <= printed - jlrp.min_eps(10**6, 768, family="orthogonal", d=1536) < 1e-3


def test_help_names_every_command(jlrp_command, capsys):
    for name in (
        "dim",
        "project",
        "certify",
        "sweep network",
        "sweep distances",
        "sweep tails",
        "plot",
    ):
        assert name in jlrp_command("--help").out
        with pytest.raises(SystemExit, match="0"):
            jlrp_command(f"{name} --help")
        assert f"usage: jlrp {name}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("dim --n 10 --eps 2", "eps must lie in"),
        ("dim --n 10 --eps 0.1 --delta 1", "delta must lie in"),
        ("sweep distances --out r --families gauss", "unknown family 'gauss'"),
        ("sweep distances --out r --ks 0", "k must be"),
        ("sweep distances --out r --data bad.npy", "bad.npy holds NaN at row 0, column 1"),
        ("sweep distances --out r --data none.csv", "no file 'none.csv'"),
        ("sweep distances --out r --processes 2", "together"),
        ("sweep network --out r --data X.npy", "no labels"),
        ("sweep network --out r --data mnist", "'data' extra"),
        ("sweep network --out r --eps -1", "eps must lie in"),
        ("sweep network --out r --hidden 1000000000", "would need 110 TB"),
        ("sweep tails --out r --rs 2", "r must lie in"),
        ("plot r", "not a run"),
        ("project X.npy Y.npy", "exactly one of"),
        ("project X.npy Y.txt --k 2", "unknown output type"),
        ("project X.npy X.npy --k 2 --overwrite", "named twice"),
        ("project X.npy bad.npy --k 2", "--overwrite"),
        ("project X.npy Y.npy --eps 0.5 --family very_sparse", "certify"),
        ("project X.npy Y.npy --k 2 --family auto", "give --eps"),
        ("project X.npy Y.npy --k 2 --nonzeros 2", "unknown option"),
        ("sweep distances --out r --density 0.5", "none of these families takes --density"),
        ("certify X.npy --eps 0.01 --draws 2 --save S", "best eps found"),
        ("certify X.npy --eps 0.5 --save X.npy", "named twice"),
        ("project X.npy Y.npy --load X.npy", "damaged"),
    ],
)
def test_a_mistake_gets_one_message(jlrp_command, points, monkeypatch, line, message):
    monkeypatch.setitem(sys.modules, "mlxtend.data.mnist", None)
    np.save("bad.npy", [[1, np.nan], [2, 3]])
    (error,) = [row for row in jlrp_command(line, status=1).err.splitlines() if "error" in row]
    assert message in error
    assert sorted(path.name for path in Path().iterdir()) == ["X.npy", "bad.npy"]


def test_project_streams_saves_and_reapplies(jlrp_command, points, monkeypatch):
    monkeypatch.setattr(_project, "_BLOCK_BYTES", 2000)
    jlrp_command("project X.npy Y.npy --k 5 --family srht --seed 3 --save S")
    M = matrix(jlrp.draw(jax.random.key(3), "srht", d=16, k=5))
    assert np.load("Y.npy").dtype == np.float32
    np.testing.assert_allclose(np.load("Y.npy"), points @ M.T, atol=1e-5)
    scipy.sparse.save_npz("new.npz", scipy.sparse.csr_array(points.astype(float) / 3))
    jlrp_command("project new.npz Z.CSV --load S")
    np.testing.assert_allclose(
        jlrp.data.load("Z.CSV").dense(), points.astype(float) / 3 @ M.T, 0, 1e-13
    )
    jlrp_command("project X.npy Y.npy --eps 0.9 --overwrite")
    assert np.load("Y.npy").shape == (60, jlrp.min_dim(60, 0.9, family="orthogonal", d=16))


def test_project_never_leaves_half_an_output(jlrp_command, points, monkeypatch):
    monkeypatch.setattr(_project, "_BLOCK_BYTES", 2000)
    points[55, 2] = np.nan
    np.save("X.npy", points)
    Path("Y.npy").write_text("old")
    assert "row 55" in jlrp_command("project X.npy Y.npy --k 5 --overwrite --save S", status=1).err
    assert sorted(path.name for path in Path().iterdir()) == ["X.npy", "Y.npy"]
    assert Path("Y.npy").read_text() == "old"


def test_names_stay_text(jlrp_command, points, monkeypatch):
    name = "=a_$x^$[bold].csv"
    table = pd.DataFrame(points, index=[f"@r{i}" for i in range(60)]).add_prefix("$c_")
    table.assign(**{"=y": ["=1+1", "-2"] * 30}).to_csv(name)
    assert (
        "set aside column 1" in jlrp_command("project", name, "o.csv", "--k=2", "--labels==y").err
    )
    with open("o.csv", newline="") as file:
        ends = [(row[0], row[-1]) for row in csv.reader(file)]
    assert ends[:3] == [("", "'=y"), ("'@r0", "'=1+1"), ("'@r1", "-2")]
    titles, savefig = [], Figure.savefig

    def spy(figure, *args, **options):
        titles.append((figure.get_suptitle(), figure.texts[0].get_parse_math()))
        savefig(figure, *args, **options)

    monkeypatch.setattr(Figure, "savefig", spy)
    shown = jlrp_command("sweep distances --out r --ks 4 --trials 2 --drop =y --data", name)
    assert name in shown.out
    assert titles[0][0].startswith(name)
    assert not titles[0][1]


@pytest.mark.slow
def test_a_network_run_can_be_rebuilt_from_its_folder(jlrp_command):
    line = "sweep network --out r --ks 8 300 1e8 --trials 3 --steps 60 --hidden 5 --seed 2"
    shown = jlrp_command(line).out
    assert "r/network.png" in shown
    assert "no guarantee" in shown
    table = pd.read_csv("r/results.csv")
    assert list(table.columns) == ["family", "k", "trial", "metric", "value"]
    assert set(table["metric"]) == {
        "max_error",
        "accuracy",
        "accuracy_least_squares",
        "accuracy_trained",
    }
    net, (X, y) = (
        jlrp.load("r/network.jlrp"),
        jlrp.data.split(jlrp.data.synthetic(), task="parity").test,
    )
    S = jlrp.draw(jax.random.fold_in(jax.random.key(2), 1), "gaussian", d=256, k=8)
    outputs = np.asarray(jlrp.network.compress(net, S)(X))
    cell = table.set_index(["k", "trial", "metric"])["value"]
    assert cell[8, 1, "max_error"] == pytest.approx(np.abs(outputs - net(X)).max(), rel=1e-4)
    assert cell[8, 1, "accuracy"] == pytest.approx(np.mean((outputs > 0) == y))
    Path("moved").mkdir()
    for name in ("config.json", "results.csv", "curves.csv"):
        shutil.copy(f"r/{name}", "moved")
    assert jlrp_command("plot moved").out.replace("moved/", "r/") == shown
    pdf = Path("moved/network.pdf").read_bytes()
    assert b"/FontFile2" in pdf
    assert b"/Type3" not in pdf


@pytest.mark.slow
@pytest.mark.parametrize(("labels", "metric"), [("kind", "accuracy"), ("size", "r_squared")])
def test_a_network_on_the_users_table(jlrp_command, points, labels, metric):
    column = (
        np.array(["a", "b", "c"])[points[:, :3].argmax(1)] if labels == "kind" else points[:, 0]
    )
    pd.DataFrame(points).add_prefix("x").assign(**{labels: column}).to_csv("t.csv", sep=";")
    jlrp_command(
        f"sweep network --out r --data t.csv --labels {labels} --ks 4 16 --trials 2 --steps 60 "
        "--families orthogonal --bias --activation bipolar_logistic --fits"
    )
    summary = pd.read_csv("r/summary.csv").set_index(["metric", "k"])["mean"]
    full = pd.read_csv("r/curves.csv").set_index("curve")["value"]["full"]
    assert summary[metric, 16] == pytest.approx(full, abs=1e-4)
    assert summary["max_error", 16] == 0 < summary["max_error", 4]


@pytest.mark.slow
def test_tails_run(jlrp_command, points):
    line = "sweep tails --out r --data X.npy --ks 4 12 --trials 2000 --eps 0.5 --rs 0"
    jlrp_command(f"{line} --families gaussian srht")
    table = pd.read_csv("r/summary.csv")
    gaussian = table[table["family"] == "gaussian"]
    assert len(gaussian) == 4
    assert np.all(np.abs(gaussian["rate"] - gaussian["exact"]) < gaussian["high"] - gaussian["low"])
    assert np.all(gaussian["exact"] < gaussian["chernoff"])
    assert table.loc[table["family"] == "srht", ["exact", "chernoff"]].isna().all(axis=None)


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        "dim --n 1e6 --eps 0.1 --d 1536",
        "dim --n 1e12 --eps 0.01 --delta 1e-20",
        "sweep tails --out r --families countsketch gaussian --ks 8 --trials 50",
    ],
)
def test_output_fits_100_columns(jlrp_command, line):
    lines = jlrp_command(line).out.splitlines()
    assert max(map(len, lines)) <= 100
    assert lines[0].startswith("Recommended") == line.startswith("dim")
