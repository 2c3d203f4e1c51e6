"""Types of option that several commands share."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path

import jax
import numpy as np

from jlrp._core import checks
from jlrp._core.types import Option
from jlrp.projections._families import FAMILIES

FAMILY_NAMES = ", ".join(FAMILIES)


@dataclasses.dataclass(frozen=True)
class MapOptions:
    """Options that only some families take."""

    nonzeros: int | None = None
    """The non-zeros in each column of sparse_jl."""
    density: float | None = None
    """The share of non-zeros in very_sparse and fjlt."""

    @property
    def given(self) -> dict[str, Option]:
        return {name: value for name, value in vars(self).items() if value is not None}


def key_of(seed: int) -> jax.Array:
    return jax.random.key(np.uint32(checks.size("seed", seed, 0, 2**32 - 1)))


def check_outputs(
    outputs: Iterable[Path | None], inputs: Iterable[str | Path | None], overwrite: bool
) -> None:
    """Refuse, before any work, a file that cannot be written or that would destroy another."""
    taken = [Path(path).resolve() for path in inputs if path]
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise ValueError(f"{path} is named twice; writing it would destroy the other file")
        if any(folder in taken for folder in path.resolve().parents):
            raise ValueError(f"{path} would become a shard of its own input; write it elsewhere")
        if path.is_dir() or not path.parent.is_dir():
            raise ValueError(f"{path} must be a file in a folder that exists")
        if path.exists() and not overwrite:
            raise ValueError(f"{path} exists; give --overwrite to replace it")
        taken.append(path.resolve())
