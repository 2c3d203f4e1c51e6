"""Loops over blocks of an array, so that intermediate results stay small.

The loops slice their input in place, since a reshaped copy can cost more than the work. But the
transpose of each such slice is as large as the input, so derivatives do use a copy.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jlrp.hardware import chunk_size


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
    blocks = x[:, : count * width].reshape(len(x), count, width).swapaxes(0, 1) if copy else None

    def step(total: Array, item: tuple[PyTree, Array]) -> tuple[Array, None]:
        block = item[0] if copy else lax.dynamic_slice_in_dim(x, item[1], width, axis=1)
        return total + f(S, block, item[1]), None

    starts = width * jnp.arange(count, dtype=jnp.int32)
    return lax.scan(step, total, (blocks, starts))[0] if count else total


def block_rows(cost: int) -> int:
    """Rows to a block. Eight rows, transposed, fill one CPU vector for each coordinate."""
    return 8 * chunk_size(8 * cost)


def is_spread(x: Array) -> bool:
    return jax.typeof(x).sharding.mesh.size > 1


def map_rows(f: Callable[[PyTree, Array], Array], S: PyTree, x: Array, cost: int) -> Array:
    """f(S, x) on blocks of rows that need `cost` numbers each; all at once if `cost` is 0."""
    if cost and is_spread(x):  # slicing or reshaping the rows would gather them on each device
        return jax.vmap(lambda row: f(S, row[None])[0])(x)
    if not cost or len(x) <= block_rows(cost):
        return f(S, x)
    return _map_rows(f, block_rows(cost), S, x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _map_rows(f: Callable[[PyTree, Array], Array], rows: int, S: PyTree, x: Array) -> Array:
    def step(y: Array, start: Array) -> tuple[Array, None]:
        block = f(S, lax.dynamic_slice_in_dim(x, start, rows))
        return lax.dynamic_update_slice_in_dim(y, block, start, 0), None

    y = jnp.zeros_like(x, shape=(len(x), jax.eval_shape(f, S, x[:rows]).shape[1]))
    starts = jnp.minimum(jnp.arange(0, len(x), rows), len(x) - rows)  # the last block overlaps
    return lax.scan(step, y, starts)[0]


@_map_rows.defjvp
def _map_rows_jvp(f: Callable[..., Array], rows: int, primals: PyTree, tangents: PyTree) -> PyTree:
    def padded(S: PyTree, x: Array) -> Array:
        blocks = jnp.pad(x, ((0, -len(x) % rows), (0, 0))).reshape(-1, rows, x.shape[1])
        y = lax.map(jax.checkpoint(functools.partial(f, S)), blocks)
        return y.reshape(-1, y.shape[-1])[: len(x)]

    return jax.jvp(padded, primals, tangents)
