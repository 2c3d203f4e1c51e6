"""Projecting the numbers of a pytree: joined if that is cheap, and else where each leaf lies."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Float, PyTree

from jlrp._backend.blocks import sum_over_columns
from jlrp._backend.devices import chunk_size
from jlrp._backend.meshes import device_count, varying_like, with_auto_axes
from jlrp._core import checks
from jlrp._core.checks import is_sparse
from jlrp._core.conversion import to_dense_rows
from jlrp._core.rows import dtypes, dtypes_for
from jlrp.projections._apply import PRECISIONS, project
from jlrp.projections._base import MAX_SIZE, Projection, check_projection
from jlrp.projections._bits import LongIndex
from jlrp.projections._factored import TreeMap
from jlrp.projections._operators import Composed
from jlrp.projections._sparse import Sparse

Axes = tuple[tuple[str, ...], ...]  # for each axis of a leaf, the mesh axes that divide it
_ALWAYS_COPIED = 2**22  # numbers
_NEVER_COPIED = 2**26
_JOINED = 2**15  # numbers of a leaf, up to which a copy costs less than a map of its own
_BLOCK = 2**20  # numbers of a long leaf at a time
_LONGEST_RUN = 2**31 - 2**27  # places within it are int32
_MOST_BRANCHES = 64  # of one loop. Each is handed the leaves of all, which is quadratic to compile.


class _Cut(NamedTuple):
    """What one step of a loop projects: a whole leaf, or pieces of neighbours between zeros."""

    start: int  # its first column
    pieces: tuple[tuple[int, slice | None], ...]  # a leaf's place in the tree, and which numbers
    zeros: tuple[int, int] = (0, 0)


def _axes(leaf: Array) -> Axes:
    """How a leaf lies. Under jit an Auto mesh does not tell, so take the first axis that fits."""
    if device_count(leaf) == 1:
        return ((),) * leaf.ndim
    sharding = jax.typeof(leaf).sharding if checks.is_traced(leaf) else leaf.sharding
    spec = tuple(getattr(sharding, "spec", ()))
    mesh = jax.typeof(leaf).sharding.mesh
    if checks.is_traced(leaf) and mesh.auto_axes and not any(spec):
        size = math.prod(mesh.shape[name] for name in mesh.auto_axes)
        at = next((at for at, length in enumerate(leaf.shape) if length % size == 0), None)
        spec = () if at is None else (*[None] * at, mesh.auto_axes)
    names = [
        () if part is None else (part,) if isinstance(part, str) else tuple(part) for part in spec
    ]
    return (*names, *[()] * (leaf.ndim - len(names)))


def _columns(S: Projection, numbers: np.ndarray) -> Any:
    """Column numbers in the form that the map takes."""
    return LongIndex.of(numbers) if S.d > MAX_SIZE else jnp.asarray(numbers.astype(np.int32))


def _run_sketch(S: Projection, run: Array, start: Any, dtype: np.dtype, precision: str) -> Array:
    """The sketch of consecutive numbers. They are cast a block at a time, to spare a copy."""

    def block(place: tuple[Projection, Any], x: Array, at: Array) -> Array:
        S, first = place
        return S._project_part(x.astype(dtype), first + at, precision)

    return sum_over_columns(block, (S, start), run[None], _BLOCK)[0]


def _run_starts(S: Projection, shape: tuple[int, ...], start: Any, axes: Axes) -> Any:
    """One device's part of a leaf is equal runs of consecutive numbers. These are their columns."""
    lengths = [
        n * math.prod(map(lax.axis_size, names)) for n, names in zip(shape, axes, strict=True)
    ]
    last = max(
        at
        for at, names in enumerate(axes)
        if at == 0 or names or math.prod(shape[at - 1 :]) > _LONGEST_RUN
    )
    starts = start[None]
    for at, names in enumerate(axes[: last + 1]):
        # A row for each device along this axis, and a column for each run that it has there.
        places = np.arange(0, lengths[at], shape[at])[:, None] + np.arange(
            shape[at] if at < last else 1
        )
        offsets = _columns(S, places * math.prod(lengths[at + 1 :]))
        device_offsets = offsets[lax.axis_index(names) if names else 0]
        starts = jax.tree.map(jnp.ravel, starts[:, None] + device_offsets[None, :])
    return starts


