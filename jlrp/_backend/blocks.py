"""Loops over blocks of an array, so that intermediate results stay small.

The loops slice their input in place, since a reshaped copy can cost more than the work. But the
transpose of each such slice is as large as the input, so derivatives do use a copy.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec
from jaxtyping import PyTree

from jlrp._backend.devices import chunk_size, profile
from jlrp._backend.meshes import device_count, is_taken_by_vmap, scan


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 3))
def sum_over_columns(
    f: Callable[[PyTree, Array, Array], Array], S: PyTree, x: Array, width: int
) -> Array:
    """Σ f(S, block, first column of the block) over blocks of columns of x."""
    return _sum_blocks(f, S, x, width, copy=False)


@sum_over_columns.defjvp
def _sum_over_columns_jvp(
    f: Callable[..., Array], width: int, primals: PyTree, tangents: PyTree
) -> PyTree:
    remade = jax.checkpoint(f)  # or the gradient would keep every block of the matrix
    return jax.jvp(
        functools.partial(_sum_blocks, remade, width=width, copy=True), primals, tangents
    )


def _sum_blocks(f: Callable[..., Array], S: PyTree, x: Array, width: int, copy: bool) -> Array:
    count = (x.shape[1] - 1) // width  # all blocks but the last, which may be short
    total = f(S, x[:, count * width :], jnp.int32(count * width))
    blocks = (
        x[:, : count * width].reshape(x.shape[0], count, width).swapaxes(0, 1) if copy else None
    )

    def step(total: Array, item: tuple[PyTree, Array]) -> tuple[Array, None]:
        block = item[0] if copy else lax.dynamic_slice_in_dim(x, item[1], width, axis=1)
        return total + f(S, block, item[1]), None

    starts = width * jnp.arange(count, dtype=jnp.int32)
    return scan(step, total, (blocks, starts))[0] if count else total


def block_rows(cost: int) -> int:
    """Rows to a block. Eight rows, transposed, fill one CPU vector for each coordinate."""
    return 8 * chunk_size(8 * cost)


def map_rows(f: Callable[[PyTree, Array], Array], S: PyTree, x: Array, cost: int) -> Array:
    """f(S, x) on blocks of rows that need `cost` numbers each; all at once if `cost` is 0."""
    if jax.export.is_symbolic_dim(x.shape[0]):
        return f(S, x)

    def in_turn(S: PyTree, x: Array) -> Array:
        return (
            f(S, x)
            if not cost or len(x) <= block_rows(cost)
            else _map_rows(f, block_rows(cost), S, x)
        )

    devices = device_count(x)
    mesh = jax.typeof(x).sharding.mesh
    if not cost or devices == 1 or len(x) < devices:
        return in_turn(S, x)
    # One loop over sharded rows would gather them, so each device runs its own.
    names = tuple(name for name in mesh.axis_names if name not in mesh.manual_axes)
    if is_taken_by_vmap(mesh, names):  # then the batch is divided, and not these rows
        return in_turn(S, x)
    whole = PartitionSpec()
    rows = PartitionSpec(names)
    local = jax.shard_map(
        in_turn,
        mesh=mesh,
        in_specs=(whole, rows),
        out_specs=rows,
        axis_names=set(names),
        check_vma=False,
    )
    return local(S, jnp.pad(x, ((0, -len(x) % devices), (0, 0))))[: len(x)]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _map_rows(f: Callable[[PyTree, Array], Array], rows: int, S: PyTree, x: Array) -> Array:
    def step(y: Array, start: Array) -> tuple[Array, None]:
        block = f(S, lax.dynamic_slice_in_dim(x, start, rows))
        return lax.dynamic_update_slice_in_dim(y, block, start, 0), None

    y = jnp.zeros_like(x, shape=(len(x), jax.eval_shape(f, S, x[:rows]).shape[1]))
    starts = jnp.minimum(jnp.arange(0, len(x), rows), len(x) - rows)  # the last block overlaps
    return scan(step, y, starts)[0]


@_map_rows.defjvp
def _map_rows_jvp(f: Callable[..., Array], rows: int, primals: PyTree, tangents: PyTree) -> PyTree:
    def padded(S: PyTree, x: Array) -> Array:
        blocks = jnp.pad(x, ((0, -len(x) % rows), (0, 0))).reshape(-1, rows, x.shape[1])
        y = lax.map(jax.checkpoint(functools.partial(f, S)), blocks)
        return y.reshape(-1, y.shape[-1])[: len(x)]

    return jax.jvp(padded, primals, tangents)


def in_row_blocks(f: Callable[..., PyTree], rows: PyTree, cost: int) -> PyTree:
    """f of arrays with one first axis, in blocks of rows that need `cost` numbers each."""
    n = len(jax.tree.leaves(rows)[0])
    size = max(1, profile().product // cost)
    if n == 0:  # which JAX's packing of bits cannot take
        one = jax.tree.map(lambda array: jnp.zeros((1, *array.shape[1:]), array.dtype), rows)
        return jax.tree.map(lambda array: array[:0], f(one))
    if n <= size:
        return f(rows)

    def step(results: PyTree, start: Array) -> tuple[PyTree, None]:
        part = f(jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, start, size), rows))
        update = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(update, results, part), None

    shapes = jax.eval_shape(f, jax.tree.map(lambda array: array[:size], rows))
    empty = jax.tree.map(lambda kind: jnp.zeros((n, *kind.shape[1:]), kind.dtype), shapes)
    starts = np.minimum(np.arange(0, n, size, dtype=np.int32), n - size)  # the last block overlaps
    return scan(step, empty, starts)[0]


def fold_entries(f: Callable[..., Array], y: Array, entries: tuple[Array, ...], size: int) -> Array:
    """y ← f(y, *chunk) over chunks of sparse entries. The padding is zeros at position zero."""
    count = len(entries[0])
    size = max(1, min(size, count))
    chunks = [jnp.pad(part, (0, -count % size)).reshape(-1, size) for part in entries]
    step = jax.checkpoint(f, prevent_cse=False)
    return scan(lambda y, chunk: (step(y, *chunk), None), y, chunks)[0]
