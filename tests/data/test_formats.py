"""Each format, written by its own library and read back."""

import bz2
import csv
import gzip
import json
import lzma
import sys
import zipfile

import h5py
import jax.numpy as jnp
import ml_dtypes
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import safetensors.numpy
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import dump_svmlight_file

import jlrp
from jlrp import data
from jlrp.data import ReadOptions, _stream, _text


def lists(X):
    return pa.table({"id": [f"r{i}" for i in range(len(X))], "embedding": X.tolist()})


def fixed_lists(X):
    return pa.table({"v": pa.FixedSizeListArray.from_arrays(X.ravel(), X.shape[1])})


def frame(X):
    return pd.DataFrame(X, [f"r{i}" for i in range(len(X))], [f"x{j}" for j in range(X.shape[1])])


def arrow_stream(path, X):
    with pa.ipc.new_stream(str(path), lists(X).schema) as writer:
        writer.write_table(lists(X), max_chunksize=3)


def hdf5(path, X):
    with h5py.File(path, "w") as file:
        file.create_dataset("train/features", data=X, compression="gzip")


def h5ad(path, X, kind="csr", codes=None):
    """As AnnData's specification of its files has it."""
    with h5py.File(path, "w") as file:
        group, sparse = file.create_group("X"), scipy.sparse.csr_array(X).asformat(kind)
        group.attrs.update({"encoding-type": f"{kind}_matrix", "shape": X.shape})
        for part in ("data", "indices", "indptr"):
            group[part] = getattr(sparse, part)
        file["obs/_index"] = [f"cell{i}" for i in range(len(X))]
        file["obs"].attrs["_index"] = "_index"
        file["obsm/X_pca"] = X[:, :2]
        if codes is not None:
            file["obs/kind/categories"], file["obs/kind/codes"] = ["B", "T"], codes


def fvecs(path, X):
    np.hstack([np.full((len(X), 1), X.shape[1], "<i4").view("<f4"), X.astype("<f4")]).tofile(path)


def word_vectors(path, X):
    rows = (f"{7 * i + 3} {' '.join(map(repr, row))}\n" for i, row in enumerate(X.tolist()))
    path.write_text(f"{len(X)} {X.shape[1]}\n" + "".join(rows))


def packed(pack):
    return lambda path, X: path.write_bytes(pack(frame(X).to_csv().encode()))


def shards(path, X):
    path.mkdir()
    (path / "_SUCCESS").touch()
    for at, row in enumerate(X):
        pq.write_table(fixed_lists(row[None]), path / f"part-{at}.parquet")


WRITERS = {
    "lists.parquet": lambda path, X: pq.write_table(lists(X), path, row_group_size=4),
    "fixed.parquet": lambda path, X: pq.write_table(fixed_lists(X), path),
    "columns.parquet": lambda path, X: frame(X).to_parquet(path),
    "file.arrow": lambda path, X: pyarrow.feather.write_feather(lists(X), path),
    "stream.arrow": arrow_stream,
    "records.jsonl": lambda path, X: path.write_text(
        "\n".join(map(json.dumps, lists(X).to_pylist()))
    ),
    "lists.jsonl": lambda path, X: path.write_text("\n".join(map(json.dumps, X.tolist()))),
    "x.safetensors": lambda path, X: safetensors.numpy.save_file({"X": X}, path),
    "x.h5": hdf5,
    "rows.h5ad": h5ad,
    "columns.h5ad": lambda path, X: h5ad(path, X, "csc"),
    "dense.mtx": scipy.io.mmwrite,
    "sparse.mtx": lambda path, X: scipy.io.mmwrite(path, scipy.sparse.coo_array(X)),
    "dense.mat": lambda path, X: scipy.io.savemat(path, {"X": X}, do_compression=True),
    "sparse.mat": lambda path, X: scipy.io.savemat(path, {"X": scipy.sparse.csc_matrix(X)}),
    "x.fvecs": fvecs,
    "x.vec": word_vectors,
    "x.svm": lambda path, X: dump_svmlight_file(X, np.ones(len(X)), str(path)),
    "cells.csv": lambda path, X: lists(X).to_pandas().to_csv(path, index=False),
    "x.csv.gz": packed(gzip.compress),
    "x.csv.bz2": packed(bz2.compress),
    "x.csv.xz": packed(lzma.compress),
    "x.csv.zip": lambda path, X: frame(X).to_csv(path),
    "shards": shards,
}


