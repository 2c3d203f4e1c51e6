"""Sending each k of a grid down the cheapest route that has the right law."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jlrp import _checks
from jlrp._trials import join
from jlrp.projections._families import specify
from jlrp.projections._hadamard import padded

Route = Callable[[tuple[int, ...]], Any]
MAX_K = 10**15  # for the Gaussian family; the others are drawn row by row


def route(
    ks: Iterable[int], family: str, d: int, options: dict[str, Any], direct: Route, wishart: Route
) -> Any:
    """Columns in the order of `ks`, from routes that take distinct increasing ks."""
    wanted = [_checks.size("k", k, high=MAX_K) for k in _checks.grid(ks)]
    if family == "orthogonal":
        wanted = [min(k, d) for k in wanted]  # every larger map is an isometry too
    if family == "gaussian":
        specify(family, d, 1, options)  # refuses options, which the Wishart route would ignore
    distinct = sorted(set(wanted))
    far = tuple(k for k in distinct if family == "gaussian" and k > d)
    near = tuple(distinct[: len(distinct) - len(far)])
    parts = [run(group) for run, group in ((direct, near), (wishart, far)) if group]
    order = np.searchsorted(distinct, wanted)
    return jax.tree.map(lambda *arrays: join(arrays, 1)[:, order], *parts)


def _is_isometry(family: str, d: int, k: int) -> bool:
    return (family == "orthogonal" and k >= d) or (family == "srht" and k % padded(d) == 0)


def without_isometries(errors: Any, ks: Iterable[int], family: str, d: int) -> Any:
    """An isometry has no error: what was measured there is rounding."""
    kept = np.array([not _is_isometry(family, d, k) for k in ks], errors.dtype)
    return errors * kept.reshape(1, -1, *[1] * (errors.ndim - 2))
