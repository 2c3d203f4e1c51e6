"""Labels and row names as each format's library gives them, and options that are never ignored."""

import dataclasses
import json
import struct

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from jlrp import data
from jlrp.cli import main
from jlrp.data import ReadOptions

X = np.array([[0.5, 7.25], [3.5, 1.75], [2.25, 0.5]])
KINDS = ["pear", "fig", "pear"]


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def load(path, **options):
    return data.load(path, ReadOptions(**options))


def write(path, text):
    with open(path, "w") as file:
        file.write(text)
    return path


def anndata_07(codes):
    with h5py.File("a.h5ad", "w") as file:
        file["X"], file["obs/cell"], file["obs/kind"] = X, ["u", "v", "w"], np.int8(codes)
        file["obs"].attrs["_index"] = "cell"
        file["obs/__categories/kind"] = ["fig", "pear"]
        file["obs/kind"].attrs["categories"] = file["obs/__categories/kind"].ref
    return "a.h5ad"


def anndata_06(codes):
    with h5py.File("a.h5ad", "w") as file:
        file["X"], file["uns/kind_categories"] = X, ["fig", "pear"]
        file["obs"] = np.array(
            list(zip("uvw", codes, strict=True)), [("index", "S1"), ("kind", "i1")]
        )
    return "a.h5ad"


@pytest.mark.parametrize("writer", [anndata_06, anndata_07])
def test_old_anndata_files_give_categories_and_names(writer):
    found = load(writer([1, 0, 1]), labels="kind")
    assert (found.labels.tolist(), found.row_names.tolist()) == (KINDS, ["u", "v", "w"])
    pd.DataFrame(X, ["w", "v", "u"], ["p", "q"]).to_csv("t.csv")
    assert load("t.csv", label_file=writer([1, 0, 0]), labels="kind").labels[2] == "pear"
    with pytest.raises(ValueError, match="no value in row 2"):
        load(writer([1, -1, 1]), labels="kind")


def test_matlab_73_text_and_cells():
    def variable(file, name, values, kind):
        file[name] = np.asarray(values).T
        file[name].attrs["MATLAB_class"] = np.bytes_(kind)
        return file[name].ref

    with h5py.File("a.mat", "w") as file:
        variable(file, "X", X, "double")
        variable(file, "padded", np.uint16([list(map(ord, f"{k:4}")) for k in KINDS]), "char")
        words = [np.uint16([list(map(ord, kind))]) for kind in KINDS]
        references = [variable(file, f"#refs#/{at}", w, "char") for at, w in enumerate(words)]
        variable(file, "cells", np.array([references], h5py.ref_dtype), "cell")
        variable(file, "string", np.uint32([[7, 2, 1]]), "string")
        file["string"].attrs["MATLAB_object_decode"] = 3
    for name in ("padded", "cells"):
        assert load("a.mat", labels=name).labels.tolist() == KINDS
    with pytest.raises(ValueError, match="is a MATLAB string"):
        load("a.mat", labels="string")


def test_matlab_structs_and_version_4():
    scipy.io.savemat("s.mat", {"study": {"inner": {"X": X}, "y": np.array(KINDS, object)}})
    found = load("s.mat", labels="study/y")
    assert (found.dense().tolist(), found.labels.tolist()) == (X.tolist(), KINDS)
    scipy.io.savemat("old.mat", {"X": X}, format="4")
    np.testing.assert_array_equal(load("old.mat").dense(), X)


def tenx(file):
    genes = scipy.sparse.csc_array(X.T)
    for part in ("data", "indices", "indptr", "shape"):
        file[f"hg19/{part}"] = getattr(genes, part)
    file["hg19/barcodes"], file["hg19/genes"] = ["u", "v", "w"], ["g", "h"]


def loom(file):
    file["matrix"], file["layers/spliced"], file["col_attrs/CellID"] = X.T, X.T, ["u", "v", "w"]


@pytest.mark.parametrize("writer", [tenx, loom])
def test_layouts_with_genes_in_rows(writer):
    with h5py.File("a.h5", "w") as file:
        writer(file)
    assert "--transpose" in " ".join(load("a.h5").notes)
    labels = write("l.csv", "cell,kind\nw,3\nu,1\nv,2\n")
    found = load("a.h5", transpose=True, label_file=labels, labels="kind")
    assert (found.dense().tolist(), found.labels.tolist()) == (X.tolist(), [1, 2, 3])