def sample(n, d, seed):
    """Eighths, which every format holds exactly."""
    rng = np.random.default_rng(seed)
    X = rng.integers(-400, 400, (n, d)) / 8 * (rng.random((n, d)) < 0.7)
    X[0, 0] = X[-1, -1] = 0.375
    return X


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=6)
@given(n=st.integers(2, 13), d=st.integers(2, 9), seed=st.integers(0, 99))
def test_what_a_library_wrote_is_read(tmp_path_factory, name, n, d, seed):
    WRITERS[name](path := tmp_path_factory.mktemp("data") / name, X := sample(n, d, seed))
    np.testing.assert_array_equal(data.load(path).dense(), X)


@pytest.mark.quick_cases()
@pytest.mark.parametrize("name", WRITERS)
def test_project_streams_it(jlrp_command, tmp_path, monkeypatch, key, name):
    for module in (_stream, _text):
        monkeypatch.setattr(module, "BLOCK_BYTES", 300)
    WRITERS[name](tmp_path / name, X := sample(24, 8, 0))
    jlrp_command(f"project {name} Y.npy --k 3")
    expected = jlrp.project(jlrp.draw(key, "gaussian", d=8, k=3), X)
    np.testing.assert_allclose(np.load("Y.npy"), expected, atol=1e-4)


def test_text_keeps_every_digit(tmp_path, rng):
    X = rng.standard_normal((2000, 5)) * 10.0 ** rng.integers(-300, 300, (2000, 5))
    frame(X).to_csv(path := tmp_path / "X.csv")
    np.testing.assert_array_equal(data.load(path).dense(), X)


def test_bfloat16_and_bytes(tmp_path):
    X = np.arange(12).reshape(3, 4) / 4
    jnp.save(tmp_path / "X.npy", jnp.asarray(X, jnp.bfloat16))
    safetensors.numpy.save_file({"X": X.astype(ml_dtypes.bfloat16)}, tmp_path / "X.safetensors")
    for name in ("X.npy", "X.safetensors"):
        np.testing.assert_array_equal(data.load(tmp_path / name).dense(), X)
    np.hstack([np.tile([4, 0, 0, 0], (3, 1)), 80 * X]).astype("u1").tofile(tmp_path / "X.bvecs")
    np.testing.assert_array_equal(data.load(tmp_path / "X.bvecs").dense(), 80 * X)


def test_cells_keep_their_names_and_kinds(tmp_path):
    h5ad(path := tmp_path / "cells.h5ad", X := sample(3, 4, 0), codes=[1, 0, 1])
    cells = data.load(path, ReadOptions(labels="kind"))
    assert cells.is_sparse
    assert list(cells.labels) == ["T", "B", "T"]
    assert list(cells.row_names) == ["cell0", "cell1", "cell2"]
    np.testing.assert_array_equal(
        data.load(path, ReadOptions(array="obsm/X_pca")).dense(), X[:, :2]
    )
    h5ad(path, X, codes=[1, -1, 1])
    with pytest.raises(ValueError, match="no value in row 2"):
        data.load(path, ReadOptions(labels="kind"))


def test_one_of_several_columns_of_lists(tmp_path):
    X = sample(3, 4, 0)
    pq.write_table(lists(X).append_column("small", [X[:, :2].tolist()]), path := tmp_path / "x")
    with pytest.raises(ValueError, match="--array from: 'embedding', 'small'"):
        data.load(path)
    np.testing.assert_array_equal(data.load(path, ReadOptions(array="small")).dense(), X[:, :2])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([[1.0, 2.0], [3.0], [4.0, 5.0, 6.0]], "row 2.*not as long"),
        ([[1.0, 2.0], None], "row 2.*missing"),
        ([[1.0, 2.0], [3.0, None]], "row 2.*missing"),
    ],
)
def test_flawed_lists(tmp_path, rows, message):
    pq.write_table(pa.table({"v": rows}), path := tmp_path / "x.parquet")
    with pytest.raises(ValueError, match=message):
        data.load(path)


def test_shards_must_agree(tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n1.5,2\n3,4\n")
    (tmp_path / "b.csv").write_text("y,x\n1.5,2\n3,4\n")
    with pytest.raises(ValueError, match="names its columns otherwise"):
        data.load(tmp_path)
    np.save(tmp_path / "c.npy", np.eye(2))
    with pytest.raises(ValueError, match="mixes formats"):
        data.load(tmp_path)


def test_shards_of_svmlight_share_their_columns(tmp_path):
    (tmp_path / "part-2").write_text("1 1:2\n")
    (tmp_path / "part-10").write_text("0 0:1 2:3\n")
    np.testing.assert_array_equal(data.load(tmp_path).dense(), [[0, 2, 0], [1, 0, 3]])


def test_parquet_is_written_with_names_and_labels(jlrp_command, key):
    frame(X := sample(3, 4, 0)).assign(code=["007", "7", "=1"]).to_csv("X.csv")
    jlrp_command("project X.csv Y.parquet --k 2 --labels code")
    table = pd.read_parquet("Y.parquet")
    assert list(table["name"]) == ["r0", "r1", "r2"]
    assert list(table["code"]) == ["007", "7", "=1"]
    expected = jlrp.project(jlrp.draw(key, "gaussian", d=4, k=2), X)
    np.testing.assert_allclose(table[["z0", "z1"]], expected, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "module"),
    [("lists.parquet", "pyarrow.parquet"), ("x.h5", "h5py"), ("x.safetensors", "safetensors")],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, name, module):
    WRITERS[name](tmp_path / name, sample(3, 4, 0))
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match="'formats' extra"):
        data.load(tmp_path / name)


