"""The recall of sentence embeddings against their bytes: floats, codes, and fitted methods."""

import functools
from pathlib import Path

import faiss
import jax
import numpy as np
import pandas as pd

import jlrp
from experiments.harness import KEY, main, recall, sized
from experiments.sentences import points_and_queries
from jlrp import figures

POINTS = sized(50_000, 1000)
QUERIES = sized(1000, 50)
DRAWS = sized(3, 1)
D = 384
LOOKS = {
    "floats": ("gaussian", "a random map, in floats"),
    "pca": ("pca", "PCA, in floats (fitted)"),
    "codes": ("orthogonal", "a rotation, at 1 to 4 bits"),
    "pca codes": ("countsketch", "PCA to 192, a rotation and 1 to 4 bits (fitted)"),
    "pq": ("pq", "FAISS's product quantiser (fitted)"),
}


def rotated(pca: jlrp.Family, key: jax.Array, d: int, k: int) -> jlrp.Projection:
    return jlrp.draw(key, "orthogonal", d=k, k=k) @ jlrp.draw(key, pca, d=d, k=k)


def product_quantiser(X: np.ndarray, Q: np.ndarray, size: int) -> float:
    index = faiss.index_factory(D, f"PQ{size}x{sized(8, 4)}np")
    index.train(X[:20_000])
    index.add(X)
    return recall(X, Q, index.search(Q, 10)[1])[0]


def compute() -> pd.DataFrame:
    X, Q = points_and_queries(POINTS, QUERIES)
    pca = jlrp.baselines.pca(X)
    both = jlrp.Family("both", functools.partial(rotated, pca))
    every_bits = sized([1, 2, 3, 4], [1])
    settings = [
        *(("floats", "orthogonal", k, None) for k in sized([8, 16, 32, 52], [8])),
        *(("pca", pca, k, None) for k in sized([8, 16, 32, 52], [8])),
        *(("codes", "orthogonal", D, bits) for bits in every_bits),
        *(("pca codes", both, D // 2, bits) for bits in every_bits),
    ]
    rows = []
    for method, family, k, bits in settings:
        trials = 1 if family is pca else DRAWS
        found = jlrp.sweep.recalls(KEY, X, Q, ks=[k], trials=trials, family=family, bits=bits)
        rows.append((method, 4 * k if bits is None else k * bits // 8 + 12, found.mean()))
    rows += [("pq", size, product_quantiser(X, Q, size)) for size in sized([32, 48, 96, 192], [32])]
    return pd.DataFrame(rows, columns=["method", "bytes", "recall"])


def draw(table: pd.DataFrame, stem: Path) -> None:
    title = f"{POINTS:,} sentence embeddings, d = {D}"
    with figures.figure(stem, title=title) as (ax,):
        ax.set(xlabel="bytes for each row", ylabel="recall of the ten nearest", ylim=(0, 1))
        for method, rows in table.groupby("method", sort=False):
            name, label = LOOKS[str(method)]
            figures.line(ax, rows["bytes"], rows["recall"], name, label=label)


if __name__ == "__main__":
    main(compute, draw)
