"""config.json: a study and its data as JSON, and telling whether two are the same run."""

import dataclasses
import json
import types
import typing
from typing import Any, Literal, NamedTuple, Self

from jlrp import _compat
from jlrp._core.types import Json
from jlrp.runs._studies import STUDIES, study_named
from jlrp.runs._study import UNUSED, Data, Study

VERSION = 4


def _as_json(value: Any) -> Json:
    return json.loads(json.dumps(value))


def _decoded(kind: Any, value: Json, place: str) -> Any:
    """A JSON value as the annotated type, or a ValueError that names the entry."""
    origin = typing.get_origin(kind) or kind
    members = typing.get_args(kind)
    if dataclasses.is_dataclass(origin) and isinstance(value, dict):
        hints = typing.get_type_hints(kind)
        names = [field.name for field in dataclasses.fields(kind)]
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
    is_literal = origin is Literal and value in members
    if type(value) is origin or (origin, type(value)) == (float, int) or is_literal:
        return value
    raise ValueError(f"{place} cannot be {json.dumps(value):.60}")


class Config(NamedTuple):
    study: Study
    data: Data | None

    def to_json(self) -> dict[str, Any]:
        settings: Any = _as_json(vars(self.study))
        trials = settings.pop("trials")
        data = None if self.data is None else vars(self.data)
        return {
            "format_version": VERSION,
            "sweep": self.study.name,
            "settings": settings,
            "data": data,
            "trials": trials,
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        stored = _compat.upgraded_config(stored)
        kind = study_named(_decoded(Literal[*STUDIES], stored.get("sweep"), "sweep"))  # type: ignore[misc]
        settings = stored.get("settings")
        if isinstance(settings, dict):
            settings = settings | {"trials": _decoded(int, stored.get("trials"), "trials")}
        study = _decoded(kind, settings, "settings").checked()
        return cls(study, _decoded(Data, stored.get("data"), "data") if kind.reads_data else None)

    def identity(self) -> dict[str, Json]:
        """A data file may be renamed, so its name is no part of this."""
        data = (
            {f"data {name}": value for name, value in vars(self.data).items() if name != "name"}
            if self.data
            else {}
        )
        identity: Any = _as_json({"sweep": self.study.name, **data, **self.study.identity()})
        return identity


def _differ(name: str, a: Json, b: Json) -> bool:
    """A user's code may tell 1 from 1.0 and True, which ours does not."""
    is_users = name.startswith("setting ")
    return json.dumps(a, sort_keys=True) != json.dumps(b, sort_keys=True) if is_users else a != b


def differences(old: dict[str, Json], new: dict[str, Json]) -> str:
    names = ["sweep"] if old["sweep"] != new["sweep"] else dict.fromkeys([*old, *new])
    pairs = {name: (old.get(name, "not set"), new.get(name, "not set")) for name in names}
    return "; ".join(
        f"{name} is {a} there and {b} here"
        for name, (a, b) in pairs.items()
        if _differ(name, a, b) and UNUSED not in (a, b)
    )
