"""Loops over blocks of an array, so that intermediate results stay small."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlrp import _machine


def sum_over_columns(f: Callable[[Array, Array], Array], x: Array, width: int) -> Array:
    """Σ f(block, first column of the block) over blocks of columns of x."""
    count, rest = divmod(x.shape[1], width)
    f = jax.checkpoint(f)  # gradients remake each block instead of keeping them all
    if x.shape[1] <= width:
        return f(x, jnp.int32(0))
    blocks = x[:, : count * width].reshape(len(x), count, width).swapaxes(0, 1)
    last = slice(-rest, None) if rest else slice(-width, None)
    total = f(x[:, last], jnp.int32(x.shape[1] - (rest or width)))
    starts = width * jnp.arange(count - (not rest), dtype=jnp.int32)

    def step(total: Array, block: tuple[Array, Array]) -> tuple[Array, None]:
        return total + f(*block), None

    return lax.scan(step, total, (blocks[: len(starts)], starts))[0]


def fold_entries(f: Callable[..., Array], y: Array, entries: tuple[Array, ...], size: int) -> Array:
    """y ← f(y, *chunk) over chunks of sparse entries. The padding is zeros at position zero."""
    count = len(entries[0])
    size = max(1, min(size, count))
    chunks = [jnp.pad(part, (0, -count % size)).reshape(-1, size) for part in entries]
    step = jax.checkpoint(f, prevent_cse=False)
    return lax.scan(lambda y, chunk: (step(y, *chunk), None), y, chunks)[0]


def chunk_size(cost: int) -> int:
    """How many items of `cost` numbers each to handle at once: a cache's worth on a CPU."""
    return max(1, (2**17 if _machine.on_cpu() else 2**26) // cost)


def block_rows(cost: int) -> int:
    """Rows to a block. Eight rows, transposed, fill one CPU vector for each coordinate."""
    return 8 * chunk_size(8 * cost)


def scan_rows(f: Callable[[Array], Array], x: Array, rows: int, first: Any, count: int) -> Array:
    """f on blocks of x[first : first + count]. The last one overlaps, since padding copies x."""

    def step(y: Array, start: Array) -> tuple[Array, None]:
        block = f(lax.dynamic_slice_in_dim(x, first + start, rows))
        return lax.dynamic_update_slice_in_dim(y, block, start, 0), None

    like = jax.eval_shape(f, x[:rows])
    y = jnp.zeros_like(x, like.dtype, shape=(count, like.shape[1]))
    return lax.scan(step, y, jnp.minimum(jnp.arange(0, count, rows), count - rows))[0]


def is_spread(x: Array) -> bool:
    return jax.typeof(x).sharding.mesh.size > 1


def map_rows(f: Callable[[Any, Array], Array], S: Any, x: Array, cost: int) -> Array:
    """f(S, x) on blocks of rows that need `cost` numbers each; all at once if `cost` is 0."""
    # Slicing rows that are spread over devices would gather them all on each device.
    if not cost or len(x) <= block_rows(cost) or is_spread(x):
        return f(S, x)
    return _map_rows(f, block_rows(cost), S, x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _map_rows(f: Callable[[Any, Array], Array], rows: int, S: Any, x: Array) -> Array:
    return scan_rows(functools.partial(f, S), x, rows, 0, len(x))


@_map_rows.defjvp
def _map_rows_jvp(f: Callable[..., Array], rows: int, primals: Any, tangents: Any) -> Any:
    # Transposing those slices would cost a whole x per block, so derivatives do pad.
    def padded(S: Any, x: Array) -> Array:
        blocks = jnp.pad(x, ((0, -len(x) % rows), (0, 0))).reshape(-1, rows, x.shape[1])
        y = lax.map(jax.checkpoint(functools.partial(f, S)), blocks)
        return y.reshape(-1, y.shape[-1])[: len(x)]

    return jax.jvp(padded, primals, tangents)
