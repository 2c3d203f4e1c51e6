"""The study behind `runs.run`: a user's own sweep, over families, ks and a grid."""

import dataclasses
import functools
import inspect
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from jax.typing import ArrayLike

from jlrp._core import checks
from jlrp._core.terminal import shortened, show_table
from jlrp._core.types import Style
from jlrp._engine.measurement import rehearse
from jlrp.projections._base import MAX_SIZE, Family
from jlrp.projections._families import FAMILIES, specify
from jlrp.runs._checksums import bound_arguments, describe
from jlrp.runs._hosts import Hosts
from jlrp.runs._results import GridValue, Point, Results, Series, grid_text
from jlrp.runs._study import Block, Measured, Run, Stored, Study, table_cell

Sweep = Callable[..., ArrayLike | Mapping[str, ArrayLike]]
_RESERVED = ("family", "k", "ks", "trial", "trials", "metric", "index", "value", "key")


class _Inputs(NamedTuple):
    sweep: Sweep
    families: dict[str, str | Family]  # as the user gave them, by name
    check: bool
    # The shape of one value of each metric, for each family and point that has been measured.
    shapes: dict[tuple[str, Point], dict[str, tuple[int, ...]]]


def _checked_metrics(found: object, shape: tuple[int, int]) -> dict[str, np.ndarray]:
    """What a sweep returned, in float64. The further axes of an array become one."""
    metrics = {}
    for name, values in (
        found if isinstance(found, Mapping) and found else {"value": found}
    ).items():
        checks.name("metric", name)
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


