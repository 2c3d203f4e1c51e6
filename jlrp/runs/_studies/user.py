"""The study behind `runs.run`: a user's own sweep, over families, ks and a grid."""

import dataclasses
import functools
import inspect
import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from jlrp._core import checks
from jlrp._core.rows import unmasked
from jlrp._core.terminal import progress, shortened, show_table
from jlrp._core.types import Style
from jlrp.projections._base import MAX_SIZE, Family
from jlrp.projections._families import FAMILIES, TABLE, specify
from jlrp.runs._hosts import Hosts
from jlrp.runs._results import GridValue, Point, Results, Series, by_family_and_point, grid_text
from jlrp.runs._settings import bound_arguments, describe, fitted_digest
from jlrp.runs._studies.recheck import Metrics, check_shapes, recheck, warn_if_random
from jlrp.runs._study import Block, Data, Measured, Run, Stored, Study, summary_name, table_cell

Sweep = Callable[..., ArrayLike | Mapping[str, ArrayLike]]
_RESERVED = ("family", "k", "ks", "trial", "trials", "metric", "index", "value", "key")
# A sweep may have an argument of such a name, so the table gives its column another.
_COLUMN_OF = {name: f"grid {name}" for name in ("metric", "index", "value")}
_ARGUMENT_OF = {column: name for name, column in _COLUMN_OF.items()}


class _Inputs(NamedTuple):
    sweep: Sweep
    families: dict[str, str | Family]  # as the user gave them, by name
    check: bool
    # The shape of one value of each metric, for each family and point that has been measured.
    shapes: dict[tuple[str, Point], dict[str, tuple[int, ...]]]
    probed: set[str]  # the baselines that have been tried in a second trial


def _checked_metrics(returned: object, shape: tuple[int, int]) -> dict[str, np.ndarray]:
    """What a sweep returned, in float64. The further axes of an array become one."""
    metrics = {}
    for name, values in (
        returned if isinstance(returned, Mapping) and returned else {"value": returned}
    ).items():
        checks.name("metric", name)
        values = unmasked(values)
        cells = np.asarray(values if isinstance(values, list) or hasattr(values, "shape") else None)
        if cells.shape[:2] != shape or cells.dtype.kind not in "biufV" or not cells.size:
            got = (
                f"shape {cells.shape} and dtype {cells.dtype}"
                if cells.ndim
                else type(values).__name__
            )
            raise ValueError(
                "a sweep must return real numbers whose shape starts with (len(trials), len(ks)) "
                f"= {shape}, or a dict of such arrays; for {name!r} it gave {got}"
            )
        is_scalar = cells.size == math.prod(shape)
        metrics[name] = cells.astype(float).reshape(shape if is_scalar else (*shape, -1))
    return metrics


def _checked_values(name: str, values: Iterable[Any]) -> tuple[GridValue, ...]:
    checks.name("parameter of the grid", name)
    if name in _RESERVED:
        raise ValueError(
            f"the grid cannot have a parameter named {name!r}, which the table or the sweep uses"
        )
    if isinstance(values, str) or not np.iterable(values):
        raise ValueError(f"grid[{name!r}] must be a list of values, got {values!r}")
    plain = [value.item() if getattr(value, "shape", None) == () else value for value in values]
    for value in plain or [[]]:
        if not isinstance(value, GridValue) or (
            isinstance(value, float) and not math.isfinite(value)
        ):
            raise ValueError(
                f"grid[{name!r}] must list finite numbers, text, booleans or None, "
                f"got {value!r:.60}; sweep over names, and look up anything else by its name"
            )
    spellings: dict[GridValue, GridValue] = {}
    for value in plain:
        if json.dumps(first := spellings.setdefault(value, value)) != json.dumps(value):
            raise ValueError(
                f"grid[{name!r}] has both {first!r} and {value!r}, in this call or in the folder. "
                "A table cannot tell them apart, so use one type, or sweep over names"
            )
    distinct = tuple(spellings)
    if len(set(map(grid_text, distinct))) < len(distinct):
        raise ValueError(
            f"grid[{name!r}] has values that would look the same in a table: {distinct}"
        )
    return distinct


