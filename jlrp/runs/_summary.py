"""summary.csv: quantiles over trials, or failure rates beside their laws and bounds."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jlrp import bounds
from jlrp.bounds import EXACT, PROOFS, STRICT
from jlrp.runs._config import Config, TailSettings
from jlrp.runs._results import Grid, Results

_QUANTILES = {"min": 0, "q05": 0.05, "median": 0.5, "q95": 0.95, "max": 1}


def _quantiles(grid: Grid) -> Iterator[dict[str, Any]]:
    """Of the finite values, beside a count of the others."""
    finite = np.isfinite(grid.values)
    values = pd.DataFrame(np.where(finite, grid.values, np.nan), dtype=float)
    quantiles = {name: values.quantile(q).to_numpy() for name, q in _QUANTILES.items()}
    mean = values.mean().to_numpy()
    yield {"trials": len(values), "mean": mean, **quantiles, "not_finite": np.sum(~finite, axis=0)}


def _laws(family: str, ks: np.ndarray, eps: float, r: float | None, d: int) -> dict[str, Any]:
    """The exact law and the bounds that are known for this family. r is None for a norm."""
    laws: dict[str, Any] = dict.fromkeys(("exact", "correlated", "chernoff", "cubic", "chebyshev"))
    if r is None and family in EXACT:
        laws["exact"] = bounds.exact_norm_tail(ks, eps, family=family, d=d)
    if r is not None and family == "gaussian":
        laws["exact"] = bounds.exact_inner_product_tail(ks, eps, r)
    if r is not None and family in EXACT:
        laws["correlated"] = bounds.correlated_tail(ks, eps, r)
    methods = ("chernoff", "cubic") * (family in STRICT) + ("chebyshev",) * (
        family in PROOFS and PROOFS[family].chebyshev
    )
    tail = bounds.norm_tail if r is None else bounds.inner_product_tail
    laws |= {method: tail(ks, eps, method=method) for method in methods}
    return {name: np.asarray(law, float) for name, law in laws.items()}


def _rates(
    settings: TailSettings, d: int, family: str, metric: str, grid: Grid
) -> Iterator[dict[str, Any]]:
    r = None if metric == "norm_error" else float(metric.partition("=")[2])
    for eps in settings.eps:
        failures = np.sum(~(np.abs(grid.values) <= eps), axis=0)
        rate = bounds.clopper_pearson(failures, len(grid.trials))._asdict()
        yield {
            "r": np.asarray(r, float),
            "eps": eps,
            **rate,
            **_laws(family, grid.ks, eps, r, d),
        }


def summarise(config: Config, results: Results) -> pd.DataFrame:
    frames = [
        pd.DataFrame({"family": family, "k": grid.ks, "metric": metric, **columns})
        for (family, metric), grid in results.items()
        for columns in (
            _rates(config.settings, config.d, family, metric, grid)
            if isinstance(config.settings, TailSettings)
            else _quantiles(grid)
        )
    ]
    return pd.concat(frames, ignore_index=True)
