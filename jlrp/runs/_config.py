"""What a run is: its settings and its data, as config.json holds them."""

import dataclasses
import json
import types
import typing
from dataclasses import dataclass
from typing import Any, Literal, Self

import jax
import numpy as np

from jlrp.base import Json, checks
from jlrp.engine import Plan
from jlrp.projections import FAMILIES, MAX_SIZE, TABLE, options_for, specify

VERSION = 2
Sampling = Literal["matrix", "law"]
Fit = Literal["least_squares", "trained"]


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A field with a default came after version 1, and is written only if it is set."""

    ks: tuple[int, ...] | None
    families: tuple[str, ...]
    seed: int
    nonzeros: int | None = None
    density: float | None = None

    @property
    def key(self) -> jax.Array:
        return jax.random.key(np.uint32(self.seed))

    def options(self, family: str) -> dict[str, Any]:
        return options_for(family, {"nonzeros": self.nonzeros, "density": self.density})

    def tidied(self) -> Self:
        """Checked, and in the one form that equal settings share."""
        for family in self.families or [""]:
            checks.choice("family", family, FAMILIES)
            specify(family, 1, min([*(self.ks or ()), MAX_SIZE]), self.options(family))
        for name in ("nonzeros", "density"):
            if getattr(self, name) is not None and not any(
                name in self.options(f) for f in self.families
            ):
                raise ValueError(f"none of these families takes --{name}")
        return self._in_order()

    def _in_order(self) -> Self:
        return dataclasses.replace(
            self,
            ks=None if self.ks is None else tuple(sorted(set(checks.grid(self.ks)))),
            families=tuple(dict.fromkeys(self.families)),
            seed=checks.size("seed", self.seed, 0, 2**32 - 1),
        )


@dataclass(frozen=True, kw_only=True)
class ErrorSettings(Settings):
    delta: float
    sampling: Sampling = "matrix"

    def tidied(self) -> Self:
        checks.number("delta", self.delta, 0, 1)
        if self.sampling == "law" and "gaussian" not in self.families:
            raise ValueError("--sampling law is for the gaussian family; add it to --families")
        return super().tidied()

    def plan(self, family: str, ks: tuple[int, ...], trials: range) -> Plan:
        sampling = self.sampling if family == "gaussian" else "matrix"
        return Plan.checked(ks, trials, family, self.options(family), None, sampling)


@dataclass(frozen=True, kw_only=True)
class DistanceSettings(ErrorSettings):
    pass


@dataclass(frozen=True, kw_only=True)
class NetworkSettings(ErrorSettings):
    task: Literal["parity", "classes", "regression"] | None
    hidden: int | tuple[int, ...]
    activation: str
    bias: bool
    input_scale: float
    weight_decay: float
    steps: int
    points: int
    eps: float
    fits: tuple[Fit, ...]
    fit_trials: int | None = None

    @property
    def widths(self) -> tuple[int, ...]:
        return (self.hidden,) if isinstance(self.hidden, int) else self.hidden

    @property
    def score(self) -> str:
        return "r_squared" if self.task == "regression" else "accuracy"


@dataclass(frozen=True, kw_only=True)
class TailSettings(Settings):
    eps: tuple[float, ...]
    rs: tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class OwnSettings(Settings):
    given: dict[str, Any]

    def tidied(self) -> Self:
        return self._in_order()  # a user's sweep may have families of its own


KINDS: dict[str, type[Settings]] = {
    "network": NetworkSettings,
    "distances": DistanceSettings,
    "tails": TailSettings,
    "sweep": OwnSettings,
}


@dataclass(frozen=True)
class Data:
    name: str
    n: int
    d: int
    sha256: str
    sparse: bool = False


def _encoded(record: Settings | Data) -> dict[str, Any]:
    values = {
        field.name: (getattr(record, field.name), field) for field in dataclasses.fields(record)
    }
    found = {name: value for name, (value, field) in values.items() if value != field.default}
    return json.loads(json.dumps(found))


def _decoded(kind: Any, value: Json, place: str) -> Any:
    """A JSON value as the annotated type, or a ValueError that names the entry."""
    origin, members = typing.get_origin(kind) or kind, typing.get_args(kind)
    if dataclasses.is_dataclass(origin) and isinstance(value, dict):
        hints, fields = typing.get_type_hints(kind), dataclasses.fields(kind)
        names = [f.name for f in fields if f.name in value or f.default is dataclasses.MISSING]
        if absent := [name for name in names if name not in value]:
            raise ValueError(f"it lacks {place}.{absent[0]}")
        return kind(
            **{name: _decoded(hints[name], value[name], f"{place}.{name}") for name in names}
        )
    if origin in (types.UnionType, typing.Union):
        for member in members:
            try:
                return _decoded(member, value, place)
            except ValueError:
                continue
    if origin is tuple and isinstance(value, list):
        return tuple(_decoded(members[0], item, place) for item in value)
    if (
        type(value) is origin
        or (origin, type(value)) == (float, int)
        or (origin is Literal and value in members)
    ):
        return value
    raise ValueError(f"{place} cannot be {json.dumps(value):.60}")


@dataclass(frozen=True)
class Config:
    settings: Settings
    data: Data | None  # a user's own sweep has its data among its settings
    trials: int

    @property
    def sweep(self) -> str:
        return next(name for name, kind in KINDS.items() if type(self.settings) is kind)

    @property
    def d(self) -> int:
        assert self.data is not None
        return self.data.d

    def _version(self) -> int:
        """The lowest that can hold this run."""
        deep = isinstance(self.settings, NetworkSettings) and len(self.settings.widths) > 1
        newer = {"sampling", "fit_trials", "nonzeros", "density"} & _encoded(self.settings).keys()
        if self.data is None or self.data.sparse or deep or newer:
            return 2
        return max(TABLE[family].version for family in self.settings.families)

    def to_json(self) -> dict[str, Any]:
        data = {} if self.data is None else {"data": _encoded(self.data)}
        head = {"format_version": self._version(), "sweep": self.sweep}
        return head | {"settings": _encoded(self.settings), **data, "trials": self.trials}

    @classmethod
    def from_json(cls, found: dict[str, Any]) -> Self:
        kind = KINDS[_decoded(Literal[*KINDS], found.get("sweep"), "sweep")]  # type: ignore[misc]
        settings = _decoded(kind, found.get("settings"), "settings").tidied()
        data = None if kind is OwnSettings else _decoded(Data, found.get("data"), "data")
        return cls(settings, data, _decoded(int, found.get("trials"), "trials"))

    def identity(self) -> dict[str, Json]:
        """What must be equal for two sets of trials to belong together. A file may be renamed."""
        settings = _encoded(self.settings)
        if self.data is None:
            given = {f"setting {name}": value for name, value in settings.pop("given").items()}
            return {"sweep": self.sweep, **settings, **given}
        data = {f"data {key}": value for key, value in _encoded(self.data).items() if key != "name"}
        flags = {f"--{key.replace('_', '-')}": value for key, value in settings.items()}
        return {"sweep": self.sweep, **data, **flags}


def differences(old: dict[str, Json], new: dict[str, Json]) -> str:
    names = ["sweep"] if old["sweep"] != new["sweep"] else dict.fromkeys([*old, *new])
    pairs = {name: (old.get(name, "not set"), new.get(name, "not set")) for name in names}
    return "; ".join(
        f"{name} is {a} there and {b} here" for name, (a, b) in pairs.items() if a != b
    )
