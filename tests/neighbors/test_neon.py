"""The search for ARM, built by a cross-compiler and run in an emulator, against the JAX path."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from helpers import rows_in_doubt

from jlrp import neighbors
from jlrp._backend import kernels
from jlrp._backend.kernels import build
from jlrp.neighbors._coded import Searcher
from jlrp.neighbors._costs import Found
from jlrp.neighbors._scan import Scan

COMPILER, EMULATOR = "aarch64-linux-gnu-g++", "qemu-aarch64"
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not (shutil.which(COMPILER) and shutil.which(EMULATOR)),
        reason="it needs Debian's g++-aarch64-linux-gnu and qemu-user",
    ),
]


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    target = tmp_path_factory.mktemp("neon") / "search"
    flags = [flag for flag in build._FLAGS if flag != "-shared"]
    source = Path(__file__).with_name("search_from_a_pipe.cc")
    line = [COMPILER, *flags, "-Werror", "-static", "-I", build.FOLDER, source, "-o", target]
    subprocess.run(line, check=True)
    return target


def emulated(program, scan, probes, sketches, count):
    queries = np.float64(probes.points), np.float32(sketches), probes.norms, probes.shifts
    parts = [bytes(scan.index), *(a.tobytes() for a in (*scan.arrays, *queries, np.int64(count)))]
    stream = b"".join(np.int64(len(part)).tobytes() + part for part in parts)
    done = subprocess.run([EMULATOR, program], input=stream, capture_output=True, check=True)
    assert done.stderr == b"NEON"
    size = len(probes.norms) * count
    costs = np.frombuffer(done.stdout, np.float64, size)
    rows = np.frombuffer(done.stdout, np.int32, size, 8 * size)
    measured = np.frombuffer(done.stdout, np.int64, offset=12 * size)
    return Found(costs.reshape(-1, count), rows.reshape(-1, count), measured)


def test_all_the_kernels_compile_for_arm(tmp_path):
    outcome = build.build(tmp_path / "arm.so", [COMPILER, "-Werror"])
    assert (outcome.returncode, outcome.stderr) == (0, "")


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "inner_product"])
@pytest.mark.parametrize(("bits", "k"), [(1, 61), (2, 61), (3, 61), (4, 301)])
def test_neon_finds_what_jax_finds_and_reads_as_few_rows(
    program, monkeypatch, tmp_path, key, rng, metric, bits, k
):
    rows = rng.standard_normal((1014, 50), np.float32) + 1
    np.save(tmp_path / "points.npy", rows[11:])
    points = np.load(tmp_path / "points.npy", mmap_mode="r")
    queries = rows[:11] / np.linalg.norm(rows[:11], axis=1, keepdims=True) * 0.9
    searcher = Searcher.of(neighbors.build(key, points, k=k, bits=bits, metric=metric))
    recall = 1 - 1e-6

    monkeypatch.setattr(kernels, "search", lambda: None)
    expected = searcher.with_recall(queries, 5, recall)
    monkeypatch.setattr(kernels, "search", lambda: emulated)
    monkeypatch.setattr(Scan, "search", lambda *arguments: emulated(program, *arguments))
    found = searcher.with_recall(queries, 5, recall)

    np.testing.assert_array_equal(found.rows, expected.rows)
    np.testing.assert_allclose(found.costs, expected.costs, rtol=1e-5)
    needed = rows_in_doubt(searcher, queries, expected, recall)
    assert np.all(found.measured >= needed)
    assert found.measured.sum() <= 1.1 * needed.sum()
