"""A user who knows their file, and does what each message says, ends with exactly its samples."""

import itertools
import re
import shlex

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import jlrp
from jlrp import data
from jlrp.data import ReadOptions

X = np.random.default_rng(0).integers(1, 1000, (5, 14)) / 1024


def with_flags(options, text):
    """As on a command line, where a later flag replaces an earlier one."""
    options = dict(options)
    for part in re.split(r"(?:^| )--", text)[1:]:
        flag, *values = shlex.split(part)
        value = values[0] if values else True
        value = int(value) if flag.startswith("skip") else value
        options[flag.replace("-", "_")] = tuple(values) if flag == "drop" else value
    return options


def follow(path, first, **options):
    """`first` is the row in which the samples start, which is all that this user knows."""
    for _ in range(5):
        try:
            return data.load(path, ReadOptions(**options))
        except ValueError as error:
            said = str(error)
        row = int(re.search(r", rows? (\d+)", said)[1])
        ways = re.findall(r"if the data starts in row (\d+), give ([^;]+)", said)
        headers = re.findall(r"if row (\d+) names the columns, give ([^;]+)", said)
        if "--header yes or --header no" in said:
            flags = "--header yes" if row < first else "--header no"
        elif ways:
            true = [flags for at, flags in ways if int(at) == first]
            true += [flags for at, flags in headers if int(at) < first]
            flags = true[0]
        else:
            flags = re.search(r"--[a-z-]+ (yes|\d+)", said)[0]
        flags += " --row-names yes" * ("is an index, add --row-names yes" in said)
        options = with_flags(options, flags)
    raise AssertionError(f"the advice goes round in circles: {said}")


ROWS = {
    "words": [f"c{at}" for at in range(14)],
    "axis": [900.5 + at for at in range(14)],
    "second axis": [4000.25 - 3 * at for at in range(14)],
    "units": ["mm"] * 14,
    "blank": [""] * 14,
}
TOPS = [
    (),
    ("words",),
    ("axis",),
    ("words", "units"),
    ("axis", "units"),
    ("axis", "units", "blank"),
    ("words", "units", "blank"),
    ("words", "units", "axis"),
    ("axis", "second axis"),
]


@pytest.mark.parametrize("top", TOPS, ids="+".join)
def test_following_the_advice_never_loses_a_row(tmp_path, top):
    for n, named, title, note, total in itertools.product((1, 2, 5), *[(False, True)] * 4):
        if n < 5 and (title or note or total):
            continue
        above = [[f"kind{at}"] * named + ROWS[kind] for at, kind in enumerate(top)]
        above = [["A survey"]] * title + above
        body = [[f"s{at}"] * named + list(row) for at, row in enumerate(X[:n])]
        body += [["Total"] * named + list(X.sum(axis=0))] * total
        rows = above + body + [["Source: a survey"]] * note
        text = "".join(",".join(map(str, row)) + "\n" for row in rows)
        (path := tmp_path / "X.csv").write_text(text)
        found = follow(path, len(above) + 1)
        np.testing.assert_array_equal(found.dense(), X[:n], err_msg=text)


def test_advice_that_skips_the_header_keeps_what_it_named(tmp_path):
    body = "".join(f"{71 * at + 5},{a},{b},x,{at % 2}\n" for at, (a, b) in enumerate(X[:, :2]))
    (path := tmp_path / "X.csv").write_text("id,a,b,note,kind\nno,mm,kg,text,class\n" + body)
    found = follow(path, 3, labels="kind", drop=("note",))
    np.testing.assert_array_equal(found.dense(), X[:, :2])
    assert found.labels.tolist() == [0, 1, 0, 1, 0]


def test_advice_that_skips_the_header_keeps_an_unnamed_index_aside(tmp_path):
    body = "".join(f"{71 * at + 5},{a},{b}\n" for at, (a, b) in enumerate(X[:, :2]))
    (path := tmp_path / "X.csv").write_text(",a,b\n,mm,kg\n" + body)
    np.testing.assert_array_equal(follow(path, 3).dense(), X[:, :2])


def test_a_note_at_the_end_of_a_chunk_is_no_footer(tmp_path, monkeypatch):
    rows = "0.5,0.25\n" * 20
    monkeypatch.setattr("jlrp.data._text.BLOCK_BYTES", 2 * (len(rows) + 1))
    (path := tmp_path / "X.csv").write_text(rows + "second,batch\n" + rows)
    with pytest.raises(ValueError, match="row 21.*mend the row"):
        data.load(path)


@pytest.mark.parametrize("mark", "\t;|, ")
def test_points_among_whole_numbers_may_separate_thousands(tmp_path, mark):
    (path := tmp_path / "X").write_text("g,u,v\np,7,4.100\nq,2.750,31\n".replace(",", mark))
    with pytest.raises(ValueError, match="'4.100' is 4.1 or 4100.*--decimal comma"):
        data.load(path)
    for decimal, expected in ("comma", [[7, 4100], [2750, 31]]), ("point", [[7, 4.1], [2.75, 31]]):
        assert data.load(path, ReadOptions(decimal=decimal)).dense().tolist() == expected


def test_thousands_are_doubted_far_down_a_table(tmp_path):
    (path := tmp_path / "X").write_text("u\tv\n" + "7\t31\n" * 500 + "2.750\t4\n")
    with pytest.raises(ValueError, match="row 502, column 1.*--decimal"):
        data.load(path)


