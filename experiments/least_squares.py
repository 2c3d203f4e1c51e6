"""Sketched least squares: how much worse the fit to k mixed rows is than the fit to all n.

With p columns and a Gaussian map, the mean excess of the squared residual is exactly
p/(k − p − 1) times the least squared residual, whatever the data.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jlrp
from experiments.harness import sized, stem

ROWS = sized(4096, 256)
KS = sized([64, 128, 256, 512, 1024], [32, 64])
COLUMNS = sized([5, 15, 40], [3, 10])
FAMILIES = sized(["gaussian", "srht2", "countsketch"], ["gaussian"])


def problem(p: int) -> np.ndarray:
    """The p columns, then the target. Heavy tails make some rows matter far more than others."""
    rng = np.random.default_rng(p)
    A = rng.standard_t(2, (ROWS, p))
    return np.column_stack([A, A.sum(axis=1) + rng.standard_normal(ROWS)]).astype(np.float32)


def excess(key: jax.Array, sketch: jax.Array, data: tuple[jax.Array, float]) -> jax.Array:
    whole, least = data
    solution = jnp.linalg.lstsq(sketch[:-1].T, sketch[-1])[0]
    return jnp.sum((whole[:, :-1] @ solution - whole[:, -1]) ** 2) / least - 1


def sweep(key: jax.Array, p: int, **cells: Any) -> dict[str, Any]:
    whole = problem(p)
    least = np.linalg.lstsq(whole[:, :-1].astype(float), whole[:, -1])[1][0]
    return {
        "excess": jlrp.sweep.over_images(key, excess, whole.T, (whole, least), pad=True, **cells)
    }


def against_theory(table: pd.DataFrame) -> pd.DataFrame:
    means = jlrp.runs.summary(table)
    return means.assign(exact=means["p"] / (means["k"] - means["p"] - 1))


if __name__ == "__main__":
    grid = {"p": COLUMNS}
    table = jlrp.runs.run(stem(), sweep, ks=KS, trials=sized(400, 40), families=FAMILIES, grid=grid)
    means = against_theory(table)
    exact = means[means["family"] == "gaussian"].assign(
        family="exact", trial=0, value=means["exact"]
    )
    print(jlrp.figures.table(pd.concat([table, exact[table.columns]]), stem()))
    with jlrp.figures.figure(stem(), len(COLUMNS)) as axes:
        for ax, (p, panel) in zip(axes, means.groupby("p"), strict=True):
            ax.set(xscale="log", yscale="log", xlabel="rows kept, $k$", title=f"$p = {p}$")
            for family, rows in panel.groupby("family"):
                jlrp.figures.line(ax, rows["k"], rows["mean"], family, linestyle="")
            label = "$p/(k - p - 1)$, exact for Gaussian"
            jlrp.figures.line(ax, rows["k"], rows["exact"], "exact", label=label)
        axes[0].set_ylabel("mean excess of the squared residual")
