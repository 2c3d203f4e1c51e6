"""How often a squared norm leaves 1 ± eps, against k."""

import functools
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.harness import in_batches, main, sized, stem
from jlrp import bounds, figures, runs, sweep

EPS = 0.3
BATCH = sized(10_000, 1000)
BATCHES = sized(40, 5)
KS = np.array([5, *range(25, 401, 25)])


def compute() -> pd.DataFrame:
    errors = functools.partial(sweep.pair_errors, X=np.eye(2))
    table = runs.run(stem(), in_batches(errors, EPS, BATCH), ks=KS, trials=BATCHES)
    failures = table[table["metric"] == "failures"].groupby("k")["value"].sum()
    measured = bounds.clopper_pearson(failures.to_numpy(int), BATCH * BATCHES)
    return pd.DataFrame(
        {"family": "gaussian", "k": KS, **measured._asdict()}
        | {"exact": bounds.exact_norm_tail(KS, EPS)}
        | {method: bounds.norm_tail(KS, EPS, method=method) for method in ("chernoff", "chebyshev")}
    )


def draw(table: pd.DataFrame, stem: Path) -> None:
    with figures.figure(stem) as (ax,):
        figures.tail_panel(ax, table)
        title = rf"squared norm, $\varepsilon = {EPS}$, {table['trials'][0]:,} draws"
        ax.set(xlabel="target dimension $k$", title=title)


if __name__ == "__main__":
    main(compute, draw)