def zipped(path, *members):
    with zipfile.ZipFile(path, "w") as archive:
        for member in members:
            archive.writestr(member, b"\x80\x02")


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: frame(np.eye(3)).to_pickle(path), "a pickle.*numpy.save"),
        (lambda path: zipped(path, "m/data.pkl", "m/version"), "PyTorch"),
        (lambda path: zipped(path, "xl/workbook.xml", "a"), "spreadsheet.*CSV"),
        (lambda path: frame(np.eye(3)).to_json(path), "is JSON.*lines=True"),
        (lambda path: frame(np.eye(3)).to_html(path), "HTML"),
        (lambda path: frame(np.eye(3)).to_stata(path, version=118), "Stata"),
        (lambda path: path.write_bytes(b"\x28\xb5\x2f\xfd" + bytes(range(99))), "zstd -d"),
        (lambda path: path.write_bytes(bytes(range(1, 256))), "binary, in no format"),
    ],
)
def test_another_format_is_named(tmp_path, write, message):
    write(path := tmp_path / "file")
    with pytest.raises(ValueError, match=message) as refusal:
        data.load(path)
    assert str(refusal.value).isprintable()
    assert "\\x" not in str(refusal.value)


def test_a_null_that_starts_a_list_in_json(tmp_path):
    (path := tmp_path / "x.jsonl").write_text('{"v": [null, 1.5]}\n{"v": [2, 3]}\n')
    with pytest.raises(ValueError, match="row 1.*missing"):
        data.load(path)


@pytest.mark.parametrize(("sep", "decimal"), [(",", "."), (";", ","), (" ", ".")])
def test_a_wide_table(tmp_path, sep, decimal):
    table, path = frame(X := sample(5, 70, 0)).assign(kind=list("ababa")), tmp_path / "X.csv"
    table.to_csv(path, sep=sep, decimal=decimal, index_label="who")
    found = data.load(path, options := ReadOptions(labels="kind"))
    np.testing.assert_array_equal(found.dense(), X)
    assert (list(found.row_names), "".join(found.labels)) == (list(table.index), "ababa")
    table.iloc[3, 40] = np.nan
    table.to_csv(path, sep=sep, decimal=decimal, index_label="who")
    with pytest.raises(ValueError, match="row 5"):
        data.load(path, options)


@pytest.mark.parametrize("name", ["plain", "a,b", 'say "a"'])
def test_a_wide_table_with_quoted_names(tmp_path, name):
    (table := frame(X := sample(5, 70, 0))).index = [f"{name}{at}" for at in range(5)]
    table.to_csv(path := tmp_path / "X.csv", quoting=csv.QUOTE_NONNUMERIC)
    np.testing.assert_array_equal((found := data.load(path)).dense(), X)
    assert list(found.row_names) == list(table.index)


@pytest.mark.quick_cases()
@pytest.mark.parametrize("width", [2, 70])
@pytest.mark.parametrize("cell", ["True", "1_0", "0x10", "", "1,2"])
def test_a_late_cell_that_is_no_number(tmp_path, monkeypatch, width, cell):
    monkeypatch.setattr(data._text, "BLOCK_BYTES", 2)  # so that the row is a chunk of its own
    np.savetxt(path := tmp_path / "X.csv", sample(201, width, 0), delimiter=",")
    with path.open("a") as file:
        file.write(",".join([cell] * (width - 1) + [cell or "1"]) + "\n")
    with pytest.raises(ValueError, match="row 202"):
        data.load(path)


@pytest.mark.slow
def test_an_extra_cell_where_pandas_starts_a_piece(tmp_path):
    (path := tmp_path / "X.csv").write_text("a,b\n" + "1.5,2.5\n" * 2**18 + "1.5,2.5,3.5\n1,2\n")
    with pytest.raises(ValueError, match=f"row {2**18 + 2}"):
        data.load(path)
