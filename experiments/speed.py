"""The time to project against the distortion, for each family, on this machine."""

import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import jlrp
from experiments.harness import FAMILIES, main, patches, race, sized, stem
from jlrp import figures

N = sized(1024, 128)
SIDE = sized(73, 18)
KS = sized([64, 256, 1024], [128, 256])
DRAWS = sized(7, 2)


def times_and_distortions(
    key: jax.Array, ks: list[int], trials: range, family: str, X: jax.Array
) -> dict[str, Any]:
    def milliseconds(trial: int, k: int) -> float:
        S = jlrp.draw(jax.random.fold_in(key, trial), family, d=X.shape[1], k=k)
        return 1000 * race(1, ours=functools.partial(jax.jit(jlrp.project), S, X))[0]["ours"]

    return {
        "ms": np.array([[milliseconds(trial, k) for k in ks] for trial in trials]),
        "distortion": jlrp.sweep.distortions(key, X, ks=ks, trials=trials, family=family),
    }


def compute() -> pd.DataFrame:
    sweep = functools.partial(times_and_distortions, X=jax.device_put(patches(N, SIDE)))
    # A time is never the same twice, so a stored one cannot be checked.
    table = jlrp.runs.run(stem(), sweep, ks=KS, trials=DRAWS, families=FAMILIES, check=False)
    wide = table.pivot_table("value", ["family", "k", "trial"], "metric", sort=False)
    return wide.reset_index().assign(device=jax.default_backend().upper())


def draw(table: pd.DataFrame, stem: Path) -> None:
    with figures.figure(stem) as (ax,):
        ax.set(xscale="log", yscale="log", xlabel="worst distortion")
        ax.set(ylabel=f"time to project on a {table['device'][0]} (ms)")
        ax.set_title(f"{N:,} image patches, $d = {3 * SIDE**2}$, $k = {str(KS)[1:-1]}$")
        for family, rows in table.groupby("family", sort=False):
            low, mid, high = (
                rows.groupby("k")[["distortion", "ms"]].quantile(q) for q in (0, 0.5, 1)
            )
            figures.line(ax, mid["distortion"], mid["ms"], family, linewidth=0.7)
            bars = {"color": ax.lines[-1].get_color(), "linewidth": 0.6}
            ax.hlines(mid["ms"], low["distortion"], high["distortion"], **bars)
            ax.vlines(mid["distortion"], low["ms"], high["ms"], **bars)
        ax.plot([], [], "+", color="0.4", markersize=7, label=f"range over {DRAWS} draws")


if __name__ == "__main__":
    main(compute, draw)
