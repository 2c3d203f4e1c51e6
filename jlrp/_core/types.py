"""Names for the kinds of argument that recur."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from jax import Array
from scipy.sparse import sparray

# Rows that have been checked. JAX's BCOO goes wherever a SciPy sparse array does.
Matrix: TypeAlias = np.ndarray | Array | sparray
HostMatrix: TypeAlias = np.ndarray | sparray
Points: TypeAlias = Matrix | Sequence[Sequence[float]]  # rows as a user may give them
Real: TypeAlias = float | np.ndarray | Array
Option: TypeAlias = int | float  # of a family: `nonzeros` or `density`
Style: TypeAlias = str | Mapping[str, Any] | None  # of a figure: a tueplots bundle, or rcParams
Json: TypeAlias = "None | bool | int | float | str | list[Json] | dict[str, Json]"
