"""The worst distortion at every k of a grid, from one draw at the largest."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jlrp._machine import each
from jlrp._trials import redraw, run_grid
from jlrp.measure._pairs import Pairs, largest
from jlrp.measure._steps import plan
from jlrp.projections import Projection, project


def _kernel(
    keys: Array, data: tuple[Pairs, Projection], ks: tuple[int, ...]
) -> Float[Array, "trials ks"]:
    (pairs, spec), steps = data, plan(ks)
    gains = jnp.asarray(steps.gains, pairs.tiles.dtype)

    def projected(key: Array) -> tuple[Projection, Array]:
        S = redraw(key, spec)
        Y = steps.blocks(project(S, pairs.tiles))
        # With two more rows, one product gives the distances: (−2a, ‖a‖², 1)·(b, 1, ‖b‖²).
        norms = jnp.sum(Y * Y, axis=-2, keepdims=True)
        return S, jnp.concatenate([Y, jnp.ones_like(norms), norms], axis=-2)

    maps, images = each(projected, keys)

    def on_tile(i: Array, j: Array, weights: Array) -> Array:
        def step(D: Array, block: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            a, b, gain = block
            a = jnp.concatenate([-2 * a[:-2], a[-1:], a[-2:-1]])
            D += jnp.matmul(a.T, b, precision="highest")
            return D, jnp.max(jnp.where(weights > 0, jnp.abs(gain * D * weights - 1), 0))

        zero = jnp.zeros_like(weights)
        return each(lambda ab: lax.scan(step, zero, (*ab, gains))[1], (images[:, i], images[:, j]))

    def on_close(directions: Array, real: Array) -> Array:
        def worst(S: Projection) -> Array:
            sums = jnp.cumsum(jnp.sum(steps.blocks(project(S, directions)) ** 2, axis=1), axis=0)
            return jnp.max(jnp.where(real[None, :], jnp.abs(gains[:, None] * sums - 1), 0), axis=1)

        return each(worst, maps)

    start = jnp.zeros((len(keys), len(gains)), gains.dtype)
    return largest(pairs, on_tile, on_close, start)[:, steps.ends]


def worst_distortions(key: Array, pairs: Pairs, **settings: Any) -> Any:
    """The worst distortion for each trial and increasing k. `settings` are those of `run_grid`."""
    count, size, d = pairs.tiles.shape
    row_bytes = pairs.tiles.dtype.itemsize * (3 * count * size + min(len(pairs.close), 1024))
    return run_grid(_kernel, key, pairs, d=d, row_bytes=max(row_bytes, 1), **settings)
