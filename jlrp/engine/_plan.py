"""What a sweep is asked for."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Self

from jlrp.base import Option, checks
from jlrp.projections import FAMILIES, Projection, specify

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
    family: str
    options: Mapping[str, Option] = dataclasses.field(default_factory=dict)
    memory: int | None = None  # bytes for a batch on one device
    sampling: str = "matrix"
    retrace: bool = False  # the work calls a user's code

    @classmethod
    def checked(
        cls,
        ks: Iterable[int],
        trials: int | range,
        family: str,
        options: Mapping[str, Option],
        memory: int | None,
        sampling: str = "matrix",
    ) -> Self:
        grid = tuple(checks.size("k", k, high=MAX_K) for k in checks.grid(ks))
        checks.choice("family", family, FAMILIES)
        checks.choice("sampling", sampling, SAMPLINGS)
        if sampling == "law" and family != "gaussian":
            raise ValueError(f"sampling='law' is for the gaussian family, got {family!r}")
        if family == "gaussian":
            specify(family, 1, 1, options)  # a route without a matrix would ignore options
        memory = None if memory is None else checks.size("memory", memory)
        return cls(grid, _trial_range(trials), family, options, memory, sampling)

    def retracing(self, wanted: bool = True) -> Self:
        return dataclasses.replace(self, retrace=wanted)

    def at(self, ks: Iterable[int]) -> Self:
        return dataclasses.replace(self, ks=tuple(ks))

    def spec(self, d: int, k: int) -> Projection:
        return specify(self.family, d, k, self.options)
