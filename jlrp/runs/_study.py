"""A study: one kind of run. Its fields are its flags, and the settings that config.json stores."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
import pandas as pd

from jlrp._core import checks
from jlrp._core.flags import Count
from jlrp._core.terminal import shortened
from jlrp._core.types import Style
from jlrp._statistics import half_width
from jlrp.bounds._numerics import round_up
from jlrp.projections._host import seeded_key
from jlrp.runs._hosts import Hosts
from jlrp.runs._results import (
    Column,
    GridValue,
    Point,
    Results,
    Series,
    as_table,
    count_not_finite,
    finished_trials,
)

MAX_TRIALS = 10**7
CURVE_COLUMNS = ["family", "k", "curve", "value"]
UNUSED = {"unused": True}  # in an identity: a setting that none of the run's families reads
_QUANTILES = {"min": 0, "q05": 0.05, "median": 0.5, "q95": 0.95, "max": 1}
_STATISTICS = ("mean", *_QUANTILES, "not_finite")


@dataclasses.dataclass(frozen=True)
class Data:
    name: str
    n: int
    d: int
    sha256: str
    sparse: bool


class Block(NamedTuple):
    """Cells that are measured and saved together."""

    family: str
    point: Point
    ks: tuple[int, ...]
    trials: range


# For each metric, its ks and its values. Those have a row for each trial, or for the first few.
Measured = dict[str, tuple[Sequence[int], np.ndarray]]
Stored = dict[Series, tuple[int, ...]]  # the shape of one value, for each series of earlier results


class Run(NamedTuple):
    """What a folder holds."""

    study: "Study"
    data: Data | None  # a user's own sweep has its data among its settings
    results: Results
    curves: pd.DataFrame

    @property
    def d(self) -> int:
        assert self.data is not None
        return self.data.d

    def table(self) -> pd.DataFrame:
        """With the families in the order in which they were asked for."""
        order = sorted(self.results, key=lambda series: self.study.families.index(series.family))
        return self.study.table({series: self.results[series] for series in order})

    def draws(self) -> tuple[int, int]:
        """The fewest and the most trials that a cell has, among the random families."""
        finished = finished_trials(self.results).items()
        counts = [
            len(trials) for (family, _, _), trials in finished if self.study.is_random(family)
        ]
        return min(counts, default=1), max(counts, default=1)

    def title(self, *details: str) -> str:
        names = [shortened(self.data.name)] if self.data else []
        draws = " to ".join(f"{count:,}" for count in sorted(set(self.draws())))
        bad, total = count_not_finite(self.results)
        remark = f"\n{bad:,} of {total:,} values are not finite, and are left out" if bad else ""
        return ", ".join([*names, *details, f"{draws} draws"]) + remark


@dataclasses.dataclass(frozen=True, kw_only=True)
class Study:
    """A subclass adds its settings, and gives at least `measure`, `plot` and `show`.

    Its `inputs` are whatever it needs to measure and cannot store, such as the data.
    """

    name: ClassVar[str]
    dtype: ClassVar[type] = np.float32  # of its results
    reads_data: ClassVar[bool] = True  # from --data, so that config.json describes it

    ks: tuple[Count, ...] | None = None
    """The target dimensions; by default a ladder that suits the data."""
    trials: Count = 24
    """The number of maps to draw from each family."""
    families: tuple[str, ...] = ("gaussian",)
    """The families to draw from."""
    seed: int = 0
    """Trial t draws from jax.random.fold_in(jax.random.key(seed), t)."""

    @property
    def key(self) -> jax.Array:
        return seeded_key(self.seed)

    @property
    def parameters(self) -> Mapping[str, Sequence[GridValue]]:
        """The values of each other parameter that is swept."""
        return {}

    def grid_points(self) -> list[Point]:
        choices = ([(name, value) for value in values] for name, values in self.parameters.items())
        return list(itertools.product(*choices))

    def ks_for(self, family: str, data: Data | None) -> tuple[int, ...]:
        return self.ks or ()

    def is_random(self, family: str) -> bool:
        """A family that is not is measured once."""
        return True

    def table(self, results: Results) -> pd.DataFrame:
        """Its `attrs` hold what the figures and statistics cannot tell from the values."""
        table = as_table(results)
        table.attrs.update(families=list(self.families), swept=["k", *self.parameters])
        return table

    def block_size(self) -> int:
        """Trials for one CPU device between two saves."""
        return 8

    def checked(self) -> Self:
        """In the one form that equal settings share."""
        return dataclasses.replace(
            self,
            ks=None if self.ks is None else tuple(sorted(set(checks.grid(self.ks)))),
            trials=checks.size("trials", self.trials, high=MAX_TRIALS),
            families=tuple(dict.fromkeys(self.families)),
            seed=checks.size("seed", self.seed, 0, 2**32 - 1),
        )

    def identity(self) -> dict[str, Any]:
        """What must be equal for two sets of cells to belong together, under the user's names."""
        growing = ("ks", "trials", "families")
        return {
            f"--{name.replace('_', '-')}": value
            for name, value in vars(self).items()
            if name not in growing
        }

    def joined(self, later: Self) -> Self:
        """The settings of a run that has the cells of both."""
        return dataclasses.replace(
            self,
            ks=(*(self.ks or ()), *(later.ks or ())) or None,
            trials=max(self.trials, later.trials),
            families=(*self.families, *later.families),
        )

    def finished(self, results: Results) -> dict[tuple[str, Point, int], np.ndarray]:
        """The trials of each family, point and k that need no more measuring."""
        return finished_trials(results)

    def verify(self, inputs: Any, out: Path, earlier: Run | None) -> None:
        """Raise an error, before anything is written, if the run should not go on."""

    def start(self, inputs: Any, out: Path, hosts: Hosts, stored: Stored) -> Any:
        """The inputs, with anything that is kept in the folder or that all hosts must share."""
        return inputs

    def measure(self, inputs: Any, block: Block) -> Measured:
        raise NotImplementedError

    def curves(self, inputs: Any) -> pd.DataFrame | None:
        """All that does not depend on the draws."""
        return None

    def further_curves(self, inputs: Any, stored: pd.DataFrame) -> pd.DataFrame | None:
        """What these settings ask for beyond the stored curves, whether or not any k is new."""
        return None

    def summarise(self, run: Run) -> pd.DataFrame:
        """summary.csv: statistics of the finite values, and a count of the others."""
        table = pd.DataFrame(row for item in run.results.items() for row in _quantile_rows(*item))
        std = table.pop("value std")
        half = half_width(std, table["trials"] - table["not_finite"])
        spread = {"std": std, "low": table["mean"] - half, "high": table["mean"] + half}
        # A parameter of one of these names keeps the column that it has had since version 2.
        return table.assign(**{f"value {n}" if n in table else n: v for n, v in spread.items()})

    def plot(self, run: Run, stem: Path, style: Style) -> None:
        raise NotImplementedError

    def show(self, run: Run) -> None:
        """Print the run's tables."""
        raise NotImplementedError

    def findings(self, run: Run, out: Path) -> list[str]:
        """What was found, in plain paragraphs, to print before the tables."""
        return []

    def conclusion(self, run: Run, out: Path) -> str | None:
        """What to say again after the tables, which may have pushed the findings out of sight."""
        return None


