"""Maps of a pytree, in which each matrix has one factor for its rows and one for its columns.

Such a map can be applied to a sum of outer products without forming it. Saved maps depend on
`_path`, `_sides` and `layout_of`, so their results must never change.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import PyTree

from jlrp._backend.blocks import map_rows
from jlrp._core import checks
from jlrp._core.checks import is_sparse
from jlrp._core.pytrees import pytree, static
from jlrp._core.rows import take
from jlrp.projections._base import MAX_SIZE, Projection, WholeRows
from jlrp.projections._dense import Dense
from jlrp.projections._families import TREE_FAMILIES, draw
from jlrp.projections._sparse import Entries, Sparse, SparseColumns, regular

Path = tuple[str, ...]
_TABULATED = 2**22  # entries of a matrix, up to which TensorSketch lists them all for the kernel


class Leaf(NamedTuple):
    path: Path
    shape: tuple[int, ...]
    sides: tuple[int, ...]  # the rows and columns of a matrix, or else the length of a vector
    start: int  # its first column of the factors

    @property
    def name(self) -> str:
        return _name(self.path)

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def _name(path: Path) -> str:
    return ".".join(path) or "the root"


def _path(keys: jax.tree_util.KeyPath) -> Path:
    """As text, and without NNX's last key, so that it survives Orbax and `to_pure_dict`."""
    path = [jax.tree_util.keystr((key,), simple=True) for key in keys]
    while path[-1:] == ["value"]:
        path.pop()
    return tuple(path)