def _agree(a: np.ndarray, b: np.ndarray) -> bool:
    """Up to rounding."""
    scale = np.abs(a[np.isfinite(a)]).max(initial=0)
    return np.allclose(a, b, rtol=1e-4, atol=1e-5 * scale, equal_nan=True)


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
    distinct = tuple(dict.fromkeys(plain))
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
    measured_once: tuple[str, ...]  # the baselines that use no key

    @property
    def parameters(self) -> Mapping[str, Sequence[GridValue]]:
        return self.grid

    def is_random(self, family: str) -> bool:
        return family not in self.measured_once

    def custom_families(self) -> list[str]:
        return list(self.custom)

    def block_size(self) -> int:
        return max(8, self.trials // 128)

    def checked(self) -> Self:
        grid = {name: _checked_values(name, self.grid[name]) for name in sorted(self.grid, key=str)}
        return dataclasses.replace(super().checked(), grid=grid)

    def identity(self) -> dict[str, Any]:
        given = {f"setting {name}": value for name, value in self.given.items()}
        return {"seed": self.seed, "the grid's names": list(self.grid), **given}

    def joined(self, later: Self) -> Self:
        return dataclasses.replace(
            super().joined(later),
            grid={name: (*values, *later.grid[name]) for name, values in self.grid.items()},
            custom=tuple(dict.fromkeys(self.custom + later.custom)),
            measured_once=tuple(dict.fromkeys(self.measured_once + later.measured_once)),
        )

    def _call(self, inputs: _Inputs, block: Block) -> object:
        family = inputs.families.get(block.family, block.family)
        return inputs.sweep(
            self.key, ks=block.ks, trials=block.trials, family=family, **dict(block.point)
        )

    def _metrics(self, inputs: _Inputs, block: Block) -> dict[str, np.ndarray]:
        return _checked_metrics(self._call(inputs, block), (len(block.trials), len(block.ks)))

    def _check_cell(
        self, inputs: _Inputs, out: Path, results: Results, family: str, point: Point
    ) -> None:
        """Measure one stored trial again, and refuse a sweep that has changed."""
        own = {
            series: column for series, column in results.items() if series[:2] == (family, point)
        }
        trial = min(int(column.trials[0]) for column in own.values())
        own = {series: column for series, column in own.items() if column.trials[0] == trial}
        stored_ks = sorted({series.k for series in own})
        ks = tuple([k for k in stored_ks if k in (self.ks or ())] or stored_ks)
        stored = {
            metric: np.stack([own[Series(family, point, metric, k)].values[0] for k in ks])[None]
            for metric in {series.metric for series in own}
        }
        block = Block(family, point, ks, range(trial, trial + 1))
        first = self._metrics(inputs, block)
        _check_shapes({name: values.shape[2:] for name, values in stored.items()}, first)
        changed = [name for name in sorted(stored) if not _agree(stored[name], first[name])]
        second = self._metrics(inputs, block) if changed else {}
        for name in changed:
            if _agree(first[name], second[name]):
                raise ValueError(
                    f"the sweep has changed since {out} was written: for {family} "
                    f"in trial {trial}, {name!r} was {stored[name][0]} "
                    f"and is now {first[name][0]}. Choose another folder, or "
                    "pass check=False to keep both"
                )
            warnings.warn(
                f"{name!r} differs from call to call, so a change in it cannot be noticed",
                stacklevel=5,
            )

    def verify(self, inputs: _Inputs, out: Path, earlier: Run | None, gaps: list[Block]) -> None:
        # A mistake in the first gap shows at once anyway.
        for gap in gaps[1:]:
            first_trial = gap._replace(trials=gap.trials[:1])
            if not rehearse(functools.partial(self._call, inputs, first_trial)):
                break  # the sweep is not built on ours, so only measuring would tell
        if earlier is None or not inputs.check:
            return
        stored = list(dict.fromkeys(series[:2] for series in earlier.results))
        asked = [
            (family, point)
            for family, point in stored
            if family in self.families and point in self.grid_points()
        ]
        drawable = [
            family
            for family in (*self.families, *FAMILIES)
            if family in self.families or family not in earlier.study.custom_families()
        ]
        for family, point in asked or [cell for cell in stored if cell[0] in drawable][:1]:
            self._check_cell(inputs, out, earlier.results, family, point)

    def start(self, inputs: _Inputs, out: Path, hosts: Hosts, stored: Stored) -> _Inputs:
        for series, shape in stored.items():
            inputs.shapes.setdefault(series[:2], {})[series.metric] = shape
        return inputs

    def measure(self, inputs: _Inputs, block: Block) -> Measured:
        found = self._metrics(inputs, block)
        shapes = {name: values.shape[2:] for name, values in found.items()}
        _check_shapes(inputs.shapes.setdefault((block.family, block.point), shapes), found)
        return {name: (block.ks, values) for name, values in found.items()}

    def plot(self, run: Run, stem: Path, style: Style) -> None:
        from jlrp.figures._plot import plot_table  # a run with no figure needs no matplotlib

        plot_table(run.table(), stem, "k", {}, style, run.title(), self.custom)

    def show(self, run: Run) -> None:
        table = self.summarise(run).sort_values("metric", kind="stable")
        names = ["metric", *table.columns.intersection(["index"]), "family", *self.grid]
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


def _check_shapes(before: dict[str, tuple[int, ...]], found: dict[str, np.ndarray]) -> None:
    now = {name: values.shape[2:] for name, values in found.items()}
    if now != before:
        raise ValueError(
            f"the run holds metrics of the shapes {before}, but the sweep now gives {now}; "
            "choose another folder"
        )


def _named_families(families: Iterable[str | Family]) -> dict[str, str | Family]:
    named: dict[str, str | Family] = {}
    for family in [families] if isinstance(families, str | Family) else list(families) or [""]:
        name = family.name if isinstance(family, Family) else family
        checks.name("family", name)
        if named.setdefault(name, family) != family:
            raise ValueError(f"two families are named {name!r}; give each a name of its own")
    return named


def user_study(
    sweep: Sweep,
    ks: Iterable[int],
    trials: int,
    families: Iterable[str | Family],
    seed: int,
    settings: Mapping[str, object] | None,
    grid: Mapping[str, Iterable[GridValue]] | None,
    check: bool,
) -> tuple[UserStudy, _Inputs]:
    """The arguments of `runs.run`, checked."""
    for name, value in (("settings", settings), ("grid", grid)):
        if not isinstance(value, Mapping | None):
            raise ValueError(f"{name} must be a dict, got {type(value).__name__}")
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
        grid=dict(grid or {}),
        custom=tuple(name for name, family in objects.items() if not family._traits.is_ours),
        measured_once=tuple(
            name for name, family in objects.items() if not family._traits.uses_key
        ),
    ).checked()
    keywords = dict.fromkeys(("ks", "trials", "family", *study.grid))
    try:
        inspect.signature(sweep).bind(None, **keywords)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"sweep must take (key, {', '.join(f'{name}=' for name in keywords)}): {error}"
        ) from None
    for family in objects.values():
        specify(family, 1, min(*(study.ks or ()), MAX_SIZE), {})
    return study, _Inputs(sweep, named, check, {})
