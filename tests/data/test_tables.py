import csv
import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jlrp import data
from jlrp.data import ReadOptions

WORDS = {"cp1252": "größe", "cp1251": "вес", "cp932": "表示", "gbk": "重量", "mac_roman": "été"}
FORMS = st.fixed_dictionaries(
    {
        "encoding": st.sampled_from(
            ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", *WORDS]
        ),
        "delimiter": st.sampled_from(",;\t"),
        "comma": st.booleans(),
        "end": st.sampled_from(["\n", "\r\n", "\r"]),
        "header": st.booleans(),
        "title": st.sampled_from([None, "plain", "padded"]),
        "gaps": st.booleans(),
        "leading": st.sampled_from([None, "names", "index"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "suffix": st.sampled_from([".csv", ".CSV", ".Tsv", ".txt", ".csv.gz"]),
    }
)


def written(X, form):
    word, delimiter = WORDS.get(form["encoding"], "größe"), form["delimiter"]
    rows = [
        [repr(x).replace(".", "," if form["comma"] else ".") for x in row] for row in X.tolist()
    ]
    names = [f"{word} {j}" for j in range(X.shape[1])]
    if form["leading"] == "names":
        rows, names = [[f"{word}, {i}", *row] for i, row in enumerate(rows)], ["name", *names]
    if form["leading"] == "index" and form["header"]:
        rows, names = [[i, *row] for i, row in enumerate(rows)], ["", *names]
    rows = [names] * form["header"] + rows
    if form["gaps"]:
        rows = [[], rows[0], [""] * len(names), *rows[1:], [], []]
    if form["title"]:
        padding = [""] * (len(names) - 1) * (form["title"] == "padded")
        rows = [[f"Table of {word}", *padding], *rows]
    text = io.StringIO()
    csv.writer(
        text, delimiter=delimiter, lineterminator=form["end"], quoting=form["quoting"]
    ).writerows(rows)
    content = text.getvalue().encode(form["encoding"])
    return gzip.compress(content) if form["suffix"].endswith(".gz") else content


@pytest.mark.slow
@settings(max_examples=500)
@given(FORMS, st.integers(2, 9), st.integers(3, 6), st.integers(0, 2**32 - 1))
def test_every_form_gives_the_same_numbers(tmp_path, form, n, d, seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d)) * 10.0 ** rng.integers(-8, 9, (n, d))
    (path := tmp_path / f"table{form['suffix']}").write_bytes(written(X, form))
    dataset = data.load(path)
    np.testing.assert_array_equal(dataset.dense(), X)
    assert ("title" in " ".join(dataset.notes)) == bool(form["title"])


def read(tmp_path, text, **options):
    (path := tmp_path / "t.csv").write_text(text, encoding="utf-8")
    return data.load(path, ReadOptions(**options))


X = np.array([[1.5, -2.25, 3.0], [0.5, 8.0, 1e-3], [7.5, 0.25, 4.5], [2.5, 1.0, 6.5]])


def savetxt(**options):
    np.savetxt(text := io.StringIO(), X, **options)
    return text.getvalue()


@pytest.mark.parametrize(
    "text",
    [
        pd.DataFrame(X).to_csv(),
        pd.DataFrame(X).to_csv(index=False),
        pd.DataFrame(X).to_csv(sep=";", decimal=","),
        pd.read_csv(io.StringIO(pd.DataFrame(X, columns=list("abc")).to_csv())).to_csv(),
        pd.DataFrame(X, columns=list("abc"), index=[1, 2, 3, 4]).to_csv(index_label=False),
        "sep=;\n" + savetxt(delimiter=";"),
        "Results, 2024\nExported by,someone\n\na,b,c\n" + savetxt(delimiter=","),
        savetxt(),
        savetxt(delimiter=",", header="a,b,c"),
        savetxt(delimiter=", ", newline=",\n"),
        savetxt(delimiter=",").replace("-2", "−2"),
    ],
)
def test_tables_from_common_tools(tmp_path, text):
    np.testing.assert_array_equal(read(tmp_path, text).dense(), X)


@pytest.mark.parametrize(
    ("text", "message", "options", "expected"),
    [
        ("1,234;5,678\n2,345;6,789", "row 1, column 1.*--decimal", {"decimal": "comma"}, 1.234),
        ("1.234;5\n2.345;6", "row 1, column 1.*--decimal", {"decimal": "comma"}, 1234),
        ("x\n1,5\n2,5", "row 2, column 1.*--delimiter", {"delimiter": "semicolon"}, 1.5),
        ("1,x,3\n4,5,6\n7,8,9", "row 1, column 2.*--header", {"header": "yes"}, 4),
        ("2019,2020\n.5,.5\n.1,.2\n.3,.4", "row 1, column 1.*--header", {"header": "yes"}, 0.5),
        ("0,1,2\n5,3,4\n7,7,1", "row 1, column 1.*--header", {"header": "no"}, 0),
        ("0,.5\n1,.2\n2,.7\n3,.1", "column 1.*--row-names", {"row_names": "yes"}, 0.5),
        ("id,a\n17,2\n40,3", r"column 1 \('id'\).*--row-names", {"row_names": "no"}, 17),
        ("n,a\nx,2\n7,3", "row 2, column 1.*--row-names", {"row_names": "yes"}, 2),
        ("n,a,b\nx,1,2\ny,3,5\nTotal,4,7", "row 4.*--skip-footer", {"skip_footer": 1}, 1),
        ("a,b,c\n1,2,\n4,5,6", r"row 2, column 3 \('c'\).*empty.*--drop 3", {"drop": ("c",)}, 1),
        ("a,b,c\n1,2,u\n4,5,v", "row 2, column 3.*--labels 3", {"labels": "C"}, 1),
        ("a,b\nkg,m\n1,2\n3,4", "row 2, column 1.*--skip-rows", {"skip_rows": 1}, 1),
        ("Run, two\n1.5,2,3\n4,5,6", "row 1, column 3.*--skip-rows 1", {"skip_rows": 1}, 1.5),
        ("a,b\n$1.5,2\n$4,5", "row 2, column 1.*--drop 1", {"drop": ("a",)}, 2),
    ],
)
def test_a_doubt_names_its_cell_and_the_option_that_settles_it(
    tmp_path, text, message, options, expected
):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)
    assert read(tmp_path, text, **options).dense()[0, 0] == expected


