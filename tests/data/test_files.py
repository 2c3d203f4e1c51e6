import gzip
import io
import pickle
import struct
import zipfile

import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import dump_svmlight_file

from jlrp import data
from jlrp.data import ReadOptions

IMAGES = np.arange(60, dtype=np.uint8).reshape(5, 3, 4)
FLAT, LABELS = IMAGES.reshape(5, 12), np.uint8([3, 1, 4, 1, 5])


def idx(array, shape=None):
    shape = shape or array.shape
    return struct.pack(f">HBB{len(shape)}I", 0, 8, len(shape), *shape) + array.tobytes()


def npy_claiming(shape):
    header = {"descr": "<f4", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), header)
    return file.getvalue() + bytes(64)


def zipped(content):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("X.npy", content)
    return file.getvalue()


@pytest.mark.parametrize(
    ("array", "dtype"),
    [(IMAGES, "f4"), (np.asfortranarray(IMAGES, ">f8"), "f8"), (FLAT.astype("f2"), "f2")],
)
def test_npy_is_mapped_and_flattened(tmp_path, monkeypatch, array, dtype):
    monkeypatch.setattr("jlrp.data._numpy.BLOCK_BYTES", 0)
    with open(path := tmp_path / "X.NPY", "wb") as file:
        np.save(file, array)
    dataset = data.load(path)
    assert not dataset.samples.flags.owndata
    np.testing.assert_array_equal(np.vstack([*dataset.blocks(2)]), FLAT.astype(dtype), strict=True)


def test_npz(tmp_path):
    np.savez_compressed(path := tmp_path / "both.npz", X=IMAGES, y=LABELS)
    dataset = data.load(path, ReadOptions(labels="y"))
    np.testing.assert_array_equal(dataset.dense(), FLAT)
    np.testing.assert_array_equal(dataset.labels, LABELS)
    np.savez(path, train=FLAT, test=FLAT[:2])
    with pytest.raises(ValueError, match="--array from: 'train'"):
        data.load(path)
    assert data.load(path, ReadOptions(array="test")).n == 2
    scipy.sparse.save_npz(path, scipy.sparse.csc_matrix(FLAT))
    assert scipy.sparse.issparse(next(data.load(path).blocks(2)))
    np.testing.assert_array_equal(data.load(path).dense(), FLAT)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_idx(tmp_path, pack):
    (images := tmp_path / "train-images-idx3-ubyte").write_bytes(pack(idx(IMAGES)))
    (labels := tmp_path / "train-labels-idx1-ubyte").write_bytes(pack(idx(LABELS)))
    dataset = data.load(images, ReadOptions(label_file=str(labels)))
    np.testing.assert_array_equal(dataset.dense(), FLAT)
    np.testing.assert_array_equal(dataset.labels, LABELS)


@pytest.mark.parametrize("zero_based", [False, True])
def test_svmlight(tmp_path, zero_based):
    path = str(tmp_path / "a9a")
    dump_svmlight_file(
        FLAT / 4, 1.0 * LABELS, path, zero_based=zero_based, comment="x", query_id=range(5)
    )
    dataset = data.load(path)
    np.testing.assert_array_equal(dataset.dense(), FLAT / 4)
    np.testing.assert_array_equal(dataset.labels, LABELS)


def test_svmlight_does_not_guess_a_shift(tmp_path):
    (path := tmp_path / "new.svm").write_text("1 2:0.5\n")
    with pytest.raises(ValueError, match="--index-base"):
        data.load(path, ReadOptions(features=4))
    assert data.load(path, ReadOptions(features=4, index_base=0)).dense().tolist() == [
        [0, 0, 0.5, 0]
    ]


def saved(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("x.npy", npy_claiming((10**9, 1000)), "needs 4 TB"),
        ("x.npz", zipped(npy_claiming((10**9, 1000))), "needs 4 TB"),
        ("x", idx(IMAGES, (10**9, 28, 28)), "needs 784 GB"),
        ("x.gz", gzip.compress(idx(IMAGES, (10**9, 28, 28))), "needs 784 GB"),
        ("x.gz", gzip.compress(idx(IMAGES, (6, 3, 4))), "needs 72 bytes"),
        ("x.gz", gzip.compress(idx(IMAGES))[:-12], "cut short"),
        ("x", idx(IMAGES, (4, 3, 4)), "holds more"),
        ("x.npy", saved(np.array([[{}]], object)), "pickled"),
        ("x.pkl", pickle.dumps(FLAT), "a pickle"),
        ("x.npy", b"not an array", "not a readable"),
        ("x.npz", b"not an archive", "damaged"),
        ("x.npy", saved(np.ones(3)), r"got shape \(3,\)"),
        ("x.npy", saved(np.ones((2, 2), complex)), "real numbers"),
        ("x.npy", saved(np.array([[1, 2], [3, np.inf]])), "infinite value at row 1, column 1"),
        ("x.svm", b"1 1:2\n0 3:nan", "row 2, column 2"),
        ("x.svm", b"1 1:2 1:3", "twice"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=message):
        data.load(tmp_path / name).dense()


def test_sparse_data_too_large_to_be_dense(tmp_path):
    scipy.sparse.save_npz(path := tmp_path / "x.npz", scipy.sparse.csr_array((10**5, 10**9)))
    with pytest.raises(MemoryError, match="would need .* PB"):
        data.load(path).dense()


def test_a_split_is_held_out_and_scaled():
    task = data.split(data.mnist(), task="parity", input_scale=3)
    (X, y), (held, _) = task.train, task.test
    assert (X.shape, held.shape, task.outputs, set(y)) == ((4000, 784), (1000, 784), None, {0, 1})
    assert not {row.tobytes() for row in X} & {row.tobytes() for row in held}
    assert np.mean(np.sum(X**2, axis=1)) == pytest.approx(9, rel=1e-4)
    assert data.split(data.synthetic()).outputs == 10
    assert data.split(data.Dataset("x", FLAT, LABELS / 7)).name == "regression"
    with pytest.raises(ValueError, match="look like one class"):
        data.split(data.Dataset("x", FLAT, np.array(["cat", "Cat", "dog", "dog", "dog"])))
