"""Lemma 1's tail against k and against r, and the variance of equation (12)."""

import functools
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.harness import in_batches, main, sized, stem
from jlrp import bounds, figures, runs, sweep

EPS = 0.3
K = 150
R = 0.5
KS = [5, *range(50, 301, 50)]
BATCH = sized(10_000, 1000)
BATCHES = sized(40, 5)
RS = np.linspace(-1, 1, 17)


def compute() -> pd.DataFrame:
    errors = functools.partial(sweep.pair_errors, X=np.eye(2), rs=RS)
    table = runs.run(stem(), in_batches(errors, EPS, BATCH), ks=KS, trials=BATCHES)
    totals = table.pivot_table("value", ["k", "index"], "metric", "sum")
    k, r = (axis.ravel() for axis in np.meshgrid(KS, RS, indexing="ij"))
    u = np.array([1, 0])
    v = np.stack([r, np.sqrt(1 - r * r)], axis=1)
    return pd.DataFrame(
        {
            "family": "gaussian",
            "k": k,
            "r": r,
            **bounds.clopper_pearson(totals["failures"].to_numpy(int), BATCH * BATCHES)._asdict(),
            "exact": bounds.exact_inner_product_tail(k, EPS, r),
            "correlated": bounds.correlated_tail(k, EPS, r),
            "cubic": bounds.inner_product_tail(k, EPS, method="cubic"),
            "variance": totals["square"].to_numpy() / BATCHES,
            "equation_12": bounds.inner_product_moments(u, v, k).variance,
        }
    )


def draw(table: pd.DataFrame, stem: Path) -> None:
    at_k = table[table["k"] == K]
    eps = rf"$\varepsilon = {EPS}$"
    with figures.figure(stem, 3) as (by_k, by_r, variance):
        figures.tail_panel(by_k, table[table["r"] == R])
        by_k.set(xlabel="target dimension $k$", title=f"{eps}, $r = {R}$")
        figures.tail_panel(by_r, at_k, x="r")
        by_r.set(xlabel="cosine $r$", title=f"{eps}, $k = {K}$")
        figures.line(variance, at_k["r"], K * at_k["equation_12"], "exact", label=None)
        figures.line(
            variance, at_k["r"], K * at_k["variance"], "gaussian", linestyle="", label=None
        )
        variance.set(xlabel="cosine $r$", ylabel=r"$k \times$ variance")
        variance.set_title("equation (12): $1 + r^2$")


if __name__ == "__main__":
    main(compute, draw)
