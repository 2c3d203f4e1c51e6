"""Files that claim or expand to far more than they hold, and files that lead elsewhere."""

import bz2
import gzip
import json
import struct
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io

from jlrp import data
from jlrp.data import ReadOptions

CAPPED = """
import pathlib, resource, sys
import h5py, pyarrow.parquet, safetensors
from jlrp import data
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)
for path in pathlib.Path(sys.argv[1]).iterdir():
    try:
        data.load(path)
    except (ValueError, MemoryError) as error:
        print(path.name if path.name in str(error) else repr(error))
"""


def write_liars(folder):
    rows = b"1,2\n" * 2**22
    (folder / "rows.csv.gz").write_bytes(gzip.compress(rows) * 500)
    (folder / "line.csv.bz2").write_bytes(bz2.compress(b"1" * 2**22) * 2000)
    with zipfile.ZipFile(folder / "rows.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("rows.csv", rows)
        archive.getinfo("rows.csv").file_size = 2**36
    with h5py.File(folder / "hollow.h5", "w") as file:
        file.create_dataset("X", (10**6, 10**5), "f4", chunks=True)
    for kind, sizes in (("coordinate", f"9 9 {10**11}"), ("array", "300000 300000")):
        text = f"%%MatrixMarket matrix {kind} real general\n{sizes}\n1 1 1\n"
        (folder / f"{kind}.mtx").write_text(text)
    (folder / "wide.fvecs").write_bytes(struct.pack("<i3f", 2**30, 1, 2, 3))
    (folder / "many.vec").write_text(f"{10**11} 2\na 1 2\nb 3 4\n")
    about = {"X": {"dtype": "F32", "shape": [10**6, 10**4], "data_offsets": [0, 4 * 10**10]}}
    header = json.dumps(about).encode()
    (folder / "x.safetensors").write_bytes(struct.pack("<Q", len(header)) + header + bytes(64))
    scipy.io.savemat(path := folder / "x.mat", {"X": np.ones((3, 5))})
    sizes = struct.pack("<2i", 3, 5), struct.pack("<2i", 10**5, 10**5)
    path.write_bytes(path.read_bytes().replace(*sizes))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_each_is_refused_by_name_in_a_gigabyte(tmp_path):
    write_liars(tmp_path)
    line = [sys.executable, "-c", CAPPED, tmp_path]
    said = subprocess.run(line, capture_output=True, text=True, check=True).stdout
    assert sorted(said.splitlines()) == sorted(path.name for path in tmp_path.iterdir())


def link(file, other):
    file["X"] = h5py.ExternalLink(other, "X")


def soft_link(file, other):
    file["away"], file["X"] = h5py.ExternalLink(other, "/"), h5py.SoftLink("/away/X")


def virtual(file, other):
    layout = h5py.VirtualLayout((3, 3), "f8")
    layout[:] = h5py.VirtualSource(other, "X", (3, 3))
    file.create_virtual_dataset("X", layout)


def raw_storage(file, other):
    file.create_dataset("X", (3, 3), "u1", external=[(other, 0, 9)])


@pytest.mark.parametrize("lead", [link, soft_link, virtual, raw_storage])
@pytest.mark.parametrize("array", [None, "X"])
def test_hdf5_never_leads_to_another_file(tmp_path, lead, array):
    with h5py.File(other := str(tmp_path / "other.h5"), "w") as file:
        file["X"] = np.eye(3)
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        lead(file, other)
    with pytest.raises(ValueError, match="never followed"):
        data.load(path, ReadOptions(array=array))
