"""Neighbours against FAISS, the SVD against scikit-learn, and how long an answer for k takes."""

import subprocess
import sys
from functools import partial

import faiss
import jax
import numpy as np
import scipy.sparse
from sklearn.utils.extmath import randomized_svd

import jlrp
from experiments.benchmarks import compare, exact_search
from experiments.harness import KEY, patches, recall


def neighbours(X: np.ndarray, queries: np.ndarray) -> None:
    flat = faiss.IndexFlatL2(X.shape[1])
    index = jlrp.neighbors.build(KEY, X, k=256)
    flat.add(X)
    search = partial(jlrp.neighbors.search, index, queries, count=10, candidates=100)
    compare(
        "ten neighbours",
        search,
        faiss_flat=partial(flat.search, queries, 10),
        numpy=partial(exact_search(X, 10), queries),
    )
    print(f"  recall {recall(X, queries, search()[1])[0]:.4f}")


def svd(name: str, A: object, rank: int = 50) -> None:
    operand = A if scipy.sparse.issparse(A) else jax.device_put(A)
    ours = partial(jlrp.randomized_svd, KEY, operand, rank)
    peer = partial(randomized_svd, A, rank, n_oversamples=10, n_iter=4, random_state=0)
    compare(f"randomized SVD, {name}", ours, sklearn=peer)
    total = (A.astype(float) ** 2).sum()
    a, b = (np.sqrt(total - np.sum(np.asarray(f()[1], float) ** 2)) for f in (ours, peer))
    print(f"  Frobenius error over scikit-learn's: {a / b:.5f}")


def dimensions() -> None:
    hardest = {"family": "orthogonal", "d": 10**10, "rescale": True}
    compare("min_dim at k near 1e8", partial(jlrp.min_dim, 10**12, 1.5e-3, **hardest))
    run = partial(subprocess.run, check=True, capture_output=True)
    line = [sys.executable, "-m", "jlrp", "dim", "--n", "1e6", "--eps", "0.1", "--d", "1536"]
    compare("jlrp dim", partial(run, line), import_jax=partial(run, [line[0], "-c", "import jax"]))


if __name__ == "__main__":
    X, queries = np.split(patches(20_500), [20_000])
    neighbours(X, queries)
    svd("5,000 patches", X[:5000])
    shape = 20_000, 10_000
    svd("CSR", scipy.sparse.random_array(shape, density=0.005, format="csr", dtype="f4", rng=0))
    dimensions()
