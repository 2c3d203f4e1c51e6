"""The neighbours that coded sketches of gradients keep, beside a sketch in floats, as a table."""

from pathlib import Path

import jax
import jax.numpy as jnp
import pandas as pd

import jlrp
from experiments.gradients import COUNT, cosines, flat_gradients, kept, trained_gradient
from experiments.harness import KEY, main, sized
from jlrp import codes

DRAWS = sized(4, 1)
HASHED = sized(8192, 256)  # CountSketch is the cheap first step, and srht2 then rotates its result
CODE_BITS = sized(4000, 128)  # with 12 more bytes, a row takes 512


def compute() -> pd.DataFrame:
    gradient, task = trained_gradient()
    G = flat_gradients(gradient, *(part[:COUNT] for part in task.test))
    G /= jnp.linalg.norm(G, axis=1, keepdims=True)
    true = cosines(G)
    d = G.shape[1]
    rows = []

    def coded(name: str, S: jlrp.Projection, bits: int) -> None:
        C = codes.encode(S, G, bits)
        # The cosine of the sketches, as for floats. A query is sketched, but is not rounded.
        found = G @ S.T @ codes.decode(C).T / C.stretches
        rows.append((name, S.k, bits, C.nbytes // len(C), float(kept(found, true))))

    for trial in range(DRAWS):
        first, second = jax.random.split(jax.random.fold_in(KEY, trial))
        for k in 128, 1024:
            sketches = G @ jlrp.draw(first, "countsketch", d=d, k=k).T
            rows.append(("countsketch", k, 32, 4 * k, float(kept(cosines(sketches), true))))
        coded("countsketch", jlrp.draw(first, "countsketch", d=d, k=CODE_BITS // 2), 2)
        hashed = jlrp.draw(first, "countsketch", d=d, k=HASHED)
        for bits in sized([1, 2, 3, 4], [2]):
            rotation = jlrp.draw(second, "srht2", d=HASHED, k=CODE_BITS // bits)
            coded(f"countsketch to {HASHED:,}, then srht2", rotation @ hashed, bits)
    return pd.DataFrame(rows, columns=["map", "k", "bits", "bytes", "kept"])


def draw(table: pd.DataFrame, stem: Path) -> None:
    means = table.groupby(["map", "k", "bits", "bytes"], sort=False)["kept"].mean().reset_index()
    lines = ["| Map | k | Bits | Bytes | Ten nearest kept |", "|---" * 5 + "|"]
    lines += [
        f"| {name} | {k:,} | {bits} | {size:,} | {share:.3f} |"
        for name, k, bits, size, share in means.itertuples(index=False)
    ]
    stem.with_suffix(".md").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main(compute, draw)
