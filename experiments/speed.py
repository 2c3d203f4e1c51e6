"""Figure 9a: the time to project against the distortion, for each family, on this machine."""

import functools
from pathlib import Path

import jax
import pandas as pd

import jlrp
from experiments.harness import FAMILIES, KEY, main, patches, race, sized
from jlrp import figures

N, SIDE, KS = sized(1024, 128), sized(73, 18), sized([64, 256, 1024], [128, 256])
DRAWS = sized(7, 2)


def compute() -> pd.DataFrame:
    X, rows = jax.device_put(patches(N, SIDE)), []
    project, device = jax.jit(jlrp.project), jax.default_backend().upper()
    for family in FAMILIES:
        worst = jlrp.sweep.distortions(KEY, X, ks=KS, trials=DRAWS, family=family)
        for at, k in enumerate(KS):
            run = functools.partial(project, jlrp.draw(KEY, family, d=X.shape[1], k=k), X)
            warm, _ = race(1, **{str(t): run for t in range(DRAWS)})
            pairs = zip(warm.values(), worst[:, at].tolist(), strict=True)
            rows += [(family, k, 1000 * seconds, value, device) for seconds, value in pairs]
    return pd.DataFrame(rows, columns=["family", "k", "ms", "distortion", "device"])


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
