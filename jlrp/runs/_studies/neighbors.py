"""`jlrp sweep neighbors`."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import pandas as pd
import tyro

from jlrp._core import checks
from jlrp._core.conversion import as_points
from jlrp._core.terminal import show, show_table
from jlrp._core.types import Style
from jlrp._engine.plan import Plan
from jlrp.bounds._codes import MOST_BITS
from jlrp.codes._encoding import row_bytes
from jlrp.data._dataset import Dataset
from jlrp.data._tasks import divided_rows
from jlrp.figures._canvas import figure
from jlrp.figures._panels import recall_panel
from jlrp.figures._style import LOOKS
from jlrp.projections._families import FAMILIES
from jlrp.runs._results import GridValue
from jlrp.runs._studies.shared import BuiltInStudy, describe_data
from jlrp.runs._study import Block, Data, Measured, Run, table_cell
from jlrp.sweep._recalls import Neighbours

FLOATS = 32  # bits
_LARGEST_K = 4096  # of the default ks


def _with_bytes(table: pd.DataFrame) -> pd.DataFrame:
    pairs = zip(table["k"], table["bits"], strict=True)
    return table.assign(bytes=[row_bytes(k, None if bits == FLOATS else bits) for k, bits in pairs])


@dataclasses.dataclass(frozen=True, kw_only=True)
class NeighborStudy(BuiltInStudy):
    """Measure how many true neighbours the codes find, against the bytes of a row."""

    name = "neighbors"

    trials: int = 4
    """The number of maps to draw from each family."""
    families: Annotated[tuple[str, ...], tyro.conf.arg(help=f"Any of {', '.join(FAMILIES)}.")] = (
        "srht2",
    )
    bits: tuple[int, ...] = (1, 2, 4, FLOATS)
    """The bits for each coordinate, from 1 to 8. With 32, the projected rows stay in floats."""
    queries: int = 500
    """A fifth of the rows is held out as queries, up to this many."""
    count: int = 10
    """The number of neighbours of each query."""
    metric: Literal["euclidean", "cosine"] = "euclidean"
    """How the distance between two rows is measured."""

    @property
    def parameters(self) -> Mapping[str, Sequence[GridValue]]:
        return {"bits": self.bits}

    def checked(self) -> Self:
        for bits in self.bits or [0]:
            if bits != FLOATS:
                checks.size("--bits, unless it is 32,", bits, high=MOST_BITS)
        checks.size("--queries", self.queries)
        checks.size("--count", self.count)
        return dataclasses.replace(super().checked(), bits=tuple(sorted(set(self.bits))))

    def identity(self) -> dict[str, Any]:
        return {name: value for name, value in super().identity().items() if name != "--bits"}

    def joined(self, later: Self) -> Self:
        return dataclasses.replace(super().joined(later), bits=self.bits + later.bits)

    def ks_for(self, family: str, data: Data | None) -> tuple[int, ...]:
        assert data is not None
        top = min(data.d, _LARGEST_K)
        return self.ks or tuple(
            sorted({max(top // part, self.nonzeros or 1) for part in (8, 4, 2, 1)})
        )

    def prepare(self, dataset: Dataset) -> tuple[Self, Data, Neighbours]:
        X = as_points(dataset.rows(), name=dataset.name, least=5)
        held, kept = divided_rows(X.shape[0], min(self.queries, X.shape[0] // 5))
        inputs = Neighbours(X[kept], X[held], self.count, self.metric)
        return dataclasses.replace(self, queries=len(held)), describe_data(dataset.name, X), inputs

    def measure(self, inputs: Neighbours, block: Block) -> Measured:
        plan = Plan.checked(block.ks, block.trials, block.family, self.options(block.family))
        bits: Any = dict(block.point)["bits"]
        return {
            "recall": (block.ks, inputs.recalls(self.key, plan, None if bits == FLOATS else bits))
        }

    def plot(self, run: Run, stem: Path, style: Style) -> None:
        groups = _with_bytes(run.table()).groupby("family", sort=False)
        columns = min(len(groups), 3)
        title = run.title(f"{self.queries:,} queries", self.metric)
        with figure(stem, columns, -(-len(groups) // columns), title=title, style=style) as axes:
            for ax, (family, rows) in zip(axes, groups, strict=False):
                recall_panel(ax, rows, self.count)
                ax.set_title(LOOKS[str(family)].label)
            for ax in axes[len(groups) :]:
                ax.remove()

    def show(self, run: Run) -> None:
        table = _with_bytes(self.summarise(run)).sort_values(["family", "bytes", "bits"])
        rows = [
            (
                row.family,
                *(f"{n:,}" for n in (row.bytes, row.k, row.bits)),
                *map(table_cell, (row.min, row.median, row.max)),
            )
            for row in table.itertuples()
        ]
        show(f"The measured recall of the {self.count} nearest, with no second ranking:\n")
        show_table(("family", "bytes", "k", "bits", "least", "median", "most"), rows, keys=4)
        show("The bytes are those of one row. For codes, 12 of them hold three floats.")