@pytest.mark.parametrize("cell", ["", "NaN", "inf", "n/a", "1_0", "10²", "1e999", "1.2.3", "5%"])
@pytest.mark.parametrize("row", [0, 2, 299])
@pytest.mark.parametrize("column", [0, 2])
def test_a_bad_cell_is_never_read_or_skipped(tmp_path, cell, row, column):
    table = [["1.5", "2.5", "3.5"] for _ in range(300)]
    table[row][column] = cell
    with pytest.raises(ValueError, match=f"row {row + 1}, column {column + 1}"):
        read(tmp_path, "\n".join(map(",".join, table)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no data"),
        ("a,b\n", "no data"),
        ("1,2\n3,4,5\n6,7\n8,9", "row 2, column 3"),
        ("1,2,3\n4,5,6\n7,8", "row 3, column 3"),
        ('1,2\n"3,4\n5,6', "quotes"),
        ("1,5;2,5\n1.5;2", "row 2, column 1.*--decimal"),
    ],
)
def test_broken_tables(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


def test_thousands(tmp_path):
    for text in ("1.234,5;2\n3;4,5", '"1,234.5",2\n3,4.5', "1\u00a0234,5\t2\n3\t4,5"):
        assert read(tmp_path, text).dense().tolist() == [[1234.5, 2], [3, 4.5]]


def test_labels_are_never_split_or_shifted(tmp_path):
    (labels := tmp_path / "y.csv").write_bytes("é\n".encode() + "é\n".encode("cp1252"))
    assert read(tmp_path, "1,2\n3,4", label_file=labels).labels.tolist() == ["é", "é"]
    labels.write_text("kind\n" + "cat\ndog\n" * 3)
    with pytest.raises(ValueError, match="'kind' looks like a header"):
        read(tmp_path, "5,2\n" * 7, label_file=labels)


def test_labels(tmp_path):
    dataset = read(tmp_path, "kind,a,b\ncat,1,2\n dog ,3,4", labels="kind")
    assert (dataset.labels.tolist(), dataset.dense().tolist()) == (["cat", "dog"], [[1, 2], [3, 4]])
    for labels in ("7\n8", "y,\n7,\n8,", ",0\n0,7\n1,8"):
        (tmp_path / "y.csv").write_text(labels)
        assert read(tmp_path, "1,2\n3,4", label_file=tmp_path / "y.csv").labels.tolist() == [7, 8]
    with pytest.raises(ValueError, match="3 rows of labels.*5 rows"):
        read(tmp_path, "5,2\n" * 5, label_file=tmp_path / "y.csv")
    with pytest.raises(ValueError, match="no column 'y'; give one of 'a', 'b'"):
        read(tmp_path, "a,b\n1,2", labels="y")
    with pytest.raises(ValueError, match="row 3, column 2: the label 'NA'"):
        read(tmp_path, "a,y\n1,2\n3,NA", labels="y")
