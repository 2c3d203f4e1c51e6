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
from jlrp._backend import kernels

N = 4096
D = 16_384
K = 1024
rng = np.random.default_rng(0)
project = jax.jit(jlrp.project)
read = jax.jit(lambda X: X.sum(axis=1))


def ours(family: str, X: object) -> partial:
    """Inside jit, but for SciPy input, which cannot be an argument there."""
    S = jlrp.draw(KEY, family, d=X.shape[1], k=K)
    return partial(jlrp.project if scipy.sparse.issparse(X) else project, S, X)


def hadamard(n: int, d: int, gaussian: bool = False) -> None:
    X = rng.standard_normal((n, d), np.float32)
    signs = rng.choice(np.float32([-1, 1]), (2, d))
    picks = rng.permutation(d)[:K]

    def fht(rounds: int, rows: int) -> np.ndarray:
        sketches = []
        for first in range(0, n, rows):
            block = X[first : first + rows]
            for own in signs[:rounds]:
                block = fht_cpu.fht(block * own)
            sketches.append(block[:, picks])
        return np.vstack(sketches)

    # The peer gets whichever block suits it best.
    blocks = {
        str(rows): partial(fht, 1, rows) for rows in {max(1, 2**p // d) for p in (17, 19, 21)}
    }
    warm = race(2, **blocks)[0]
    on_device = jax.device_put(X)
    rows = int(min(warm, key=warm.get))
    peers = {"fht_cpu_in_blocks": partial(fht, 1, rows), "reading_X_once": partial(read, on_device)}
    if gaussian:
        peers["sklearn"] = partial(GaussianRandomProjection(K, random_state=0).fit(X).transform, X)
    compare(f"srht, {n:,} x {d:,}", ours("srht", on_device), **peers)
    compare(f"srht2, {n:,} x {d:,}", ours("srht2", on_device), fht_cpu_twice=partial(fht, 2, rows))


def same_guarantee(n: int = 10_000, eps: float = 0.2) -> None:
    """A fast map needs a larger k for its proof, so here each map has its own."""
    X = rng.standard_normal((N, D), np.float32)
    S = jlrp.draw_for(KEY, n=n, d=D, eps=eps, family="srht2")
    peer = GaussianRandomProjection(jlrp.min_dim(n, eps), random_state=0).fit(X)
    title = f"srht2 at its proved k = {S.k:,}, against the Gaussian's {peer.n_components_:,}"
    compare(title, partial(project, S, jax.device_put(X)), 3, sklearn=partial(peer.transform, X))


def others() -> None:
    X = rng.standard_normal((N, D), np.float32)
    on_device = jax.device_put(X)
    columns = np.ascontiguousarray(X.T)
    gaussian = partial(GaussianRandomProjection(K, random_state=0).fit(X).transform, X)
    sketch = partial(scipy.linalg.clarkson_woodruff_transform, columns, K, 0)
    compare("countsketch", ours("countsketch", on_device), scipy=sketch)
    for family in ("gaussian", "sparse_jl", "fjlt"):
        compare(family, ours(family, on_device), 3, sklearn_gaussian=gaussian)
    peers = {
        name: SparseRandomProjection(K, dense_output=dense, random_state=0).fit(X).transform
        for name, dense in [("sklearn", False), ("sklearn_dense_output", True)]
    }
    compare("very_sparse", ours("very_sparse", on_device), 3, sklearn=partial(peers["sklearn"], X))
    for density in (0.001, 0.01):
        csr = scipy.sparse.random_array((N, D), density=density, format="csr", dtype="f4", rng=0)
        entrants = {name: partial(transform, csr) for name, transform in peers.items()}
        compare(f"very_sparse on CSR at {density:.1%}", ours("very_sparse", csr), 9, **entrants)


def reviews() -> None:
    X = jlrp.data.reviews().rows()
    run = ours("sparse_jl", X)
    S = run.args[0]
    columns = scipy.sparse.csr_array((S.values, S.rows, S.starts), shape=(S.d, S.k))
    compare("sparse_jl on the reviews", run, 3, scipy_product=lambda: X @ columns)


def growth() -> None:
    n = 1024
    d = 4096
    shapes = {"base": (n, d), "n": (10 * n, d), "d": (n, 10 * d)}
    inputs = {
        name: jax.device_put(rng.standard_normal(s, np.float32)) for name, s in shapes.items()
    }
    print(f"\ntime at ten times the n and the d, over the time at {n:,} x {d:,}")
    for family in ("gaussian", "very_sparse", "sparse_jl", "countsketch", "srht", "fjlt"):
        warm, _ = race(3, **{name: ours(family, X) for name, X in inputs.items()})
        print(
            f"  {family:<12} n: {warm['n'] / warm['base']:5.1f}  d: {warm['d'] / warm['base']:5.1f}"
        )


if __name__ == "__main__":
    print(f"\non {jax.devices()[0].device_kind}; kernels: {kernels.status().detail}")
    hadamard(N, D, gaussian=True)
    hadamard(32_768, 2048)
    hadamard(64, 2**20)
    same_guarantee()
    others()
    reviews()
    if kernels.status().usable:
        growth()
