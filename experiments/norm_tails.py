"""Figure 2: how often a squared norm leaves 1 ± eps, against k."""

from pathlib import Path

import numpy as np
import pandas as pd

from experiments.harness import KEY, main, sized
from jlrp import bounds, figures, sweep

EPS, KS = 0.3, np.array([5, *range(25, 401, 25)])


def compute() -> pd.DataFrame:
    errors = sweep.pair_errors(KEY, np.eye(2), ks=KS, trials=sized(400_000, 5000))[..., 0]
    measured = bounds.clopper_pearson(np.sum(np.abs(errors) > EPS, axis=0), len(errors))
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
