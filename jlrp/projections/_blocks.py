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


def map_rows(f: Callable[[Any, Array], Array], S: Any, x: Array, cost: int) -> Array:
    """f(S, x) on blocks of rows. Eight rows, transposed, fill one CPU vector per coordinate."""
    rows = 8 * chunk_size(8 * cost)
    # Slicing rows that are spread over devices would gather them all on each device.
    if len(x) <= rows or jax.typeof(x).sharding.mesh.size > 1:
        return f(S, x)
    return _map_rows(f, rows, S, x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _map_rows(f: Callable[[Any, Array], Array], rows: int, S: Any, x: Array) -> Array:
    # The last block overlaps the one before it, because padding would copy all of x.
    def step(y: Array, start: Array) -> tuple[Array, None]:
        block = f(S, lax.dynamic_slice_in_dim(x, start, rows))
        return lax.dynamic_update_slice_in_dim(y, block, start, 0), None

    y = jnp.zeros_like(x, shape=(len(x), jax.eval_shape(f, S, x[:rows]).shape[1]))
    return lax.scan(step, y, jnp.arange(0, len(x), rows))[0]


@_map_rows.defjvp
def _map_rows_jvp(f: Callable[..., Array], rows: int, primals: Any, tangents: Any) -> Any:
    # Transposing those slices would cost a whole x per block, so derivatives do pad.
    def padded(S: Any, x: Array) -> Array:
        blocks = jnp.pad(x, ((0, -len(x) % rows), (0, 0))).reshape(-1, rows, x.shape[1])
        y = lax.map(jax.checkpoint(functools.partial(f, S)), blocks)
        return y.reshape(-1, y.shape[-1])[: len(x)]

    return jax.jvp(padded, primals, tangents)