def _part_sketch(
    S: Projection, part: Array, start: Any, axes: Axes, dtype: np.dtype, precision: str
) -> Array:
    starts = _run_starts(S, part.shape, start, axes)
    runs = part.reshape(len(jax.tree.leaves(starts)[0]), -1)
    if len(runs) == 1:
        return _run_sketch(S, runs[0], starts[0], dtype, precision)
    batch = chunk_size(runs.shape[1] * S._column_cost + S.k)
    return lax.map(
        lambda run: _run_sketch(S, run[0], run[1], dtype, precision),
        (runs, starts),
        batch_size=batch if batch > 1 else None,
    ).sum(axis=0)


def _taken(cut: _Cut, leaves: dict[int, Array], zero: Array) -> Array:
    parts = [leaves[at] if span is None else leaves[at].ravel()[span] for at, span in cut.pieces]
    whole = jnp.concatenate([part.astype(zero.dtype) for part in parts])
    return lax.pad(whole, zero, [(*cut.zeros, 0)] * whole.ndim)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _in_turn(
    sketch: Callable[..., Array], cuts: tuple[_Cut, ...], dtype: np.dtype, operands: PyTree
) -> Array:
    """The sum of the cuts' sketches, with one cut copied at a time."""
    S, leaves, starts = operands
    zero = varying_like(jnp.zeros((), dtype), leaves)  # so that all branches have one type
    picks = [functools.partial(_taken, cut, leaves, zero) for cut in cuts]
    steps = jnp.arange(len(cuts)), starts
    return lax.map(lambda step: sketch(S, lax.switch(step[0], picks), step[1]), steps).sum(axis=0)


@_in_turn.defjvp
def _in_turn_jvp(
    sketch: Callable[..., Array],
    cuts: tuple[_Cut, ...],
    dtype: np.dtype,
    primals: PyTree,
    tangents: PyTree,
) -> PyTree:
    """The transpose of a branch is as large as all the leaves, so derivatives copy them at once."""

    def stacked(operands: PyTree) -> Array:
        S, leaves, starts = operands
        parts = jnp.stack([_taken(cut, leaves, jnp.zeros((), dtype)) for cut in cuts])
        return lax.map(lambda step: sketch(S, *step), (parts, starts)).sum(axis=0)

    return jax.jvp(stacked, primals, tangents)


def _alike(
    S: Projection,
    tree: list[Array],
    cuts: tuple[_Cut, ...],
    axes: Axes,
    dtype: np.dtype,
    precision: str,
) -> Array:
    """Cuts of one shape share a loop, so that a deep model does not compile layer by layer."""
    names = tuple(name for axis_names in axes for name in axis_names)
    leaves = {at: tree[at] for cut in cuts for at, _ in cut.pieces}
    starts = _columns(S, np.array([cut.start for cut in cuts]))
    first, span = cuts[0].pieces[0]

    def sketch(S: Projection, part: Array, start: Any) -> Array:
        part = part if axes else part.ravel()
        return _part_sketch(S, part, start, axes or ((),), dtype, precision)

    def local(S: Projection, leaves: dict[int, Array], starts: Any) -> Array:
        if len(cuts) == 1 and span is None:  # which need not be copied
            return lax.psum(sketch(S, leaves[first], starts[0]), names)
        return lax.psum(_in_turn(sketch, cuts, dtype, (S, leaves, starts)), names)

    if device_count(tree[first]) == 1:
        return local(S, leaves, starts)
    whole = PartitionSpec()
    spec = PartitionSpec(*(axis_names or None for axis_names in axes))
    mesh = jax.typeof(tree[first]).sharding.mesh
    sharded = jax.shard_map(
        local, mesh=mesh, in_specs=(whole, spec, whole), out_specs=whole, check_vma=False
    )
    return sharded(S, leaves, starts)


