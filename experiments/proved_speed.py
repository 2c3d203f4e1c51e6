"""Each family's proved k, against its time to project at that k on this machine."""

from functools import partial
from pathlib import Path

import jax
import pandas as pd

import jlrp
from experiments.harness import KEY, main, race, sized
from jlrp import figures
from jlrp.figures._style import LOOKS

N = sized(10_000, 30)
EPS = sized(0.2, 0.5)
D = sized(16_384, 1024)
ROWS = sized(1024, 64)
FAMILIES = [family for family in jlrp.FAMILIES if family not in ("very_sparse", "countsketch")]


def compute() -> pd.DataFrame:
    X = jax.random.normal(KEY, (ROWS, D))
    project = jax.jit(jlrp.project)
    rows = []
    for family in sized(FAMILIES, ["gaussian", "srht2"]):
        S = jlrp.draw_for(KEY, n=N, d=D, eps=EPS, family=family)
        warm = race(ours=partial(project, S, X))[0]["ours"]
        rows.append((family, S.k, 1000 * warm, dict(S.options).get("nonzeros", 0)))
    table = pd.DataFrame(rows, columns=["family", "k", "ms", "nonzeros"])
    return table.assign(device=jax.default_backend().upper())


def draw(table: pd.DataFrame, stem: Path) -> None:
    with figures.figure(stem) as (ax,):
        ax.set(xscale="log", yscale="log", xlabel="proved $k$")
        ax.set(ylabel=f"time for {ROWS:,} rows on a {table['device'][0]} (ms)")
        ax.set_title(rf"{N:,} points, $d$ = {D:,}, $\varepsilon = {EPS}$, success 0.95")
        ax.margins(0.1)
        for family, k, ms, nonzeros, _ in table.itertuples(index=False):
            label = LOOKS[family].label + (f", $s = {nonzeros}$" if nonzeros else "")
            figures.line(ax, [k], [ms], family, linestyle="", markersize=4.5, label=label)


if __name__ == "__main__":
    main(compute, draw)