@dataclasses.dataclass(frozen=True, kw_only=True)
class UserStudy(Study):
    name = "sweep"
    dtype = np.float64
    reads_data = False

    given: dict[str, Any]  # the user's settings
    grid: dict[str, Any]
    custom: tuple[str, ...]  # the families that the user wrote
    measured_once: tuple[str, ...]  # the baselines that use no key, unless they are repeated
    levels: dict[str, Any]  # the families that have one k of their own, with that k
    fitted: dict[str, Any]  # for each of those, a checksum of what it was fitted to

    @property
    def parameters(self) -> Mapping[str, Sequence[GridValue]]:
        return self.grid

    def is_random(self, family: str) -> bool:
        return family not in self.measured_once

    def ks_for(self, family: str, data: Data | None) -> tuple[int, ...]:
        return (self.levels[family],) if family in self.levels else self.ks or ()

    def table(self, results: Results) -> pd.DataFrame:
        table = super().table(results)
        table.attrs.update(
            custom=list(self.custom),
            levels=list(self.levels),
            measured_once=list(self.measured_once),
        )
        return table

    def block_size(self) -> int:
        return max(8, self.trials // 128)

    def checked(self) -> Self:
        grid = {name: _checked_values(name, self.grid[name]) for name in sorted(self.grid, key=str)}
        return dataclasses.replace(super().checked(), grid=grid)

    def identity(self) -> dict[str, Any]:
        given = {f"setting {name}": value for name, value in self.given.items()}
        return {"seed": self.seed, "the grid's names": list(self.grid), **given}

    def joined(self, later: Self) -> Self:
        repeated = {
            name for study in (self, later) for name in filter(study.is_random, study.families)
        }
        once = dict.fromkeys(self.measured_once + later.measured_once)
        return dataclasses.replace(
            super().joined(later),
            grid={name: (*values, *later.grid[name]) for name, values in self.grid.items()},
            custom=tuple(dict.fromkeys(self.custom + later.custom)),
            measured_once=tuple(name for name in once if name not in repeated),
            levels=self.levels | later.levels,
            fitted=self.fitted | later.fitted,
        )

    def _metrics(self, inputs: _Inputs, block: Block) -> Metrics:
        family = inputs.families.get(block.family, block.family)
        point = {_ARGUMENT_OF.get(name, name): value for name, value in block.point}
        returned = inputs.sweep(self.key, ks=block.ks, trials=block.trials, family=family, **point)
        return _checked_metrics(returned, (len(block.trials), len(block.ks)))

    def finished(self, results: Results) -> dict[tuple[str, Point, int], np.ndarray]:
        """Every metric is measured in every trial, so a cell that lacks one is measured again."""
        finished = {}
        for (family, point), measured in by_family_and_point(results).items():
            metrics = {series.metric for series in measured}
            for k in {series.k for series in measured}:
                columns = [measured.get(Series(family, point, metric, k)) for metric in metrics]
                trials = (column.trials if column else np.zeros(0, int) for column in columns)
                finished[family, point, k] = functools.reduce(np.intersect1d, trials)
        return finished

    def verify(self, inputs: _Inputs, out: Path, earlier: Run | None) -> None:
        if earlier is None or not isinstance(before := earlier.study, UserStudy):
            return
        before.joined(self).checked()  # the two grids may clash
        stored = by_family_and_point(earlier.results)
        for name in {family for family, _ in stored}.intersection(self.fitted, before.fitted):
            if self.fitted[name] != before.fitted[name]:
                raise ValueError(
                    f"{name} was fitted to other rows when {out} was written; choose another "
                    "folder, or give this fit another name with .named(...)"
                )
        if not inputs.check:
            return
        points = set(self.grid_points())
        asked = [cell for cell in stored if cell[0] in self.families and cell[1] in points]
        drawable = {*self.families, *(name for name in FAMILIES if name not in before.custom)}
        cells = asked or [cell for cell in stored if cell[0] in drawable][:1]
        measure = functools.partial(self._metrics, inputs)
        with progress("stored results checked", shown=bool(cells)) as advance:
            advance(0, len(cells))
            for done, cell in enumerate(cells, 1):
                recheck(stored[cell], self.ks or (), measure, out)
                block = Block(*cell, (next(iter(stored[cell])).k,), range(1))
                self._probe(inputs, block, functools.partial(measure, block))
                advance(done, len(cells))

    def _probe(self, inputs: _Inputs, block: Block, first: Callable[[], Metrics]) -> None:
        """Try a second trial of a baseline that is measured once, if the run has several."""
        if self.is_random(block.family) or self.trials == 1 or block.family in inputs.probed:
            return
        inputs.probed.add(block.family)
        second = self._metrics(inputs, block._replace(trials=range(1, 2)))
        warn_if_random(block.family, first(), second)

    def start(self, inputs: _Inputs, out: Path, hosts: Hosts, stored: Stored) -> _Inputs:
        for series, shape in stored.items():
            inputs.shapes.setdefault(series[:2], {})[series.metric] = shape
        return inputs

    def measure(self, inputs: _Inputs, block: Block) -> Measured:
        metrics = self._metrics(inputs, block)
        shapes = {name: values.shape[2:] for name, values in metrics.items()}
        check_shapes(inputs.shapes.setdefault((block.family, block.point), shapes), metrics)
        self._probe(inputs, block, lambda: metrics)
        return {name: (block.ks, values) for name, values in metrics.items()}

    def plot(self, run: Run, stem: Path, style: Style) -> None:
        from jlrp.figures._plot import plot_table  # a run with no figure needs no matplotlib

        plot_table(run.table(), stem, style, run.title())

    def show(self, run: Run) -> None:
        table = self.summarise(run).sort_values("metric", kind="stable")
        grid = map(summary_name, self.grid)
        names = ["metric", *table.columns.intersection(["index"]), "family", *grid]
        rows = [
            (
                *(shortened(str(row[name]), 32) for name in names),
                f"{row['k']:,}",
                *(table_cell(row[name]) for name in ("q05", "median", "q95")),
            )
            for row in table.astype(
                dict.fromkeys(table.columns.intersection(["index"]), "Int64")
            ).to_dict("records")
        ]
        show_table(
            (*names, "k", "5th pct.", "median", "95th pct."),
            rows,
            left=len(names),
            keys=len(names) + 1,
        )


def _named_families(families: Iterable[str | Family]) -> dict[str, str | Family]:
    named: dict[str, str | Family] = {}
    for family in [families] if isinstance(families, str | Family) else list(families) or [""]:
        name = family.name if isinstance(family, Family) else family
        checks.name("family", name)
        if named.setdefault(name, family) != family:
            raise ValueError(f"two families are named {name!r}; rename one with .named(...)")
    return named


def _is_known(family: Family) -> bool:
    """Whether it is one of ours, and does not pass for a built-in family that it is not."""
    return family._traits.is_ours and TABLE.get(family.name, family) == family


def user_study(
    sweep: Sweep,
    ks: Iterable[int],
    trials: int,
    families: Iterable[str | Family],
    seed: int,
    settings: Mapping[str, object] | None,
    grid: Mapping[str, Iterable[GridValue]] | None,
    check: bool,
    repeat_baselines: bool,
) -> tuple[UserStudy, _Inputs]:
    """The arguments of `runs.run`, checked."""
    for name, value in (("settings", settings), ("grid", grid)):
        if not isinstance(value, Mapping | None):
            raise ValueError(f"{name} must be a dict, got {type(value).__name__}")
    if clashing := set(grid or ()).intersection(_ARGUMENT_OF):
        raise ValueError(f"the grid cannot have a parameter named {clashing.pop()!r}")
    named = _named_families(families)
    objects = {name: family for name, family in named.items() if isinstance(family, Family)}
    bound = {f"{name} (bound)": value for name, value in bound_arguments(sweep).items()}
    study = UserStudy(
        ks=checks.grid(ks),
        trials=trials,
        families=tuple(named),
        seed=seed,
        given={
            str(name): describe(value, str(name))
            for name, value in {**bound, **(settings or {})}.items()
        },
        grid={_COLUMN_OF.get(name, name): values for name, values in (grid or {}).items()},
        custom=tuple(name for name, family in objects.items() if not _is_known(family)),
        measured_once=tuple(
            name
            for name, family in objects.items()
            if not (family._traits.uses_key or repeat_baselines)
        ),
        levels={name: k for name, family in objects.items() if (k := family._traits.only_k)},
        fitted={
            name: digest for name, family in objects.items() if (digest := fitted_digest(family))
        },
    ).checked()
    keywords = dict.fromkeys(("ks", "trials", "family", *(grid or ())))
    try:
        inspect.signature(sweep).bind(None, **keywords)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"sweep must take (key, {', '.join(f'{name}=' for name in keywords)}): {error}"
        ) from None
    for family in objects.values():
        specify(family, 1, min(*(study.ks or ()), MAX_SIZE), {})
    return study, _Inputs(sweep, named, check, {}, set())
