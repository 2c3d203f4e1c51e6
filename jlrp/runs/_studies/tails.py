"""`jlrp sweep tails`."""

import dataclasses
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from jlrp import bounds
from jlrp._core import checks
from jlrp._core.flags import Count
from jlrp._core.terminal import show, show_table
from jlrp._core.types import Matrix, Style
from jlrp.bounds._numerics import round_up
from jlrp.bounds._proofs import EXACT, PROOFS, STRICT
from jlrp.data._dataset import Dataset
from jlrp.figures._canvas import figure
from jlrp.figures._marks import mark_d
from jlrp.figures._panels import K_LABEL, tail_panel
from jlrp.projections._families import traits_of
from jlrp.runs._studies.shared import BuiltInStudy, describe_data, marked_k
from jlrp.runs._study import Block, Data, Measured, Run, table_cell
from jlrp.sweep._tails import pair_errors

_LAWS = ("exact", "correlated", "chernoff", "cubic", "chebyshev")


def _laws(
    family: str, ks: np.ndarray, eps: float, r: float | None, d: int
) -> dict[str, np.ndarray]:
    """The exact law and the bounds that are known for this family. r is None for a norm."""
    laws: dict[str, Any] = dict.fromkeys(_LAWS)
    tail = bounds.norm_tail if r is None else bounds.inner_product_tail
    if r is None and family in EXACT:
        laws["exact"] = bounds.exact_norm_tail(ks, eps, family=family, d=d)
    if r is not None and traits_of(family).is_gaussian:
        laws["exact"] = bounds.exact_inner_product_tail(ks, eps, r)
    if r is not None and family in EXACT:
        laws["correlated"] = bounds.correlated_tail(ks, eps, r)
    if family in STRICT:
        laws |= {method: tail(ks, eps, method=method) for method in ("chernoff", "cubic")}
    if family in PROOFS and PROOFS[family].chebyshev:
        excess = np.array([float(PROOFS[family].variance(int(k)) * int(k) / 2) for k in ks])
        laws["chebyshev"] = np.minimum(excess * tail(ks, eps, method="chebyshev"), 1)
    return {name: np.asarray(law, float) for name, law in laws.items()}


@dataclasses.dataclass(frozen=True, kw_only=True)
class TailStudy(BuiltInStudy):
    """Measure how often one norm, or one inner product, is off by more than eps.

    The vectors lie in the plane of the data's first two independent rows.
    """

    name = "tails"

    trials: Count = 10_000
    """Draws for each family."""
    eps: tuple[float, ...] = (0.2, 0.5)
    """The tolerances."""
    rs: tuple[float, ...] = (0.0, 0.8)
    """The cosines between the two vectors of an inner product."""

    def checked(self) -> Self:
        checks.within("eps", self.eps or [0], 0)
        checks.within("r", self.rs, -1, 1, "[]")
        cosines = {float(r) + 0.0 for r in self.rs}  # −0 + 0 is 0
        return dataclasses.replace(
            super().checked(), eps=tuple(sorted(set(self.eps))), rs=tuple(sorted(cosines))
        )

    def prepare(self, dataset: Dataset) -> tuple[Self, Data, Matrix]:
        X = dataset.rows(1000)
        return self, describe_data(dataset.name, X), X

    def ks_for(self, family: str, data: Data | None) -> tuple[int, ...]:
        return self.ks or tuple(max(4, self.nonzeros or 1) * 2**j for j in range(7))

    def block_size(self) -> int:
        return 2000

    def _cosines(self) -> dict[str, float | None]:
        """That of each metric."""
        return {"norm_error": None, **{f"inner_error_r={r!r}": r for r in self.rs}}

    def measure(self, inputs: Matrix, block: Block) -> Measured:
        how: dict[str, Any] = {"ks": block.ks, "trials": block.trials, "family": block.family}
        errors = pair_errors(
            self.key, inputs, rs=[1.0, *self.rs], **how, **self.options(block.family)
        )
        return {
            metric: (block.ks, np.asarray(errors)[..., at])
            for at, metric in enumerate(self._cosines())
        }

    def _rates(self, run: Run, family: str, metric: str) -> Iterator[pd.DataFrame]:
        columns = {
            s.k: column
            for s, column in run.results.items()
            if (s.family, s.metric) == (family, metric)
        }
        ks = np.array(list(columns))
        trials = np.array([len(column.trials) for column in columns.values()])
        r = self._cosines()[metric]
        for eps in self.eps:
            failures = np.array(
                [np.sum(~(np.abs(column.values) <= eps)) for column in columns.values()]
            )
            names = {
                "family": family,
                "k": ks,
                "metric": metric,
                "r": np.asarray(r, float),
                "eps": eps,
            }
            rate = bounds.clopper_pearson(failures, trials)._asdict()
            yield pd.DataFrame(names | rate | _laws(family, ks, eps, r, run.d))

    def summarise(self, run: Run) -> pd.DataFrame:
        """Failure rates, beside their laws and bounds."""
        pairs = dict.fromkeys((series.family, series.metric) for series in run.results)
        return pd.concat(
            [rates for pair in pairs for rates in self._rates(run, *pair)], ignore_index=True
        )

    def plot(self, run: Run, stem: Path, style: Style) -> None:
        table = self.summarise(run).sort_values("r", na_position="first", kind="stable")
        panels = table.groupby(["metric", "eps"], sort=False)
        with figure(
            stem, len(self.eps), table["metric"].nunique(), title=run.title(), style=style
        ) as axes:
            for ax, ((_, eps), rows) in zip(axes, panels, strict=True):
                r = rows["r"].iloc[0]
                subject = "squared norm" if pd.isna(r) else f"inner product, $r = {r:g}$"
                ax.set(xscale="log", xlabel=K_LABEL, title=rf"{subject}, $\varepsilon = {eps:g}$")
                tail_panel(ax, rows)
                if rows["k"].max() >= run.d:
                    mark_d(ax, run.d)

    def show(self, run: Run) -> None:
        assert run.data is not None
        rows = [
            (
                row.family,
                "norm" if math.isnan(row.r) else f"r={row.r:g}",
                f"{row.eps}",
                marked_k(row.k, run.d),
                table_cell(row.rate),
                f"{-round_up(-row.low, 2) + 0:.2g} to {round_up(row.high, 2):.2g}",
                *(table_cell(getattr(row, law), law != "exact") for law in _LAWS),
            )
            for row in self.summarise(run).itertuples()
        ]
        show(f"failure rates on {run.data.name}, beside the exact law and the bounds:\n")
        show_table(
            ("family", "of", "eps", "k ", "measured", "95% interval", *_LAWS), rows, left=2, keys=4
        )
        show("* k >= d: no reduction. -: that bound is not proved for this family.")
