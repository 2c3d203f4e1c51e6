"""Maps that are made of other maps: a transpose, and a product. Neither forms a matrix."""

from typing import Any

import numpy as np
import scipy
from jax import Array
from jax.typing import DTypeLike

from jlrp._backend.devices import in_float64
from jlrp._core.conversion import as_array
from jlrp._core.pytrees import pytree
from jlrp._core.rows import SparseRows, map_dense
from jlrp.projections._apply import project, transposed_rows
from jlrp.projections._base import Projection, WholeRows, check_projection

_SCIPY_STACKS_ROWS = np.lib.NumpyVersion(scipy.__version__) >= "1.18.0.dev0"


@pytree
class Transposed(WholeRows):
    inner: Projection

    def __repr__(self) -> str:
        return f"{self.inner!r}.T"

    def _project(self, rows: Array, precision: str) -> Array:
        return transposed_rows(self.inner, rows, precision)


@pytree
class Composed(Projection):
    """x ↦ second(first(x))."""

    first: Projection
    second: Projection

    @property
    def _column_cost(self) -> int:
        return max(self.first._column_cost, self.first.k, self.second._row_cost, self.k)

    @property
    def _row_cost(self) -> int:
        return max(self.first._row_cost, self.second._row_cost)

    @property
    def _matches_paths(self) -> bool:
        return self.first._matches_paths

    def _columns(self, j: Array, dtype: DTypeLike) -> Array:
        return self.second._project(self.first._columns(j, dtype), "highest")

    def _project(self, rows: Array, precision: str) -> Array:
        return self.second._project(self.first._project(rows, precision), precision)

    def _project_part(self, x: Array, start: int | Array, precision: str) -> Array:
        return self.second._project_part(
            self.first._project_part(x, start, precision), 0, precision
        )

    def _project_sparse(self, rows: SparseRows) -> Array:
        if self.first.k > self.d:  # the rows between would be larger than dense rows
            return map_dense(lambda block: self._project(block, "highest"), rows).reshape(
                -1, self.k
            )
        return self.second._project(self.first._project_sparse(rows), "highest")


def transpose(S: Projection) -> Projection:
    if isinstance(S, Transposed):
        return S.inner
    check_projection(S)
    return Transposed("transposed", S.k, S.d, (), S)


def compose(second: Projection, first: Projection) -> Projection:
    if second.d != first.k:
        raise ValueError(
            f"R @ S needs as many columns in R as there are rows in S, got the shapes "
            f"{second.shape} and {first.shape}"
        )
    return Composed("composed", first.d, second.k, (), first, second)


def times_columns(S: Projection, A: Any) -> Array:
    """S @ A, which treats a stack of matrices as NumPy does."""
    A = as_array(A, "A", is_linear=True)
    if A.shape[-2:][:1] != (S.d,):
        raise ValueError(f"S @ A needs A of shape ({S.d},) or ({S.d}, n), got {A.shape}")
    if A.ndim == 1:
        return project(S, A)
    order = (*range(A.ndim - 2), A.ndim - 1, A.ndim - 2)
    columns = A.to_bcoo() if hasattr(A, "to_bcoo") else A  # JAX's BCSR has no transpose
    return project(S, columns.transpose(order)).transpose(order)


def rows_times(X: Any, S: Projection) -> Array:
    """X @ S."""
    X = as_array(X, is_linear=True)
    if X.shape[-1:] != (S.k,):
        raise ValueError(
            f"X @ S needs X of shape (..., {S.k}) for S of shape {S.shape}, got {X.shape}; "
            "X @ S.T projects rows"
        )
    return project(transpose(S), X)


def for_scipy(S: Projection, A: Any) -> np.ndarray:
    """S @ A as a NumPy array. A solver needs the digits of float64, whatever JAX's setting is."""
    if np.iscomplexobj(A):
        return for_scipy(S, np.real(A)) + 1j * for_scipy(S, np.imag(A))
    A = as_array(A, "A", is_linear=True)
    if A.dtype != np.float64:
        return np.array(times_columns(S, A))
    with in_float64():
        return np.array(times_columns(S, A))


def vectors_for_scipy(S: Projection, x: Any) -> np.ndarray:
    """From version 1.18, SciPy gives `matvec` a batch of vectors as rows, and not as columns."""
    if not (_SCIPY_STACKS_ROWS and np.ndim(x) > 1 and np.shape(x)[-1] == S.d):
        return for_scipy(S, x)
    rows = np.asanyarray(x)
    return for_scipy(S, rows.reshape(-1, S.d).T).T.reshape(*rows.shape[:-1], S.k)
