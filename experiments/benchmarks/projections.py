"""Each fast family against its best-known peer, on 4,096 × 16,384 float32 to k = 1,024."""

from functools import partial

import fht_cpu
import jax
import numpy as np
import scipy.linalg
import scipy.sparse
from sklearn.random_projection import GaussianRandomProjection, SparseRandomProjection

import jlrp
from experiments.benchmarks import compare
from experiments.harness import KEY, race

N, D, K = 4096, 16_384, 1024
rng = np.random.default_rng(0)


def ours(family: str, X: object, d: int = D) -> partial:
    return partial(jlrp.project, jlrp.draw(KEY, family, d=d, k=K), X)


def against_peers() -> None:
    X = rng.standard_normal((N, D), np.float32)
    on_device, columns = jax.device_put(X), np.ascontiguousarray(X.T)
    signs, rows = rng.choice(np.float32([-1, 1]), D), rng.permutation(D)[:K]
    gaussian = partial(GaussianRandomProjection(K, random_state=0).fit(X).transform, X)

    def fht(block: np.ndarray) -> np.ndarray:
        return fht_cpu.fht(block * signs)[:, rows]

    compare(
        "srht",
        ours("srht", on_device),
        sklearn_gaussian=gaussian,
        fht_cpu=partial(fht, X),
        fht_cpu_in_blocks=lambda: np.vstack([fht(X[i : i + 32]) for i in range(0, N, 32)]),
        reading_X_once=partial(jax.jit(lambda X: X.sum(axis=1)), on_device),
    )
    compare("srht, from a NumPy array", ours("srht", X), fht_cpu=partial(fht, X))
    sketch = partial(scipy.linalg.clarkson_woodruff_transform, columns, K, 0)
    compare("countsketch", ours("countsketch", on_device), scipy=sketch)
    compare("gaussian", ours("gaussian", on_device), sklearn=gaussian)
    for family in ("sparse_jl", "fjlt"):
        compare(family, ours(family, on_device), 3, sklearn_gaussian=gaussian)
    peers = {
        name: SparseRandomProjection(K, dense_output=dense, random_state=0).fit(X).transform
        for name, dense in [("sklearn", False), ("sklearn_dense_output", True)]
    }
    compare("very_sparse", ours("very_sparse", on_device), sklearn=partial(peers["sklearn"], X))
    for density in (0.001, 0.01):
        csr = scipy.sparse.random_array((N, D), density=density, format="csr", dtype="f4", rng=0)
        entrants = {name: partial(transform, csr) for name, transform in peers.items()}
        compare(f"very_sparse on CSR at {density:.1%}", ours("very_sparse", csr), 9, **entrants)


def growth() -> None:
    n, d = 1024, 4096
    shapes = {"base": (n, d), "n": (10 * n, d), "d": (n, 10 * d)}
    inputs = {
        name: jax.device_put(rng.standard_normal(s, np.float32)) for name, s in shapes.items()
    }
    print(f"\ntime at ten times the n and the d, over the time at {n:,} x {d:,}")
    for family in ("gaussian", "very_sparse", "sparse_jl", "countsketch", "srht", "fjlt"):
        warm, _ = race(3, **{name: ours(family, X, X.shape[1]) for name, X in inputs.items()})
        print(
            f"  {family:<12} n: {warm['n'] / warm['base']:5.1f}  d: {warm['d'] / warm['base']:5.1f}"
        )


if __name__ == "__main__":
    against_peers()
    growth()
