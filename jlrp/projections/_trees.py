"""Projecting the numbers of a pytree without joining them, on one device or where they lie."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec
from jax.typing import DTypeLike
from jaxtyping import Float, PyTree

from jlrp._backend.devices import chunk_size
from jlrp._backend.memory import to_device
from jlrp._backend.meshes import device_count, with_auto_axes
from jlrp._core import checks
from jlrp._core.arrays import dtypes_for
from jlrp.projections._apply import PRECISIONS
from jlrp.projections._base import Projection, check_projection

Axes = tuple[tuple[str, ...], ...]  # for each axis of a leaf, the mesh axes that divide it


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


def _runs(S: Projection, part: Array, start: Array, axes: Axes, precision: str) -> Array:
    """The image of one device's part of a leaf, which is equal runs of consecutive numbers."""
    last = max((at for at, names in enumerate(axes) if names), default=0)
    lengths = [
        n * math.prod(map(lax.axis_size, names)) for n, names in zip(part.shape, axes, strict=True)
    ]
    starts = start[None]
    for at, names in enumerate(axes[: last + 1]):
        offset = lax.axis_index(names) * part.shape[at] if names else 0
        places = offset + jnp.arange(part.shape[at] if at < last else 1, dtype=jnp.int32)
        starts = (starts[:, None] + math.prod(lengths[at + 1 :]) * places[None, :]).ravel()
    runs = part.reshape(len(starts), 1, -1)
    if len(starts) == 1:
        return S._project_part(runs[0], starts[0], precision)[0]
    batch = chunk_size(runs.shape[2] * S._column_cost + S.k)
    return lax.map(
        lambda run: S._project_part(run[0], run[1], precision)[0], (runs, starts), batch_size=batch
    ).sum(axis=0)


def _alike(
    S: Projection, leaves: list[Array], starts: Array, axes: Axes, dtype: np.dtype, precision: str
) -> Array:
    """Leaves of one size share a loop, so that a deep model does not compile layer by layer."""
    names = tuple(name for own in axes for name in own)

    def local(S: Projection, leaves: list[Array], starts: Array) -> Array:
        shape = leaves[0].shape if names else (-1,)
        picks = [functools.partial(lambda x: x.reshape(shape).astype(dtype), x) for x in leaves]

        def image(place: tuple[Array, Array]) -> Array:
            at, start = place
            return _runs(S, lax.switch(at, picks), start, axes if names else ((),), precision)

        total = lax.map(image, (jnp.arange(len(leaves)), starts)).sum(axis=0)
        return lax.psum(total, names)

    if device_count(leaves[0]) == 1:
        return local(S, leaves, starts)
    whole = PartitionSpec()
    spec = PartitionSpec(*(own or None for own in axes))
    mesh = jax.typeof(leaves[0]).sharding.mesh
    sharded = jax.shard_map(
        local, mesh=mesh, in_specs=(whole, spec, whole), out_specs=whole, check_vma=False
    )
    return sharded(S, leaves, starts)


@functools.partial(jax.jit, static_argnames=("layout", "precision", "dtype"))
def _project_leaves(
    S: Projection,
    leaves: list[Array],
    layout: tuple[Axes, ...],
    precision: str,
    dtype: DTypeLike | None,
) -> Array:
    result, working = dtypes_for("the tree", jnp.result_type(*leaves), dtype)
    if not S._takes_parts:

        def joined(S: Projection, leaves: list[Array]) -> Array:
            x = jnp.concatenate([leaf.astype(working).ravel() for leaf in leaves])
            return S._project_part(x[None], 0, precision)[0].astype(result)

        widest = max(leaves, key=device_count)
        return with_auto_axes(joined, widest, PartitionSpec(None))(S, leaves)
    starts = np.cumsum([0, *(leaf.size for leaf in leaves)]).astype(np.int32)
    groups: dict[tuple[object, Axes, int], list[int]] = {}
    for at, (leaf, axes) in enumerate(zip(leaves, layout, strict=True)):
        shape, axes = (leaf.shape, axes) if any(axes) else (leaf.size, ())
        groups.setdefault((shape, axes, device_count(leaf)), []).append(at)
    images = (
        _alike(
            S, [leaves[at] for at in group], jnp.asarray(starts[group]), axes, working, precision
        )
        for (_, axes, _), group in groups.items()
        if leaves[group[0]].size
    )
    return functools.reduce(jnp.add, images).astype(result)


def _leaf(path: jax.tree_util.KeyPath, leaf: object) -> Array:
    name = f"the leaf tree{jax.tree_util.keystr(path)}"
    checks.real(name, leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype)
    return to_device(leaf)


def project_tree(
    S: Projection, tree: PyTree, *, precision: str = "highest", dtype: DTypeLike | None = None
) -> Float[Array, " k"]:
    """S applied to all the numbers of a pytree, in `ravel_pytree`'s order, leaf by leaf.

    A sharded leaf is projected where it lies, and only k numbers are added up across devices.
    srht2 alone joins the leaves, and so gathers them, since its second round mixes them all.
    """
    checks.choice("precision", precision, PRECISIONS)
    check_projection(S)
    leaves = [_leaf(path, leaf) for path, leaf in jax.tree.leaves_with_path(tree)]
    if (count := sum(leaf.size for leaf in leaves)) != S.d:
        raise ValueError(f"the tree must hold d = {S.d} numbers in all, got {count}")
    return _project_leaves(S, leaves, tuple(map(_axes, leaves)), precision, dtype)