def test_a_10x_folder_is_named(tmp_path):
    scipy.io.mmwrite("matrix.mtx", X)
    write("barcodes.tsv", "u\nv\n")
    with pytest.raises(ValueError, match="10x .*matrix.mtx --transpose"):
        load(tmp_path)


def test_json_lines_keep_ids_and_pass_over_other_fields():
    ids, extras = [2**64 + 1, 2**64 + 2, 5], [1, "one", {"a": [[]]}]
    records = [
        {"id": i, "note": e, "v": x} for i, e, x in zip(ids, extras, X.tolist(), strict=True)
    ]
    found = load(write("a.jsonl", "\n".join(map(json.dumps, records))))
    assert (found.dense().tolist(), found.row_names.tolist()) == (X.tolist(), list(map(str, ids)))
    for flaw, message in [('{"n":' * 10**5, "line 3: it is nested"), ('{"v": "x"}', "row 3")]:
        with pytest.raises(ValueError, match=message):
            load(write("b.jsonl", '{"v": [1, 2]}\n' * 2 + flaw))


def test_a_type_that_numpy_lacks_is_named():
    header = json.dumps({"e": {"dtype": "F8_E5M2", "shape": [2, 2], "data_offsets": [0, 4]}})
    with open("a.safetensors", "wb") as file:
        file.write(struct.pack("<Q", len(header)) + header.encode() + bytes(4))
    with pytest.raises(ValueError, match="type F8_E5M2"):
        load("a.safetensors")


def test_parquet_and_csv_get_the_same_remarks():
    table = pd.DataFrame(X, columns=["p", "q"]).assign(target=[0, 1, 0], shop_id=[71, 15, 40])
    table.to_csv("a.csv", index=False)
    table.to_parquet("a.parquet")
    remarks = [
        [n for n in load(path).notes if "as a feature" in n] for path in ("a.csv", "a.parquet")
    ]
    assert remarks[0] == remarks[1]
    assert len(remarks[0]) == 2


def test_label_files_with_titles_or_strange_names():
    pd.DataFrame(X, ["u", "v", "w"], ["p", "q"]).to_csv("t.csv")
    titled = write("l.csv", "Orchard, 2020\n\nSecond visit\ntree,kind\nv,fig\nu,pear\nw,pear\n")
    assert load("t.csv", label_file=titled, labels="kind").labels.tolist() == KINDS
    strange = write("s.csv", "tree,kind\nx,pear\ny,fig\nz,pear\n")
    with pytest.warns(UserWarning, match="share no name"):
        assert load("t.csv", label_file=strange, labels="kind").labels.tolist() == KINDS


def test_two_rows_of_axes_are_not_samples(rng):
    waves, rows = np.linspace(400, 900, 16), rng.random((6, 16))
    np.savetxt("a.csv", np.vstack([waves, 1e7 / waves, rows]), delimiter=",")
    with pytest.raises(ValueError, match="--skip-rows 2"):
        load("a.csv")
    np.testing.assert_array_equal(load("a.csv", skip_rows=2).dense(), rows)


def test_a_gap_does_not_change_the_delimiter():
    path = write("a.data", '1.5  2.5\t"a b"\n3.5  NA\t"c d"\n4.5  0.5\t"e f"\n')
    with pytest.raises(ValueError, match="row 2, column 2.*'NA'"):
        load(path, drop=("3",))


def test_gct_obeys_drop_and_labels():
    path = write("a.gct", "#1.2\n2\t3\nName\tAbout\ta\tb\tc\ng\tx\t1\t2\t3\nh\ty\t4\t6\t5\n")
    found = load(path, drop=("b",), labels="About")
    assert (found.dense().tolist(), found.labels.tolist()) == ([[1, 3], [4, 5]], ["x", "y"])


