"""Helpers that every package shares: arrays and dtypes, checks, atomic files. Not public."""

from jlrp.base import cells, checks, extras, files
from jlrp.base._arrays import (
    SUM_BLOCK,
    blocked_sum,
    blocked_times,
    check_width,
    dtypes,
    dtypes_for,
    inner,
    on_rows,
    take,
    times,
)
from jlrp.base._sparse import (
    Pattern,
    coordinates,
    dense,
    entries_times,
    fold_entries,
    from_entries,
    on_dense_rows,
    on_device,
    on_host,
    pattern_of,
    row_norms,
    rows_times,
)
from jlrp.base._trees import Static, pytree, static
from jlrp.base._types import HostMatrix, Json, Matrix, Option, Points, Real
from jlrp.base.checks import is_sparse

__all__: list[str] = []
