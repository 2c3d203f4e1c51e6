"""A run's settings as JSON: plain values as they are, and arrays as checksums."""

import dataclasses
import enum
import functools
import hashlib
import math
import os
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jlrp._core.checks import is_sparse
from jlrp._core.checksums import checksum
from jlrp._core.rows import unmasked
from jlrp._core.types import Json
from jlrp.baselines import FittedDraw
from jlrp.projections._base import Family

_CODE = "code"


def _array(value: Any, place: str) -> Json:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = value if is_sparse(value) else np.asarray(unmasked(value))
    if not is_sparse(value) and array.ndim == 0 and array.dtype.kind in "biufU":
        return describe(array.item(), place)
    if array.dtype.kind in "cOSUTMm" or (
        array.dtype.kind in "iu" and array.size and abs(array).max() > 2**53
    ):
        digest = hashlib.sha256(repr(array.tolist()).encode()).hexdigest()
    else:
        digest = checksum(array if array.ndim else array[None])
    return {"shape": list(array.shape), "sha256": digest}


def bound_arguments(function: Callable[..., object]) -> dict[str, object]:
    """What a `functools.partial` binds. A built-in sweep's `memory` changes no result."""
    if not isinstance(function, functools.partial):
        return {}
    ours = getattr(function.func, "__module__", "").startswith("jlrp.")
    named = {
        name: value for name, value in function.keywords.items() if not (ours and name == "memory")
    }
    return {f"argument {at}": value for at, value in enumerate(function.args, 1)} | named


def fitted_digest(family: Family) -> str | None:
    return family.draw.digest if isinstance(family.draw, FittedDraw) else None


def _parts(value: object) -> Mapping[Any, object] | None:
    """The named parts of a container, or None for anything else."""
    if isinstance(value, Mapping):
        return value
    if isinstance(value, functools.partial):
        return bound_arguments(value)
    if isinstance(value, Family):
        return {"family": value.name, "fitted to": fitted_digest(value)}
    if isinstance(value, pd.DataFrame):
        return {"columns": value.columns, "values": value.to_numpy()}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if not jax.tree_util.all_leaves([value]):  # such as a Flax model
        return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(value)}
    return None if callable(value) else getattr(value, "__dict__", None)


def describe(value: object, place: str) -> Json:
    if isinstance(value, enum.Enum | os.PathLike | np.dtype | range | bytes | complex):
        return str(value)
    if isinstance(value, type):
        return value.__name__
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else str(value)
    if isinstance(value, list | tuple | set | frozenset):
        items = [describe(item, f"{place}[{at}]") for at, item in enumerate(value)]
        return items if isinstance(value, list | tuple) else sorted(items, key=str)
    if isinstance(value, np.ndarray | np.generic | jax.Array | pd.Series | pd.Index) or is_sparse(
        value
    ):
        return _array(value, place)
    if (parts := _parts(value)) is not None:
        return {str(name): describe(part, f"{place}.{name}") for name, part in parts.items()}
    if callable(value):
        return _CODE
    raise ValueError(
        f"{place} is a {type(value).__name__}, which cannot name a run; settings hold numbers, "
        "text, arrays, models and containers of those. Close over anything else"
    )
