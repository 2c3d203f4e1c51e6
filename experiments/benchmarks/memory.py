"""The peak resident memory of whole processes, imports included. It writes 4 GB of scratch."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

# A process starts with its parent's peak, so a small one goes between.
LAUNCH = """
import resource, subprocess, sys
subprocess.run([sys.executable, *sys.argv[1:]], stdout=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
SETUP = "import jax, jlrp, numpy as np, scipy.sparse; key = jax.random.key(0)\n"
DISTANCES = """
X = np.random.default_rng(0).standard_normal((20_000, 784), np.float32)
jlrp.sweep.distortions(key, X, ks=range(96, 769, 96), trials=4)
"""
LARGE_K = """
from flax import nnx
X = np.random.default_rng(0).standard_normal((100, 200_000), np.float32) / 450
jlrp.sweep.{call}, ks=[10**8], trials=1).block_until_ready()
"""
LARGE_CALLS = {
    "distances": "distortions(key, X",
    "network": "network_errors(key, jlrp.network.SigmoidNet(200_000, 32, rngs=nnx.Rngs(0)), X",
}
WIDE = """
X = scipy.sparse.random_array((15_000, 300_000), density=1e-4, format="csr", dtype="f4", rng=0)
S = jlrp.draw(key, "countsketch", d=300_000, k=256)
jax.block_until_ready({call})
"""
WIDE_CALLS = {
    "distortion of 5,000": "jlrp.distortion(S, X[:5000])",
    "neighbours": "jlrp.neighbors.build(key, X, k=256)",
    "train_behind": "jlrp.network.train_behind(key, X, np.arange(15_000) % 2, k=256, hidden=32)",
}
TREE = """
tree = [jax.numpy.ones((1000, 1000)) for _ in range(10)]
S = jlrp.draw(key, {family!r}, d=10**7, k=256, stored={stored})
jlrp.project_tree(S, tree).block_until_ready()
"""
HUGE_TREE = """
tree = [jax.numpy.full((2**13, 2**13), at, {dtype!r}) for at in range(1, 18)]
S = jlrp.draw(key, "countsketch", d=17 * 2**26, k=1024, stored=False)
jlrp.project_tree(S, tree, dtype="float32").block_until_ready()
"""
CSR = """
X = scipy.sparse.random_array((1000, 2_000_000), density=5e-5, format="csr", dtype="f4", rng=0)
S = jlrp.draw(key, {family!r}, d=2_000_000, k=256, stored={stored})
jlrp.project(S, X).block_until_ready()
"""
WAYS = {
    "gaussian": False,
    "very_sparse": True,
    "sparse_jl": False,
    "countsketch": True,
    "srht": True,
}


def peak(title: str, *args: str) -> None:
    start = time.perf_counter()
    done = subprocess.run([sys.executable, "-c", LAUNCH, *args], capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{title} failed:\n{done.stderr}")
    size = int(done.stdout) * (1 if sys.platform == "darwin" else 1024) / 1e9
    print(f"  {size:5.2f} GB {time.perf_counter() - start:6.1f} s  {title}", flush=True)


def write_npy(path: str, block: np.ndarray) -> None:
    with open(path, "wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (10**6, block.shape[1])}
        np.lib.format.write_array_header_1_0(file, header)
        for _ in range(10**6 // len(block)):
            block.tofile(file)


def write_parquet(path: str, block: np.ndarray) -> None:
    table = pa.table({"embedding": pa.FixedSizeListArray.from_arrays(block.ravel(), 1000)})
    with pq.ParquetWriter(path, table.schema, use_dictionary=False) as writer:
        for _ in range(5):  # row groups of 400 MB
            writer.write_table(pa.concat_tables([table] * 100))


def write_csv(path: str, block: np.ndarray) -> None:
    rows = "".join(",".join(row) + "\n" for row in block.astype(str))
    with open(path, "w") as file:
        file.writelines([rows] * (2 * 10**9 // len(rows) + 1))


def project_files(scratch: str) -> None:
    block = np.random.default_rng(0).standard_normal((1000, 1000), np.float32)
    for name, write in {"X.npy": write_npy, "X.parquet": write_parquet, "X.csv": write_csv}.items():
        write(path := f"{scratch}/{name}", block)
        line = "-m", "jlrp", "project", path, f"{scratch}/Y.npy", "--k", "100", "--overwrite"
        peak(f"jlrp project {name}, {os.path.getsize(path) / 1e9:.1f} GB", *line)
        os.remove(path)


if __name__ == "__main__":
    print("\npeak memory and time of a whole process")
    peak("distance sweep over 20,000 points", "-c", SETUP + DISTANCES)
    for title, call in LARGE_CALLS.items():
        peak(f"a trial at d = 200,000, k = 1e8, {title}", "-c", SETUP + LARGE_K.format(call=call))
    for title, call in WIDE_CALLS.items():
        peak(f"15,000 x 300,000 CSR, {title}", "-c", SETUP + WIDE.format(call=call))
    for title, code in [("pytree of 1e7 numbers", TREE), ("1,000 x 2,000,000 CSR", CSR)]:
        for family, stored in WAYS.items():
            script = SETUP + code.format(family=family, stored=stored)
            peak(f"{title}, {family}, stored={stored}", "-c", script)
    for dtype in ("float16", "bfloat16"):
        script = SETUP + HUGE_TREE.format(dtype=dtype)
        peak(f"pytree of 1.14e9 numbers, 2.28 GB in {dtype}, countsketch", "-c", script)
    with tempfile.TemporaryDirectory() as scratch:
        project_files(scratch)
        for at, trials in enumerate(["8", "80", "800"]):  # the first fills the compilation cache
            line = "-m", "jlrp", "sweep", "distances", "--trials", trials, f"--out={scratch}/{at}"
            peak(f"jlrp sweep distances --trials {trials}", *line)
