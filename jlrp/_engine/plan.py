"""What a sweep is asked for."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, Self

from jlrp._core import checks
from jlrp.projections._base import MAX_SIZE, Family, MapSpec, Traits
from jlrp.projections._families import resolve_family, specify

MAX_K = 10**15  # for Gaussian cells that need no matrix; a map itself stops at 2³⁰
SAMPLINGS = ("matrix", "law")


def _trial_range(trials: int | range) -> range:
    if not isinstance(trials, range):
        return range(checks.size("trials", trials, high=2**31 - 1))
    if not trials or trials.step != 1 or trials.start < 0 or trials.stop >= 2**31:
        raise ValueError(f"trials must be a count or a range of step 1 below 2³¹, got {trials}")
    return trials


@dataclasses.dataclass(frozen=True)
class Plan:
    ks: tuple[int, ...]
    trials: range
    family: Family
    options: Mapping[str, Any]
    memory: int | None  # bytes for a batch on one device
    sampling: str

    @classmethod
    def checked(
        cls,
        ks: Iterable[int],
        trials: int | range,
        family: str | Family,
        options: Mapping[str, Any],
        memory: int | None = None,
        sampling: str = "matrix",
    ) -> Self:
        grid = tuple(checks.size("k", k, high=MAX_K) for k in checks.grid(ks))
        base, options = resolve_family(family, options)
        checks.choice("sampling", sampling, SAMPLINGS)
        if sampling == "law" and not base._traits.is_gaussian:
            raise ValueError(f"sampling='law' is for the gaussian family, got {base.name!r}")
        specify(base, 1, min(*grid, MAX_SIZE), options)
        memory = None if memory is None else checks.size("memory", memory)
        return cls(grid, _trial_range(trials), base, options, memory, sampling)

    @property
    def traits(self) -> Traits:
        return self.family._traits

    def at(self, ks: Iterable[int]) -> Self:
        return dataclasses.replace(self, ks=tuple(ks))

    def spec(self, d: int, k: int) -> MapSpec:
        return specify(self.family, d, k, self.options)