def _in_long_rows(leaf: Array) -> Array:
    """A leaf that is too long to be one run, as rows of about a block each."""
    lengths = np.arange(1, 4 * _BLOCK + 1)
    return leaf.reshape(-1, int(lengths[leaf.size % lengths == 0][-1]))


def _cut(edges: np.ndarray, low: int, high: int, length: int) -> _Cut:
    """Columns `low` to `high`, padded to a length without passing the last column of the tree."""
    touched = range(np.searchsorted(edges, low, "right") - 1, np.searchsorted(edges, high))
    pieces = tuple(
        (at, slice(int(max(low - edges[at], 0)), int(high - edges[at]))) for at in touched
    )
    start = min(low, int(edges[-1]) - length)
    return _Cut(start, pieces, (low - start, start + length - high))


def _even_cuts(edges: np.ndarray, stretches: list[list[int]]) -> Iterator[tuple[int, _Cut]]:
    """Stretches of neighbouring leaves, cut to few distinct lengths; each cut with its length.

    A cut is about a block, or the largest leaf. Padding adds at most a sixteenth to the work.
    """
    most = max(_BLOCK, *(int(edges[at + 1] - edges[at]) for stretch in stretches for at in stretch))
    spans = [(int(edges[stretch[0]]), int(edges[stretch[-1] + 1])) for stretch in stretches]
    counts = [-((low - high) // most) for low, high in spans]
    grain = max(1, sum(high - low for low, high in spans) // (16 * sum(counts)))
    for (low, high), count in zip(spans, counts, strict=True):
        length = min(grain * -((low - high) // (count * grain)), most, int(edges[-1]))
        for first in range(low, high, length):
            yield length, _cut(edges, first, min(first + length, high), length)


def _leaf_by_leaf(
    S: Projection, leaves: list[Array], layout: tuple[Axes, ...], dtype: np.dtype, precision: str
) -> Array:
    layout = tuple(axes for leaf, axes in zip(leaves, layout, strict=True) if leaf.size)
    leaves = [leaf for leaf in leaves if leaf.size]
    edges = np.cumsum([0, *(leaf.size for leaf in leaves)])
    # A shared loop copies each cut in turn, so a large leaf has a loop of its own.
    large = min(max(_ALWAYS_COPIED, S.d // 32), _LONGEST_RUN)
    groups: dict[tuple[Axes, object], list[_Cut]] = {}
    stretches: dict[int, list[list[int]]] = {}  # by the number of devices that hold them
    for at, (leaf, axes) in enumerate(zip(leaves, layout, strict=True)):
        if not any(axes) and leaf.size <= large:
            runs = stretches.setdefault(device_count(leaf), [])
            if not runs or runs[-1][-1] != at - 1:
                runs.append([])
            runs[-1].append(at)
            continue
        if not any(axes):
            is_long = leaf.size > _LONGEST_RUN
            leaves[at] = _in_long_rows(leaf) if is_long else leaf
            axes = ((), ()) if is_long else ()
        kind = leaf.shape, device_count(leaf), at if leaf.size > large else None
        groups.setdefault((axes, kind), []).append(_Cut(int(edges[at]), ((at, None),)))
    for devices, runs in stretches.items():
        for length, cut in _even_cuts(edges, runs):
            groups.setdefault(((), (length, devices)), []).append(cut)
    sketches = (
        _alike(S, leaves, tuple(cuts[first : first + _MOST_BRANCHES]), axes, dtype, precision)
        for (axes, _), cuts in groups.items()
        for first in range(0, len(cuts), _MOST_BRANCHES)
    )
    return functools.reduce(jnp.add, sketches)


def _is_cheap_to_join(S: Projection) -> bool:
    """The copy is small, or is no larger than the map itself."""
    held = sum(array.size for array in jax.tree.leaves(S))
    return S.d <= min(max(held, _ALWAYS_COPIED), _NEVER_COPIED)


def _in_pieces(S: Sparse, leaves: list[Array]) -> Iterator[tuple[Projection, list[Array]]]:
    """Each large leaf, and each run of small ones, with its own columns of the map."""
    small = max(_JOINED, S.d // 256)  # which also limits the number of pieces
    start = 0
    for is_small, group in itertools.groupby(leaves, lambda leaf: leaf.size <= small):
        for piece in [list(group)] if is_small else ([leaf] for leaf in group):
            if size := sum(leaf.size for leaf in piece):
                yield (S if size == S.d else S._restricted(start, size)), piece
            start += size


@functools.partial(jax.jit, static_argnames=("layout", "precision", "dtype"))
def _project_leaves(
    S: Projection,
    leaves: list[Array],
    layout: tuple[Axes, ...],
    precision: str,
    dtype: DTypeLike | None,
) -> Array:
    with jax.numpy_dtype_promotion("standard"):  # each leaf is cast, so any mixture is sound
        result, working = dtypes_for("the tree", jnp.result_type(*leaves), dtype)
    if isinstance(S, Composed):  # the parts are added up before the second map
        sketch = _project_leaves(S.first, leaves, layout, precision, working)
        return project(S.second, sketch, precision=precision, dtype=result)
    if isinstance(S, TreeMap):
        sketches = [
            _project_leaves(S.part(leaf), [array], (axes,), precision, working)
            for leaf, array, axes in zip(S.leaves, leaves, layout, strict=True)
            if leaf.size
        ]
        return functools.reduce(jnp.add, sketches).astype(result)
    widest = max(leaves, key=device_count)

    def joined(leaves: list[Array]) -> Array:
        return jnp.concatenate([leaf.astype(working).ravel() for leaf in leaves])

    def gathered(S: Projection, leaves: list[Array]) -> Array:
        return S._project_part(joined(leaves)[None], 0, precision)[0]

    if device_count(widest) == 1 and (_is_cheap_to_join(S) or not S._takes_parts):
        is_divisible = isinstance(S, Sparse) and S._is_regular
        pieces = _in_pieces(cast(Sparse, S), leaves) if is_divisible else [(S, leaves)]
        sketches = [project(part, joined(group), precision=precision) for part, group in pieces]
        return functools.reduce(jnp.add, sketches).astype(result)
    if not S._takes_parts:
        return with_auto_axes(gathered, widest, PartitionSpec(None))(S, leaves).astype(result)
    return _leaf_by_leaf(S, leaves, layout, working, precision).astype(result)


def _leaf(path: jax.tree_util.KeyPath, leaf: object) -> Array:
    name = f"the leaf tree{jax.tree_util.keystr(path)}"
    if isinstance(leaf, Array | int | float):  # a float among them settles the dtype
        checks.real(name, jnp.result_type(leaf))
        return jnp.asarray(leaf)
    return to_dense_rows(leaf, name)


def first_map(S: Projection) -> Projection:
    return first_map(S.first) if isinstance(S, Composed) else S


def _order(S: Projection, leaves: list[tuple[jax.tree_util.KeyPath, Array]]) -> list[int]:
    """The places of the leaves, in the order of the map's columns."""
    if isinstance(first := first_map(S), TreeMap):
        return first.order_of(leaves)
    if (count := sum(leaf.size for _, leaf in leaves)) != S.d:
        raise ValueError(f"the tree must hold d = {S.d} numbers in all, got {count}")
    return list(range(len(leaves)))


def project_tree(
    S: Projection, tree: PyTree, *, precision: str = "highest", dtype: DTypeLike | None = None
) -> Float[Array, " k"]:
    """Apply S to all the numbers of a pytree, such as a gradient, in `ravel_pytree`'s order.

    A map from `draw_tree` matches the leaves by their paths instead. With any other, a tree whose
    keys sort in another order gets another sketch, as when Orbax turns 2 and 10 into text.

    On one device small leaves are joined, which is fastest, and a large tree is projected in
    pieces, in bounded memory. A sharded leaf is projected where it lies, and only k numbers are
    added up across devices. srht2 and `from_function` maps always join the leaves, and so gather
    them.

    Args:
        S: A projection whose d is the number of entries of the tree. With `stored=False` that may
            be up to 2⁴⁰.
        tree: A pytree of real arrays. For a batch of trees, use `jax.vmap`.
        precision: "highest", or on a GPU or TPU "high" or "default", which trade digits for speed.
        dtype: The dtype of the result. By default it is that of the input, if that is a float.

    Returns:
        The sketch, of shape (k,).

    Raises:
        ValueError: If the tree does not hold d real numbers.

    Examples:
        >>> import jax, jlrp
        >>> gradient = {"w": jax.numpy.ones((30, 10)), "b": jax.numpy.ones(10)}
        >>> S = jlrp.draw(jax.random.key(0), "countsketch", d=310, k=64)
        >>> jlrp.project_tree(S, gradient).shape
        (64,)
    """
    checks.choice("precision", precision, PRECISIONS)
    check_projection(S, any_size=True)
    given = [(path, _leaf(path, leaf)) for path, leaf in jax.tree.leaves_with_path(tree, is_sparse)]
    leaves = [given[at][1] for at in _order(S, given)]
    return _project_leaves(S, leaves, tuple(map(_axes, leaves)), precision, dtype)


@functools.partial(jax.jit, static_argnames=("layout", "precision"))
def _adjoint_leaves(
    S: Projection, y: Array, leaves: list[Array], layout: tuple[Axes, ...], precision: str
) -> list[Array]:
    """The leaves give only their types, since a linear map has one derivative everywhere."""
    dtype = dtypes("y", y.dtype)[1]
    if any(device_count(leaf) > 1 for leaf in leaves):  # jit would drop them, and their mesh too
        y, leaves = lax.optimization_barrier((y, leaves))
    sketch, pull_back = jax.vjp(
        lambda example: _project_leaves(S, example, layout, precision, dtype), leaves
    )
    return pull_back(y.astype(sketch.dtype))[0]


def _template(path: jax.tree_util.KeyPath, leaf: Any) -> Array:
    if isinstance(leaf, jax.ShapeDtypeStruct):
        leaf = jnp.zeros(leaf.shape, leaf.dtype, device=leaf.sharding)
    array = _leaf(path, leaf)
    return array.astype(dtypes("like", array.dtype)[0])


def adjoint_tree(
    S: Projection, y: ArrayLike, like: PyTree, *, precision: str = "highest"
) -> PyTree:
    """Apply the transpose of S, and give the result the structure of a pytree.

    It is the transpose of `project_tree`, and works under `jit`, `vmap` and `grad`. Adding it to a
    model's initial parameters lets y train that model in a random subspace.

    Args:
        S: A projection whose d is the number of entries of the tree.
        y: A vector of shape (k,). For a batch of them, use `jax.vmap`.
        like: A pytree of arrays or of `jax.ShapeDtypeStruct`. Only the shapes, dtypes and shardings
            of its leaves matter.
        precision: "highest", or on a GPU or TPU "high" or "default", which trade digits for speed.

    Returns:
        Sᵀy, as a pytree like `like`. A leaf of integers becomes one of floats.

    Raises:
        ValueError: If y is not k long, or the tree does not hold d real numbers.

    Examples:
        >>> import jlrp
        >>> S = jlrp.from_matrix([[1.0, 2.0, 3.0]])
        >>> jlrp.adjoint_tree(S, [10.0], {"b": 0.0, "w": np.zeros(2)})["w"].tolist()
        [20.0, 30.0]
    """
    checks.choice("precision", precision, PRECISIONS)
    check_projection(S, any_size=True)
    vector = to_dense_rows(y, "y")
    if vector.shape != (S.k,):
        raise ValueError(f"y must have shape ({S.k},), got {vector.shape}; vmap over a batch")
    paths, structure = jax.tree.flatten_with_path(like, is_sparse)
    templates = [(path, _template(path, leaf)) for path, leaf in paths]
    order = _order(S, templates)
    leaves = [templates[at][1] for at in order]
    results = _adjoint_leaves(S, vector, leaves, tuple(map(_axes, leaves)), precision)
    return jax.tree.unflatten(structure, [results[at] for at in np.argsort(order)])
