"""What was loaded never changes in silence with its file."""

import os

import numpy as np
import pytest

from jlrp import data
from jlrp.data import ReadOptions, _load, _numpy

X = np.arange(12.0).reshape(4, 3) ** 2 % 7 + 0.5


def write(path, rows, second):
    np.save(path, rows) if path.suffix == ".npy" else np.savetxt(path, rows)
    os.utime(path, (second, second))


def test_a_small_file_is_not_mapped(tmp_path):
    write(path := tmp_path / "X.npy", X, 1)
    found = data.load(path)
    write(path, -X, 1)
    np.testing.assert_array_equal(found.samples, X)


@pytest.mark.parametrize("transpose", [False, True])
def test_a_mapped_file_may_be_replaced_but_not_rewritten(tmp_path, monkeypatch, transpose):
    monkeypatch.setattr(_numpy, "BLOCK_BYTES", 0)
    write(path := tmp_path / "X.npy", X, 1)
    replaced = data.load(path, ReadOptions(transpose=transpose))
    assert "memory-mapped" in replaced.notes
    write(tmp_path / "new.npy", 2 * X, 2)
    (tmp_path / "new.npy").replace(path)
    np.testing.assert_array_equal(replaced.dense(), X.T if transpose else X)
    rewritten = data.load(path, ReadOptions(transpose=transpose))
    write(path, -X, 3)
    with pytest.raises(ValueError, match="X.npy has changed"):
        rewritten.dense()


@pytest.mark.parametrize("name", ["X.txt", "X.npy"])
@pytest.mark.parametrize("in_folder", [False, True])
def test_two_versions_of_a_file_never_mix(tmp_path, name, in_folder):
    write(path := tmp_path / name, X, 1)
    source = tmp_path if in_folder else path
    loaded, rows = data.load(source), _load.stream(source, ReadOptions())
    write(path, -X, 2)
    np.testing.assert_array_equal(loaded.dense(), X)
    with pytest.raises(ValueError, match="has changed"):
        list(rows.blocks())
