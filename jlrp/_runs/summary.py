"""summary.csv: quantiles over trials, or failure rates beside their laws and bounds."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jlrp import bounds
from jlrp._runs.results import Grid, Results
from jlrp.bounds._dimensions import EXACT, PROVED, STRICT

_QUANTILES = {"min": 0, "q05": 0.05, "median": 0.5, "q95": 0.95, "max": 1}


def _quantiles(grid: Grid) -> Iterator[dict[str, Any]]:
    values = grid.values.astype(float)
    quantiles = {name: np.quantile(values, q, axis=0) for name, q in _QUANTILES.items()}
    yield {"trials": len(values), "mean": values.mean(axis=0), **quantiles}


def _laws(family: str, ks: np.ndarray, eps: float, r: float | None, d: int) -> dict[str, Any]:
    """The exact law and the bounds that are known for this family. r is None for a norm."""
    laws: dict[str, Any] = dict.fromkeys(("exact", "correlated", "chernoff", "cubic", "chebyshev"))
    if r is None and family in EXACT:
        laws["exact"] = bounds.exact_norm_tail(ks, eps, family=family, d=d)
    if r is not None and family == "gaussian":
        laws["exact"] = bounds.exact_inner_product_tail(ks, eps, r)
    if r is not None and family in EXACT:
        laws["correlated"] = bounds.correlated_tail(ks, eps, r)
    methods = ("chernoff", "cubic") * (family in STRICT) + ("chebyshev",) * (family in PROVED)
    tail = bounds.norm_tail if r is None else bounds.inner_product_tail
    laws |= {method: tail(ks, eps, method=method) for method in methods}
    return {name: np.asarray(law, float) for name, law in laws.items()}


def _rates(
    config: dict[str, Any], family: str, metric: str, grid: Grid
) -> Iterator[dict[str, Any]]:
    r = None if metric == "norm_error" else float(metric.partition("=")[2])
    for eps in config["settings"]["eps"]:
        failures = np.sum(np.abs(grid.values) > eps, axis=0)
        rate = bounds.clopper_pearson(failures, len(grid.trials))._asdict()
        yield {
            "r": np.asarray(r, float),
            "eps": eps,
            **rate,
            **_laws(family, grid.ks, eps, r, config["data"]["d"]),
        }


def summarise(config: dict[str, Any], results: Results) -> pd.DataFrame:
    frames = [
        pd.DataFrame({"family": family, "k": grid.ks, "metric": metric, **columns})
        for (family, metric), grid in results.items()
        for columns in (
            _rates(config, family, metric, grid) if config["sweep"] == "tails" else _quantiles(grid)
        )
    ]
    return pd.concat(frames, ignore_index=True)
