"""Maps to compare a random projection with. Each is a `Family`, and nothing is proved for it."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlrp._backend.meshes import at_once
from jlrp._core import checks
from jlrp._core.checks import is_sparse
from jlrp._core.checksums import checksum
from jlrp._core.conversion import as_points
from jlrp._core.overlap import RowHashes
from jlrp._core.rows import on_host
from jlrp._core.types import HostMatrix, Points
from jlrp.projections import _bits
from jlrp.projections._base import (
    MAX_SIZE,
    Cost,
    Family,
    MapSpec,
    Projection,
    Traits,
    always,
    family_with,
)
from jlrp.projections._custom import SparseMatrix, from_matrix
from jlrp.svd import principal_axes, principal_rank

__all__ = ["coordinates", "identity", "largest", "pca"]


def _check_k(name: str, d: int, k: int) -> None:
    if k > d:
        raise ValueError(f"{name} has at most d = {d} directions to keep, so k cannot be {k}")


@dataclasses.dataclass(frozen=True)
class FittedDraw:
    """The `draw` of a baseline that was fitted to some rows."""

    kind: str
    d: int
    digest: str  # of all that it was fitted to
    make: Callable[[int], Projection] = dataclasses.field(compare=False)

    def __call__(self, key: Array, d: int, k: int) -> Projection:
        if d != self.d:
            raise ValueError(
                f"{self.kind} was fitted to rows of {self.d} numbers, so d cannot be {d}"
            )
        _check_k(self.kind, d, k)
        with at_once():
            return self.make(k)


def fitted_family(
    name: str, X: HostMatrix, make: Callable[[int], Projection], traits: Traits, *more: np.ndarray
) -> Family:
    """A baseline that was fitted to these rows, and to any `more` arrays. It uses no key."""
    draw = FittedDraw(name, X.shape[1], checksum(np.array(X.shape), X, *more), make)
    hashes = RowHashes.of(X)
    fitted = traits._replace(rescales=False, uses_key=False, is_ours=True, fitted_to=hashes)
    return family_with(name, draw, fitted)


def leading_rows(rows: np.ndarray, k: int) -> Projection:
    """The map of the first k rows, with rows of zeros if there are too few."""
    return from_matrix(np.pad(rows[:k], ((0, max(0, k - len(rows))), (0, 0))))


def _selection_cost(spec: MapSpec) -> Cost:
    return Cost(spec.k, 1, spec.d + 3 * spec.k)


@functools.partial(jax.jit, static_argnames="d")
def _selection(picks: Array, gain: float, d: int) -> Projection:
    """The map whose i-th output is coordinate picks[i], times the gain."""
    rows = jnp.argsort(picks).astype(jnp.int32)
    columns = picks[rows].astype(jnp.int32)
    starts = jnp.cumsum(jnp.zeros(d + 1, jnp.int32).at[columns + 1].add(1), dtype=jnp.int32)
    values = jnp.full(len(picks), gain, jnp.float32)
    return SparseMatrix("matrix", d, len(picks), (), 1, rows, columns, values, starts)


@functools.partial(jax.jit, static_argnames=("d", "k"))
def _random_selection(key: Array, d: int, k: int) -> Projection:
    return _selection(_bits.random_order(_bits.seed_of(key), d, k), math.sqrt(d / k), d)


def _draw_coordinates(key: Array, d: int, k: int) -> Projection:
    _check_k("coordinates", d, k)
    return _random_selection(key, d, k)


def _first_of(order: np.ndarray, k: int) -> Projection:
    return _selection(order[:k], 1.0, len(order))


class _PrincipalMaps:
    """The axes are worked out when a k first needs them, from our own copy of the rows."""

    def __init__(self, rows: HostMatrix) -> None:
        self._rows = rows.copy()
        self._axes: dict[int, np.ndarray] = {}

    def rank(self, d: int, k: int) -> int:
        return principal_rank(self._rows.shape, k)

    def __call__(self, k: int) -> Projection:
        rank = principal_rank(self._rows.shape, k)
        if rank not in self._axes:
            self._axes[rank] = principal_axes(self._rows, rank)
        return leading_rows(self._axes[rank], k)


def coordinates() -> Family:
    """Keep k coordinates at random, scaled by √(d/k) so that squared norms are right on average.

    Returns:
        A nested `Family` named "coordinates".

    Examples:
        >>> import jlrp
        >>> S = jlrp.draw(jax.random.key(0), coordinates(), d=8, k=2)
        >>> (S @ jnp.ones(8)).tolist()
        [2.0, 2.0]
    """
    traits = Traits(cost=_selection_cost, nest=always, is_ours=True)
    return family_with("coordinates", _draw_coordinates, traits, nested=True)


@dataclasses.dataclass(frozen=True)
class _IdentityDraw:
    d: int

    def __call__(self, key: Array, d: int, k: int) -> Projection:
        if (d, k) != (self.d, self.d):
            raise ValueError(f"identity({self.d}) is a map from d = {self.d} to k = {self.d} alone")
        with at_once():
            return _first_of(np.arange(d, dtype=np.int32), k)


def identity(d: int) -> Family:
    """No projection: the map that leaves every point as it is.

    A run measures it at k = d alone, whatever its ks are. It is a level line in a figure, and a
    row of its own in a table.

    Args:
        d: The input dimension.

    Returns:
        A `Family` named "identity", which uses no key.

    Examples:
        >>> import jlrp
        >>> (jlrp.draw(jax.random.key(0), identity(2), d=2, k=2) @ jnp.array([3.0, 4.0])).tolist()
        [3.0, 4.0]
    """
    d = checks.size("d", d, high=MAX_SIZE)
    traits = Traits(cost=_selection_cost, uses_key=False, only_k=d, is_ours=True)
    return family_with("identity", _IdentityDraw(d), traits)


def largest(X: Points) -> Family:
    """Keep the k coordinates that have the largest mean square in X, unscaled.

    Args:
        X: The rows to fit to, of shape (n, d), dense or sparse.

    Returns:
        A `Family` named "largest", which uses no key.

    Raises:
        ValueError: If X is not a matrix of finite real numbers.

    Examples:
        >>> import jlrp
        >>> S = jlrp.draw(jax.random.key(0), largest([[1.0, -5.0, 2.0]]), d=3, k=2)
        >>> (S @ jnp.array([10.0, 20.0, 30.0])).tolist()
        [20.0, 30.0]
    """
    rows = on_host(as_points(X))
    squares = (
        rows.astype(float).power(2).sum(axis=0)
        if is_sparse(rows)
        else np.einsum("ij,ij->j", rows, rows, dtype=float, casting="unsafe")
    )
    order = np.argsort(-squares, kind="stable").astype(np.int32)
    traits = Traits(cost=_selection_cost, nest=always)
    return fitted_family("largest", rows, functools.partial(_first_of, order), traits)


def pca(X: Points) -> Family:
    """Project on the k leading principal axes of X, unscaled.

    The axes are those of the centred rows, from `randomized_svd`. They are exact unless X is
    large. The map itself is linear, so it does not subtract the mean. Beyond the rank of X, its
    rows are zeros.

    Args:
        X: The rows to fit to, of shape (n, d). Sparse rows stay sparse.

    Returns:
        A `Family` named "pca", which uses no key.

    Raises:
        ValueError: If X is not a matrix of finite real numbers.

    Examples:
        >>> import jlrp
        >>> S = jlrp.draw(jax.random.key(0), pca([[1.0, 7.0], [5.0, 7.0]]), d=2, k=1)
        >>> abs(jlrp.to_matrix(S)).round(4).tolist()
        [[1.0, 0.0]]
    """
    rows = on_host(as_points(X, least=2))
    maps = _PrincipalMaps(rows)
    return fitted_family("pca", rows, maps, Traits(nest=maps.rank, rank=min(rows.shape)))