WRITERS = {
    "a.npy": lambda path: np.save(path, X),
    "a.npz": lambda path: np.savez(path, X=X),
    "s.npz": lambda path: scipy.sparse.save_npz(path, scipy.sparse.csr_array(X)),
    "a.mat": lambda path: scipy.io.savemat(path, {"X": X}),
    "a.mtx": lambda path: scipy.io.mmwrite(path, X),
    "a.h5ad": lambda path: anndata_07([0, 1, 0]),
    "a.csv": lambda path: write(path, "p,q\n1.5,2\n0.5,1\n"),
    "a.parquet": lambda path: pd.DataFrame(X, columns=["p", "q"]).to_parquet(path),
    "a.jsonl": lambda path: write(path, '{"v": [1, 2]}\n{"v": [4, 3]}\n'),
    "a.svm": lambda path: write(path, "1 0:1.5 1:2\n0 1:3\n"),
    "a.gct": lambda path: write(path, "#1.2\n2\t2\nName\tAbout\ta\tb\ng\tx\t1\t2\nh\ty\t4\t3\n"),
    "a.vec": lambda path: write(path, "2 2\nof 0.5 1.5\nto 2.5 0.25\n"),
    "synthetic": lambda path: None,
}
# No file above can be read under any of these.
IMPOSSIBLE = {
    "labels": "nonsense",
    "label_file": "nonsense",
    "array": "nonsense",
    "drop": ("nonsense",),
    "delimiter": "1",
    "decimal": "comma",
    "encoding": "utf-32",
    "skip_rows": 50,
    "skip_footer": 50,
    "features": 1,
    "index_base": 1,
    "label_type": "line",
    "pair_by": "name",
}


@pytest.mark.parametrize("path", WRITERS)
def test_no_reader_ignores_an_option(path):
    WRITERS[path](path)
    plain = load(path)
    tried = {*IMPOSSIBLE, "header", "row_names", "transpose"}
    assert tried == {field.name for field in dataclasses.fields(ReadOptions)}
    for option, value in IMPOSSIBLE.items():
        if (path, option) != ("a.gct", "decimal"):  # its numbers are whole
            with pytest.raises((ValueError, FileNotFoundError)):
                load(path, **{option: value})
    assert load(path, transpose=True).n == plain.d
    for option, value in [
        ("header", "no"),
        ("row_names", "no" if plain.row_names is not None else "yes"),
    ]:
        try:
            found = load(path, **{option: value})
        except ValueError:
            continue
        unchanged = found.n == plain.n and (found.row_names is None) == (plain.row_names is None)
        assert not unchanged or (path, option) == ("a.vec", "header")


def test_label_types_apply_to_arrays():
    np.savez("a.npz", X=X, y=[3, 1, 2], z=["3", "1", "2"])
    assert load("a.npz", labels="y", label_type="text").labels.tolist() == ["3", "1", "2"]
    assert load("a.npz", labels="z", label_type="number").labels.tolist() == [3, 1, 2]


WORDS = st.text(st.sampled_from(list("ab1.,;\t\r\n \"'=@#é")), max_size=5) | st.just("Total")


@pytest.mark.slow
@settings(max_examples=60)
@given(
    st.lists(st.tuples(WORDS, WORDS), min_size=3, max_size=3),
    st.sampled_from(["csv", "tsv", "parquet"]),
)
def test_what_jlrp_writes_comes_back_unchanged(texts, suffix):
    names, labels = map(list, zip(*texts, strict=True))
    pd.DataFrame({"id": names, "v": X.tolist(), "=kind": labels}).to_parquet("in.parquet")
    for out in (f"out.{suffix}", "out.npy"):
        assert main(["project", "in.parquet", out, "--k=2", "--labels==kind", "--overwrite"]) == 0
    found = load(f"out.{suffix}", labels="=kind", label_type="text")
    assert (found.row_names.tolist(), found.labels.tolist()) == (names, labels)
    np.testing.assert_array_equal(found.dense(), np.load("out.npy"))


def test_a_name_of_two_lines_in_anothers_table():
    pd.DataFrame(X, ["u", "two\nlines", 'a "b"'], ["p", "q"]).to_csv("t.tsv", sep="\t")
    assert load("t.tsv").row_names.tolist() == ["u", "two\nlines", 'a "b"']
