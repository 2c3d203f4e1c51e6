"""Recall against bytes, for sentences and for digits: floats, codes, and fitted methods."""

import functools
from pathlib import Path

import faiss
import jax
import numpy as np
import pandas as pd

import jlrp
from experiments.harness import KEY, QUICK, main, recall, sized
from experiments.sentences import points_and_queries
from jlrp import figures

POINTS = sized(50_000, 1000)
QUERIES = sized(1000, 50)
DRAWS = sized(3, 1)
LOOKS = {
    "floats": ("gaussian", "a random map, in floats"),
    "pca": ("pca", "PCA, in floats (fitted)"),
    "codes": ("orthogonal", "a rotation, at 1 to 4 bits"),
    "unrotated": ("coordinates", "no rotation, at 1 to 4 bits"),
    "pca codes": ("countsketch", "PCA to d/2, a rotation and 1 to 4 bits (fitted)"),
    "pq": ("pq", "FAISS's product quantiser (fitted)"),
}


def rotated(pca: jlrp.Family, key: jax.Array, d: int, k: int) -> jlrp.Projection:
    return jlrp.draw(key, "orthogonal", d=k, k=k) @ jlrp.draw(key, pca, d=d, k=k)


def product_quantiser(X: np.ndarray, Q: np.ndarray, size: int) -> float:
    index = faiss.index_factory(X.shape[1], f"PQ{size}x{sized(8, 4)}np")
    index.train(X[:20_000])
    index.add(X)
    return recall(X, Q, index.search(Q, 10)[1])[0]


def measured(X: np.ndarray, Q: np.ndarray, pq_sizes: list[int]) -> pd.DataFrame:
    d = X.shape[1]
    pca, identity = jlrp.baselines.pca(X), jlrp.baselines.identity(d)
    both = jlrp.Family("both", functools.partial(rotated, pca))
    every_bits = sized([1, 2, 3, 4], [1])
    ks = sized([d // 48, d // 24, d // 12, d // 7], [8])
    settings = [
        *(("floats", "orthogonal", k, None) for k in ks),
        *(("pca", pca, k, None) for k in ks),
        *(("codes", "orthogonal", d, bits) for bits in every_bits),
        *(("unrotated", identity, d, bits) for bits in every_bits),
        *(("pca codes", both, d // 2, bits) for bits in every_bits),
    ]
    rows = []
    for method, family, k, bits in settings:
        trials = 1 if family in (pca, identity) else DRAWS
        found = jlrp.sweep.recalls(KEY, X, Q, ks=[k], trials=trials, family=family, bits=bits)
        rows.append((method, 4 * k if bits is None else k * bits // 8 + 12, found.mean()))
    rows += [("pq", size, product_quantiser(X, Q, size)) for size in pq_sizes]
    return pd.DataFrame(rows, columns=["method", "bytes", "recall"])


def compute() -> pd.DataFrame:
    sentences = measured(*points_and_queries(POINTS, QUERIES), sized([32, 48, 96, 192], [32]))
    parts = [sentences.assign(data=f"{POINTS:,} sentence embeddings, d = 384")]
    if not QUICK:
        digits = measured(*np.split(jlrp.data.mnist().dense(), [4000]), [49, 98, 196, 392])
        parts.append(digits.assign(data="4,000 MNIST digits, d = 784"))
    return pd.concat(parts)


def draw(table: pd.DataFrame, stem: Path) -> None:
    panels = table.groupby("data", sort=False)
    with figures.figure(stem, len(panels)) as axes:
        for ax, (title, own) in zip(axes, panels, strict=True):
            ax.set(xlabel="bytes for each row", ylabel="recall of the ten nearest", ylim=(0, 1))
            ax.set_title(title)
            for method, rows in own.groupby("method", sort=False):
                name, label = LOOKS[str(method)]
                figures.line(ax, rows["bytes"], rows["recall"], name, label=label)


if __name__ == "__main__":
    main(compute, draw)
