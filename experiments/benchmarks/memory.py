"""The peak resident memory of whole processes, imports included. It writes 4 GB of scratch."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np

SETUP = "import jax, jlrp, numpy as np, scipy.sparse; key = jax.random.key(0)\n"
DISTANCES = """
X = np.random.default_rng(0).standard_normal((20_000, 784), np.float32)
jlrp.sweep.distortions(key, X, ks=range(96, 769, 96), trials=4)
"""
TREE = """
tree = [jax.numpy.ones((1000, 1000)) for _ in range(10)]
S = jlrp.draw(key, {family!r}, d=10**7, k=256, stored={stored})
jlrp.project_tree(S, tree).block_until_ready()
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
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen([sys.executable, *args], **quiet)
    _, process.returncode, usage = os.wait4(process.pid, 0)
    if process.returncode:
        raise SystemExit(f"{title} failed")
    size = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    print(f"  {size:5.2f} GB {time.perf_counter() - start:6.1f} s  {title}", flush=True)


def write_large(path: str, rows: int, d: int = 1000) -> None:
    block = np.random.default_rng(0).standard_normal((10_000, d), np.float32)
    with open(path, "wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (rows, d)}
        np.lib.format.write_array_header_1_0(file, header)
        for _ in range(rows // len(block)):
            block.tofile(file)


if __name__ == "__main__":
    print("\npeak memory and time of a whole process")
    peak("distance sweep over 20,000 points", "-c", SETUP + DISTANCES)
    for title, code in [("pytree of 1e7 numbers", TREE), ("1,000 x 2,000,000 CSR", CSR)]:
        for family, stored in WAYS.items():
            script = SETUP + code.format(family=family, stored=stored)
            peak(f"{title}, {family}, stored={stored}", "-c", script)
    with tempfile.TemporaryDirectory() as scratch:
        write_large(large := f"{scratch}/X.npy", 10**6)
        peak("jlrp project, 4 GB", "-m", "jlrp", "project", large, f"{scratch}/Y.npy", "--k", "100")
        for at, trials in enumerate(["8", "80", "800"]):  # the first fills the compilation cache
            line = (
                "-m",
                "jlrp",
                "sweep",
                "distances",
                "--trials",
                trials,
                "--out",
                f"{scratch}/{at}",
            )
            peak(f"jlrp sweep distances --trials {trials}", *line)