def summary_name(parameter: str) -> str:
    """A parameter's column in summary.csv, which has columns of its own."""
    is_taken = parameter.removeprefix("grid " * parameter.count("grid ")) in _STATISTICS
    return f"grid {parameter}" if is_taken else parameter


def _quantile_rows(series: Series, column: Column) -> Iterator[dict[str, Any]]:
    point = {summary_name(name): value for name, value in series.point}
    names = {"family": series.family, "k": series.k, **point, "metric": series.metric}
    for index, values in enumerate(column.values.reshape(len(column.trials), -1).T):
        finite = values[np.isfinite(values)].astype(float)
        shown = finite if len(finite) else np.array([np.nan])
        places = np.multiply(list(_QUANTILES.values()), len(shown) - 1)
        quantiles = np.interp(places, np.arange(len(shown)), np.sort(shown))  # np.quantile is slow
        yield {
            **names,
            **({"index": index} if column.values.ndim > 1 else {}),
            "trials": len(values),
            "mean": shown.mean(),
            **dict(zip(_QUANTILES, quantiles, strict=True)),
            "not_finite": len(values) - len(finite),
            "value std": finite.std(ddof=1) if len(finite) > 1 else np.nan,
        }


def table_cell(value: float | None, is_bound: bool = False) -> str:
    """A number as it is printed. A bound is rounded up, so that it still holds."""
    if value is None or not np.isfinite(value):
        return "-"
    return f"{round_up(value) if is_bound else value:.3g}"
