"""Tables in the shapes of public files: each is read rightly, or refused with advice that works."""

import csv
import gzip
import re

import numpy as np
import pytest

import jlrp
from jlrp import data
from jlrp.data import ReadOptions

X = np.array([[0.5, 0.25, 0.75], [0.125, 0.875, 0.5], [0.625, 0.375, 0.25], [0.75, 0.5, 0.125]])
NAMES = ["s1", "s2", "s3", "s4"]
PROBES = [8120441, 8120007, 8133902, 8100015]
COUNTS = np.array([[0, 7, 2, 0, 9, 1], [3, 0, 0, 5, 1, 1], [8, 2, 4, 0, 0, 6], [1, 1, 0, 9, 2, 0]])


def table(header="", before=None, after=None, sep=",", rows=X):
    sides = [[[]] * len(rows) if side is None else [[x] for x in side] for side in (before, after)]
    lines = [sep.join(map(str, [*a, *row, *b])) for a, b, row in zip(*sides, rows, strict=True)]
    return "".join(f"{line}\n" for line in filter(None, [header, *lines]))


def load(tmp_path, text, labels_text=None, **options):
    (tmp_path / "data").write_text(text)
    if labels_text:
        (tmp_path / "labels").write_text(labels_text)
        options["label_file"] = str(tmp_path / "labels")
    return data.load(tmp_path / "data", ReadOptions(**options))


SERIES = '!Series_title\t"A"\n\n!Sample_title\t"a"\t"b"\t"c"\n!series_matrix_table_begin\n'
READABLE = {
    "numbered nodes": (table("4 3", [12, 3, 40, 7], sep=" "), {}),
    "the same, less its count": (table("4 3", [12, 3, 40, 7], sep=" "), {"skip_rows": 1}),
    "counted words": (table("4 3", NAMES, sep=" "), {}),
    "blank corner": (table(",410.5,420.5,430.5", NAMES), {}),
    "quotes as words": (table("", ["to", '"', "be", 'said"'], sep=" "), {}),
    "comma as a word": (table("", ["to", ",", '"', "be"], sep=" "), {}),
    "gct": (table("#1.2\n4\t3\nName\tDescription\ta\tb\tc", ["g\tna"] * 4, sep="\t"), {}),
    "series": (
        table(SERIES + "ID_REF\ta\tb\tc", PROBES, sep="\t") + "!series_matrix_table_end",
        {},
    ),
    "savetxt": (table("# x y z", sep=" "), {}),
    "tabs and spaces": (
        table("a b c kind", after=['\t"old van"'] * 4, sep=" "),
        {"labels": "kind"},
    ),
    "dropped doubt": (table("", ["p,mk1", "q,200", "r,310", "s,20"]), {"drop": ("2",)}),
}


@pytest.mark.parametrize("name", READABLE)
def test_it_is_read(tmp_path, name):
    text, options = READABLE[name]
    np.testing.assert_array_equal(load(tmp_path, text, **options).dense(), X)


DOUBTFUL = {
    "probe numbers": (table("ID_REF\ta\tb\tc", PROBES, sep="\t"), "", X),
    "patients": (table("patientId,a,b,c", PROBES), "", X),
    "wavelengths": (table("410.5,420.5,430.5"), "", X),
    "whole wavelengths": (table("nm,410,420,430", NAMES, rows=X - 0.125), "", X - 0.125),
    "columns from 1": (table("1,2,3,4,5,6", rows=COUNTS), "", COUNTS),
    "units": (table("a,b,c\nmm,kg,s"), "", X),
    "a note below": (table("a,b,c") + "Source: a survey\n", "", X),
    "totals": (table("n,a,b,c", NAMES) + "Total,2,2,1.625\n", "", X),
    "text columns": (table("a,b,c,d,e", after=["u,v"] * 4), "", X),
    "a name that is a number": (table("a,b,c,1", after="uvuv"), "--header yes --labels 1", X),
}


@pytest.mark.parametrize("name", DOUBTFUL)
def test_following_the_advice_gives_the_data(jlrp_command, tmp_path, key, name):
    text, options, expected = DOUBTFUL[name]
    (tmp_path / "data.txt").write_text(text)
    line = f"project data.txt Y.npy --k 2 {options}"
    said = jlrp_command(line, status=1).err
    advice = re.search(r"--[a-z-]+ (yes|\d+( \d+)*)|name:\w+", said.splitlines()[-1])[0]
    jlrp_command(f"{line.removesuffix('1')} {advice}")
    S = jlrp.draw(key, "gaussian", d=expected.shape[1], k=2)
    np.testing.assert_allclose(np.load("Y.npy"), jlrp.project(S, 1.0 * expected), atol=1e-5)


