"""`jlrp sweep distances`."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, Self

import pandas as pd

from jlrp._core.conversion import as_points
from jlrp._core.types import Style
from jlrp._engine.measurement import Measurement, evaluate
from jlrp.bounds._dimensions import min_eps
from jlrp.bounds._proofs import PROOFS
from jlrp.data._dataset import Dataset
from jlrp.figures._canvas import figure
from jlrp.figures._panels import error_panel, relative_panel
from jlrp.runs._studies.shared import (
    Curve,
    ErrorStudy,
    curve_table,
    describe_data,
    reference_family,
    thinned,
)
from jlrp.runs._study import Block, Data, Measured, Run
from jlrp.sweep._distances import distortion_measurement


class _Inputs(NamedTuple):
    data: Data
    measurement: Measurement


@dataclasses.dataclass(frozen=True, kw_only=True)
class DistanceStudy(ErrorStudy):
    """Measure the worst distortion of a squared distance, over all pairs of points."""

    name = "distances"

    points: int | None = None
    """Use only this many leading rows; by default all."""

    def prepare(self, dataset: Dataset) -> tuple[Self, Data, _Inputs]:
        X = as_points(dataset.rows(self.points), name=dataset.name, least=2)
        data = describe_data(dataset.name, X)
        return (
            dataclasses.replace(self, points=data.n),
            data,
            _Inputs(data, distortion_measurement(X)),
        )

    def measure(self, inputs: _Inputs, block: Block) -> Measured:
        worst = evaluate(self.key, inputs.measurement, self.plan(block))["worst"]
        return {"worst_distortion": (block.ks, worst)}

    def _bounds(self, data: Data) -> Iterator[Curve]:
        for family in self.families:
            for k in thinned(self.ks_for(family, data)) if family in PROOFS else ():
                options = self.options(family)
                yield (
                    family,
                    k,
                    "best",
                    min_eps(data.n, k, self.delta, family=family, d=data.d, **options),
                )

    def curves(self, inputs: _Inputs) -> pd.DataFrame:
        return curve_table(self._bounds(inputs.data))

    def plot(self, run: Run, stem: Path, style: Style) -> None:
        table = run.table()
        families = list(table["family"].unique())
        title = run.title(f"{self.points:,} points", f"δ = {self.delta}")
        with figure(stem, min(len(families), 2), title=title, style=style) as axes:
            error_panel(axes[0], table, run.curves, d=run.d, ylabel="worst distortion")
            if len(families) > 1:
                relative_panel(axes[1], table, reference_family(families))

    def show(self, run: Run) -> None:
        self.show_errors(run, "worst_distortion", {})
