"""Figure 9a: the time to project against the distortion, for each family, on this machine."""

import functools
from pathlib import Path

import jax
import pandas as pd

import jlrp
from experiments.harness import KEY, main, patches, race, sized
from jlrp import figures

N, SIDE, KS = sized(2048, 128), sized(73, 18), sized([64, 256, 1024], [32, 256])


def compute() -> pd.DataFrame:
    X, rows = jax.device_put(patches(N, SIDE)), []
    for family in jlrp.FAMILIES:
        maps = {str(k): jlrp.draw(KEY, family, d=X.shape[1], k=k) for k in KS}
        warm, _ = race(3, **{k: functools.partial(jlrp.project, S, X) for k, S in maps.items()})
        for k, S in maps.items():
            worst = float(jlrp.distortion(S, X).worst)
            rows.append((family, k, 1000 * warm[k], worst, jax.default_backend().upper()))
    return pd.DataFrame(rows, columns=["family", "k", "ms", "distortion", "device"])


def draw(table: pd.DataFrame, stem: Path) -> None:
    with figures.figure(stem) as (ax,):
        ax.set(xscale="log", yscale="log", xlabel="worst distortion of one draw")
        ax.set(ylabel=f"time to project on a {table['device'][0]} (ms)")
        ax.set_title(f"{N:,} image patches, $d = {3 * SIDE**2}$, $k = {str(KS)[1:-1]}$")
        for family, rows in table.groupby("family", sort=False):
            figures.line(ax, rows["distortion"], rows["ms"], family)


if __name__ == "__main__":
    main(compute, draw)