def _sides(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The axes are divided where that leaves the fewest rows and columns, and last if it is a tie.

    That parts the inputs from the outputs in Flax's attention, convolutions and stacked layers.
    """
    ways = [(math.prod(shape[:at]), math.prod(shape[at:])) for at in range(len(shape), 0, -1)]
    best = min(ways, key=sum, default=(1, 1))
    return best if min(best) > 1 else (math.prod(shape),)


def layout_of(shapes: Sequence[tuple[Path, tuple[int, ...]]]) -> tuple[Leaf, ...]:
    """The factors are in the order of the paths as text, whatever the order of the tree is."""
    if len(dict(shapes)) < len(shapes):
        raise ValueError(
            "two leaves of the tree have the same path, when its keys are read as text"
        )
    ordered = sorted(shapes)
    starts = itertools.accumulate((sum(_sides(shape)) for _, shape in ordered), initial=0)
    start_of = {path: start for (path, _), start in zip(ordered, starts, strict=False)}
    return tuple(Leaf(path, shape, _sides(shape), start_of[path]) for path, shape in shapes)


@pytree
class TensorSketch(SparseColumns):
    """A CountSketch of a matrix. An entry's bucket is the sum of its row's and its column's."""

    left: Sparse
    right: Sparse

    def _entries(self, j: Array) -> Entries:
        row, column = jnp.divmod(j, self.right.d)
        buckets = take(self.left.rows, row) + take(self.right.rows, column)
        signs = take(self.left.values, row) * take(self.right.values, column)
        return (buckets % self.k)[:, None], signs[:, None]

    def _project(self, rows: Array, precision: str) -> Array:
        if self.d > _TABULATED:
            return Projection._project(self, rows, precision)
        sums = self.left.rows[:, None] + self.right.rows[None, :]
        buckets = jnp.where(sums < self.k, sums, sums - self.k).reshape(-1, 1)
        signs = (self.left.values[:, None] * self.right.values[None, :]).reshape(-1, 1)
        return regular((self.family, self.d, self.k, ()), buckets, signs)._project(rows, precision)


@pytree
class KhatriRao(WholeRows):
    """Coordinate c of a matrix G is √k·aᵀGb, where a and b are row c of the two factors."""

    left: Dense
    right: Dense

    @property
    def _row_cost(self) -> int:
        return min(self.left.d, self.right.d) * self.k

    def _columns(self, j: Array, dtype: DTypeLike) -> Array:
        row, column = jnp.divmod(j, self.right.d)
        products = self.left._columns(row, dtype) * self.right._columns(column, dtype)
        return math.sqrt(self.k) * products

    def _project(self, rows: Array, precision: str) -> Array:
        def block(S: KhatriRao, rows: Array) -> Array:
            G = rows.reshape(rows.shape[0], S.left.d, S.right.d)
            a, b = (factor.transpose.astype(rows.dtype) for factor in (S.left, S.right))
            if len(a) > len(b):  # the product takes the longer side
                G, a, b = G.swapaxes(1, 2), b, a
            return math.sqrt(S.k) * jnp.sum(jnp.matmul(G, b, precision=precision) * a[None], axis=1)

        return map_rows(block, self, rows, self._row_cost)


@pytree
class TreeMap(WholeRows):
    """Its columns are in the order of the tree that it was drawn for."""

    leaves: tuple[Leaf, ...] = static()
    factors: Projection  # a countsketch or a gaussian map, with the factors side by side

    @property
    def _matches_paths(self) -> bool:
        return True

    def part(self, leaf: Leaf) -> Projection:
        """The map of one leaf."""
        first = self.factors._restricted(leaf.start, leaf.sides[0])
        if len(leaf.sides) == 1:
            return first
        second: Any = self.factors._restricted(leaf.start + leaf.sides[0], leaf.sides[1])
        header = self.family, leaf.size, self.k, ()
        if isinstance(first, Sparse):
            return TensorSketch(*header, 1, first, second)
        assert isinstance(first, Dense)
        return KhatriRao(*header, first, second)

    def _project(self, rows: Array, precision: str) -> Array:
        pieces = jnp.split(rows, np.cumsum([leaf.size for leaf in self.leaves])[:-1], axis=1)
        sketches = [
            self.part(leaf)._project(piece, precision)
            for leaf, piece in zip(self.leaves, pieces, strict=True)
            if leaf.size
        ]
        return sum(sketches[1:], sketches[0])

    def order_of(self, paths_and_leaves: Sequence[tuple[Any, Any]]) -> list[int]:
        """For each of its own leaves, the place of that leaf among those of another tree."""
        given = layout_of([(_path(keys), tuple(leaf.shape)) for keys, leaf in paths_and_leaves])
        places = {leaf.path: at for at, leaf in enumerate(given)}
        for leaf in self.leaves:
            if leaf.path not in places:
                raise ValueError(f"this map was drawn for a tree with a leaf at {leaf.name}")
            if (shape := given[places[leaf.path]].shape) != leaf.shape:
                raise ValueError(
                    f"this map was drawn for the shape {leaf.shape} at {leaf.name}, got {shape}"
                )
        if extra := sorted(places.keys() - {leaf.path for leaf in self.leaves}):
            raise ValueError(f"this map was drawn for a tree with no leaf at {_name(extra[0])}")
        return [places[leaf.path] for leaf in self.leaves]


def tree_map(family: str, leaves: tuple[Leaf, ...], factors: Projection) -> TreeMap:
    return TreeMap(family, sum(leaf.size for leaf in leaves), factors.k, (), leaves, factors)


def width_of(leaves: Sequence[Leaf]) -> int:
    """The columns of all the factors."""
    return sum(sum(leaf.sides) for leaf in leaves)


def _shape(keys: jax.tree_util.KeyPath, leaf: Any) -> tuple[int, ...]:
    name = f"the leaf params{jax.tree_util.keystr(keys)}"
    array = leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
    checks.real(name, array.dtype)
    if math.prod(array.shape) > MAX_SIZE:
        raise ValueError(f"{name} has over 2³⁰ numbers, which is too many for one leaf")
    return tuple(array.shape)


def draw_tree(key: Array, params: PyTree, *, k: int, family: str = "tensor_sketch") -> Projection:
    """Draw a map of a pytree, with which `project_grad` can sketch a gradient without forming it.

    Each matrix gets one factor for its rows and one for its columns, and any other leaf gets one
    map. A leaf of more axes is the matrix that has the fewest rows and columns together. A tree's
    sketch depends only on the key, k, the family, and the paths and shapes of its leaves.

    `project_tree`, `adjoint_tree` and `project_grad` match leaves by their paths, read as text and
    without a last key "value". So a tree that Orbax or NNX has converted gets the same sketch. A
    flat row, as `project` and `codes.encode` take it, must be in `ravel_pytree(params)`'s order.

    Args:
        key: A PRNG key, such as `jax.random.key(0)`.
        params: A pytree of arrays or of `jax.ShapeDtypeStruct`. Only their shapes matter.
        k: The target dimension.
        family: "tensor_sketch" has CountSketch factors, and is fast and small. "khatri_rao" has
            Gaussian ones, which hold k numbers for each row and column, and `min_dim` proves a k
            for it. Defaults to "tensor_sketch".

    Returns:
        A `Projection` whose d is the number of entries of the tree, with E‖Sx‖² = ‖x‖².

    Raises:
        ValueError: If the family is unknown, the tree is empty, or a leaf is not a real array.

    Examples:
        >>> params = {"w": jnp.ones((30, 10)), "b": jnp.ones(10)}
        >>> draw_tree(jax.random.key(0), params, k=64)
        Projection('tensor_sketch', d=310, k=64)
    """
    checks.choice("family", family, TREE_FAMILIES)
    given = jax.tree.leaves_with_path(params, is_sparse)
    leaves = layout_of([(_path(keys), _shape(keys, leaf)) for keys, leaf in given])
    if not any(leaf.size for leaf in leaves):
        raise ValueError("params must hold at least one number")
    return tree_map(family, leaves, draw(key, TREE_FAMILIES[family], d=width_of(leaves), k=k))