def test_data_that_only_resembles_a_header_or_an_index_is_data(tmp_path):
    assert load(tmp_path, table("0.1,0.2,0.4")).n == 5
    assert load(tmp_path, table("width,a,b,c", PROBES)).d == 4
    assert load(tmp_path, table("", rows=np.sort(COUNTS.ravel()).reshape(4, 6))).n == 4


def test_matrix_market_is_never_its_triplets(tmp_path):
    text = "%%MatrixMarket matrix coordinate real general\n%\n2 4 3\n1 1 0.5\n2 3 2\n2 4 7\n"
    for skip in (0, 2):
        found = load(tmp_path, text, skip_rows=skip)
        assert found.is_sparse
        np.testing.assert_array_equal(found.dense(), [[0.5, 0, 0, 0], [0, 0, 2, 7]])


def test_an_empty_column_is_remarked_on(tmp_path):
    found = load(tmp_path, table(after=[""] * 4, sep="\t"))
    assert found.d == 3
    assert "column 4 is empty" in " ".join(found.notes)


def test_svmlight_with_several_labels_or_none(tmp_path):
    for text in ("1,3 1:2\n0 2:1 3:4\n", "1:2\n2:1 3:4\n"):
        np.testing.assert_array_equal(load(tmp_path, text).dense(), [[2, 0, 0], [0, 1, 4]])


def test_labels_are_paired_by_name(tmp_path):
    text, labels = table("sample,a,b,c", NAMES), "sample,state\ns4,d\ns3,c\ns1,a\ns2,b\n"
    assert list(load(tmp_path, text, labels, labels="state").labels) == list("abcd")
    with pytest.raises(ValueError, match=r"no row named 's2'.*--pair-by position"):
        load(tmp_path, text, other := labels.replace("s2", "s9"), labels="state")
    found = load(tmp_path, text, other, labels="state", pair_by="position")
    assert list(found.labels) == list("dcab")


def test_genes_in_rows(tmp_path):
    text, labels = table("gene,u,v,w", NAMES), "id,state\nw,C\nu,A\nv,B\n"
    found = load(tmp_path, text, labels, labels="state", transpose=True)
    np.testing.assert_array_equal(found.dense(), X.T)
    assert (list(found.row_names), list(found.labels)) == (list("uvw"), list("ABC"))


def test_label_files(tmp_path):
    with pytest.raises(ValueError, match=r"5 labels.*4 rows"):
        load(tmp_path, table(), "2\n0\n1\n0\n1\n")
    assert set(load(tmp_path, table(), "3.1\n3.10\n" * 2).labels) == {"3.1", "3.10"}
    with pytest.raises(ValueError, match="--label-type line"):
        load(tmp_path, table(), lines := "hen, Gallus\njay, Garrulus\n" * 2)
    assert list(load(tmp_path, table(), lines, label_type="line").labels) == lines.splitlines()


def test_one_word_among_numbered_labels(tmp_path):
    text = table("a,b,c,chrom", after=[*range(1, 24), "Y"], rows=np.tile(X, (6, 1)))
    with pytest.raises(ValueError, match="--label-type text"):
        load(tmp_path, text, labels="chrom")
    assert len(set(load(tmp_path, text, labels="chrom", label_type="text").labels)) == 24


@pytest.mark.parametrize("labels", [["007", "7", "1e3", "9007199254740993"], list("+-+-")])
def test_labels_and_names_come_out_as_they_went_in(jlrp_command, tmp_path, labels):
    names = ["01", "1", "NA", "é"]
    (tmp_path / "X.csv").write_text(table(",a,b,c,code", names, labels))
    jlrp_command("project X.csv Y.csv --k 2 --labels code")
    rows = list(csv.reader((tmp_path / "Y.csv").read_text().splitlines()))[1:]
    assert [(row[0], row[-1]) for row in rows] == list(zip(names, labels, strict=True))


def test_an_archive_with_bytes_and_objects(jlrp_command, tmp_path):
    np.savez("X.npz", X=X, y=np.array([b"u", b"v"] * 2), names=np.array([{}] * 4))
    jlrp_command("project X.npz Y.csv --k 2 --array X --labels y")
    assert [line[-2:] for line in (tmp_path / "Y.csv").read_text().split()[1:]] == [",u", ",v"] * 2


def test_millions_of_blank_lines(tmp_path):
    (path := tmp_path / "X.csv.gz").write_bytes(gzip.compress(table().encode() + b"\n" * 5_000_000))
    np.testing.assert_array_equal(data.load(path).dense(), X)
