"""What the studies of the command line share: built-in families, a data set, and printed tables."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
import tyro

from jlrp._core import checks
from jlrp._core.checks import is_sparse
from jlrp._core.checksums import checksum
from jlrp._core.terminal import show, show_table
from jlrp._core.types import Matrix
from jlrp._engine.plan import Plan
from jlrp.bounds._numerics import round_up
from jlrp.data._dataset import Dataset
from jlrp.projections._base import MAX_SIZE
from jlrp.projections._families import FAMILIES, options_for, specify, traits_of
from jlrp.runs._study import CURVE_COLUMNS, UNUSED, Block, Data, Run, Study, table_cell

Curve = tuple[str, int, str, float]  # family, k, curve, value
_CURVE_POINTS = 24
_SPARSE_TOP = 2**14  # of the default ks: projected sparse data would outgrow it
_CURVE_TITLES = {"predicted": "\npredicted", "best": "\nproved", "paper": "paper (no\nguarantee)"}


@dataclasses.dataclass(frozen=True, kw_only=True)
class BuiltInStudy(Study):
    families: Annotated[tuple[str, ...], tyro.conf.arg(help=f"Any of {', '.join(FAMILIES)}.")] = (
        "gaussian",
    )
    nonzeros: int | None = None
    """The non-zeros in each column of sparse_jl."""
    density: float | None = None
    """The share of non-zeros in very_sparse and fjlt."""

    def prepare(self, dataset: Dataset) -> tuple[Self, Data, Any]:
        """The settings as this data completes them, its description, and the study's inputs."""
        raise NotImplementedError

    def options(self, family: str) -> dict[str, Any]:
        return options_for(family, {"nonzeros": self.nonzeros, "density": self.density})

    def unused(self) -> list[str]:
        """The settings that none of its families reads. A family that joins later may set them."""
        taken = {name for family in self.families for name in traits_of(family).defaults(1, 1)}
        return [name for name in ("nonzeros", "density") if name not in taken]

    def checked(self) -> Self:
        for family in self.families or [""]:
            checks.choice("family", family, FAMILIES)
        for name in self.unused():
            if getattr(self, name) != getattr(type(self), name):
                raise ValueError(f"none of these families takes --{name} {getattr(self, name)}")
        return super().checked()

    def check_options(self, data: Data) -> None:
        for family in self.families:
            specify(family, 1, min([*self.ks_for(family, data), MAX_SIZE]), self.options(family))

    def identity(self) -> dict[str, Any]:
        return super().identity() | {f"--{name}": UNUSED for name in self.unused()}

    def joined(self, later: Self) -> Self:
        newly_set = {name: getattr(later, name) for name in self.unused()}
        return dataclasses.replace(super().joined(later), **newly_set)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ErrorStudy(BuiltInStudy):
    """A study of an error against k, beside its bounds."""

    delta: float = 0.05
    """The probability of failure that the proved bounds allow."""
    sampling: Literal["matrix", "law"] = "matrix"
    """With law, Gaussian results are drawn from their exact distribution, with no matrix.
    That is faster when d is large."""

    def unused(self) -> list[str]:
        has_law = any(traits_of(family).is_gaussian for family in self.families)
        return super().unused() + ([] if has_law else ["sampling"])

    def checked(self) -> Self:
        checks.number("delta", self.delta, 0, 1)
        return super().checked()

    def ks_for(self, family: str, data: Data | None) -> tuple[int, ...]:
        """The user's ks, or a ladder up to d."""
        assert data is not None
        ladder = (10, 25, *(50 * 2**j for j in range(24))) if data.d > 64 else (1, 2, 4, 8, 16, 32)
        ks = (*(k for k in ladder if k < 0.8 * data.d), data.d)
        most = _SPARSE_TOP if data.sparse else math.inf
        return self.ks or tuple(k for k in ks if (self.nonzeros or 1) <= k <= most)

    def plan(self, block: Block) -> Plan:
        sampling = self.sampling if traits_of(block.family).is_gaussian else "matrix"
        return Plan.checked(
            block.ks, block.trials, block.family, self.options(block.family), None, sampling
        )

    def show_errors(self, run: Run, error: str, scores: Mapping[str, str]) -> None:
        """One row for each family and k: the measured error, the curves, and these scores."""
        assert run.data is not None
        table = self.summarise(run)
        medians = table.set_index(["family", "k", "metric"])["median"]
        theory = run.curves.set_index(["family", "k", "curve"])["value"].to_dict()
        curves = {
            name: title for name, title in _CURVE_TITLES.items() if name in set(run.curves["curve"])
        }
        scores = {name: title for name, title in scores.items() if name in set(table["metric"])}
        rows = [
            (
                row.family,
                marked_k(row.k, run.d),
                table_cell(row.median),
                table_cell(row.q95),
                *(
                    table_cell(theory.get((row.family, row.k, name)), name == "best")
                    for name in curves
                ),
                *(table_cell(medians.get((row.family, row.k, name))) for name in scores),
            )
            for row in table[table["metric"] == error].itertuples()
        ]
        measured = "measured\nmedian", "95th\npct."
        show(f"The {error.replace('_', ' ')} on {run.data.name}, over the draws of the map:\n")
        show_table(
            ("\nfamily", "\nk ", *measured, *curves.values(), *scores.values()), rows, keys=2
        )
        show(f"* k >= d: no reduction. Curves are at delta = {self.delta}.")


def describe_data(name: str, X: Matrix, *labels: np.ndarray) -> Data:
    return Data(name, int(X.shape[0]), int(X.shape[1]), checksum(X, *labels), is_sparse(X))


def thinned(ks: Sequence[int]) -> list[int]:
    """Enough of the ks for a smooth curve."""
    return [ks[at] for at in np.unique(np.linspace(0, len(ks) - 1, _CURVE_POINTS).astype(int))]


def curve_table(curves: Iterable[Curve]) -> pd.DataFrame:
    proved = "best", "second_order", "lipschitz"
    rows = [
        (family, k, name, round_up(value, 9) if name in proved else value)
        for family, k, name, value in curves
    ]
    return pd.DataFrame(rows, columns=CURVE_COLUMNS)


def marked_k(k: int, d: int) -> str:
    return f"{k:,}" + ("*" if k >= d else " ")


def reference_family(families: Sequence[str]) -> str:
    """The one to compare the others with: the Gaussian, or else the first."""
    return next((family for family in families if traits_of(family).is_gaussian), families[0])