@pytest.mark.parametrize(
    "text", ["u\tv\n7.000\t4.100\n", "u\tv\n7\t4.100\n0.125\t3\n", "u,v\n7,4.100\n9,2.750\n"]
)
def test_plain_decimals_raise_no_doubt(tmp_path, text):
    (path := tmp_path / "X").write_text(text)
    assert data.load(path).dense()[0].tolist() == [7, 4.1]


def test_the_labels_of_cells_never_go_onto_genes(tmp_path):
    with h5py.File(path := tmp_path / "a b.loom", "w") as file:
        file["matrix"] = X[:3, :3]
        file["col_attrs/Type"], file["row_attrs/Arm"] = [4, 5, 6], [7, 8, 9]
    with pytest.raises(ValueError, match="describe cells.*--transpose") as refusal:
        data.load(path, ReadOptions(labels="col_attrs/Type"))
    options = with_flags({"labels": "col_attrs/Type"}, str(refusal.value).partition("; give")[2])
    found = data.load(path, ReadOptions(**options))
    assert (found.dense().tolist(), found.labels.tolist()) == (X[:3, :3].T.tolist(), [4, 5, 6])
    for change in {"transpose": False}, {"labels": "row_attrs/Arm"}:
        with pytest.raises(ValueError, match="describe .*--transpose"):
            data.load(path, ReadOptions(**options | change))
    assert data.load(path, ReadOptions(labels="row_attrs/Arm")).labels.tolist() == [7, 8, 9]


def test_the_labels_of_genes_never_go_onto_cells(tmp_path):
    with h5py.File(path := tmp_path / "a.h5ad", "w") as file:
        file["X"], file["obs/index"], file["var/arm"] = X[:2, :2], ["u", "v"], [7, 8]
    with pytest.raises(ValueError, match="describe genes.*--transpose"):
        data.load(path, ReadOptions(labels="var/arm"))


@pytest.mark.parametrize(("shape", "cause"), [(None, "the shape"), ((2, 2), "by rows or by col")])
def test_a_flawed_array_is_refused_only_if_it_is_asked_for(tmp_path, shape, cause):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["X"] = X
        for part in ("data", "indices", "indptr"):
            file[f"graph/{part}"] = getattr(scipy.sparse.eye_array(2, format="csr"), part)
        file["graph"].attrs.update({"shape": shape} if shape else {})
    np.testing.assert_array_equal(data.load(path, ReadOptions(array="X")).dense(), X)
    with pytest.raises(ValueError, match=cause):
        data.load(path, ReadOptions(array="graph"))
    with pytest.raises(ValueError, match=r"--array from: 'X' \(5, 14\), 'graph' \(unreadable\)"):
        data.load(path)


def test_a_matlab_object_offers_its_fields(tmp_path):
    fields = np.array([[(X, X[:2])]], [("spectra", object), ("blanks", object)])
    scipy.io.savemat(path := tmp_path / "a.mat", {"set": scipy.io.matlab.MatlabObject(fields, "c")})
    with pytest.raises(ValueError, match="--array from: 'set/spectra'.*'set/blanks'"):
        data.load(path)
    np.testing.assert_array_equal(data.load(path, ReadOptions(array="set/spectra")).dense(), X)
    scipy.io.savemat(path, {"set": np.tile(fields, 2)})
    with pytest.raises(ValueError, match="'set' in a.mat is a MATLAB struct array"):
        data.load(path)


@pytest.mark.parametrize(
    ("cell", "cure"),
    [
        ({"type": 1, "size": 2, "indices": [0, 1], "values": [0.5, 1.5]}, "vector_to_array"),
        ("[0.5, 1.5]", "json.loads"),
    ],
)
def test_vectors_in_another_form_are_named_and_never_dropped(tmp_path, cell, cure):
    pd.DataFrame({"weight": [0.5, 0.25], "features": [cell] * 2}).to_parquet(tmp_path / "x.parquet")
    with pytest.raises(ValueError, match=cure) as caught:
        jlrp.data.load(tmp_path / "x.parquet")
    assert "--drop" not in str(caught.value)


def test_totals_with_no_label_are_to_be_skipped(tmp_path):
    (tmp_path / "x.csv").write_text("name,a,b,kind\np,0.5,1.5,x\nq,2.5,0.25,y\nTotal,3,1.75,\n")
    how = {"labels": "kind", "row_names": "yes"}
    with pytest.raises(ValueError, match="looks like totals, so give --skip-footer 1"):
        jlrp.data.load(tmp_path / "x.csv", jlrp.data.ReadOptions(**how))
    assert jlrp.data.load(tmp_path / "x.csv", jlrp.data.ReadOptions(**how, skip_footer=1)).n == 2


def test_regression_on_whole_labels_is_pointed_out():
    rows = jlrp.data.Dataset("rows", np.eye(102), np.arange(102))
    with pytest.warns(UserWarning, match="--task classes"):
        assert jlrp.data.split(rows).name == "regression"
    assert jlrp.data.split(rows, task="regression").name == "regression"


@pytest.mark.parametrize(
    ("suffix", "dtype"), [(".fbin", "<f4"), (".u8bin", "u1"), (".i8bin", "i1")]
)
def test_a_binary_matrix_is_read_whole_or_refused(tmp_path, suffix, dtype):
    rows, path = np.arange(15).reshape(5, 3), tmp_path / f"base{suffix}"
    content = np.array(rows.shape, "<u4").tobytes() + rows.astype(dtype).tobytes()
    path.write_bytes(content)
    np.testing.assert_array_equal(jlrp.data.load(path).dense(), rows)
    for damaged in content[:5], content[:-1], content + b"0000":
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="cut short|holds more"):
            jlrp.data.load(path)
