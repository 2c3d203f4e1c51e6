"""The worst distortion at every k of a grid, from one draw at the largest."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jlrp._machine import each
from jlrp._trials import redraw, run_grid
from jlrp.measure._pairs import Pairs, largest, squared_distances
from jlrp.measure._steps import plan
from jlrp.projections import Projection, project


def _kernel(
    keys: Array, data: tuple[Pairs, Projection], ks: tuple[int, ...]
) -> Float[Array, "trials ks"]:
    (pairs, spec), steps = data, plan(ks)
    # Up to its gain, the error of a pair is a running sum: each block adds its share of the
    # squared distance, less the share that was expected of it.
    shares = jnp.asarray((steps.rows >= 0).sum(axis=1) / ks[-1], pairs.tiles.dtype)

    def projected(key: Array) -> tuple[Projection, Array, Array]:
        S = redraw(key, spec)
        Y = steps.blocks(project(S, pairs.tiles))
        return S, Y, jnp.sum(Y * Y, axis=-2)

    maps, Y, norms = each(projected, keys)

    def on_tile(i: Array, j: Array, weights: Array) -> Array:
        def step(t: Array, errors: Array, s: Array) -> tuple[Array, Array]:
            products = jnp.matmul(Y[t, i, s].T, Y[t, j, s], precision="highest")
            added = squared_distances(norms[t, i, s], norms[t, j, s], products) * weights
            errors += jnp.where(weights > 0, added - shares[s], 0)
            return errors, jnp.max(jnp.abs(errors))

        zero, order = jnp.zeros_like(weights), jnp.arange(len(shares))
        return each(lambda t: lax.scan(partial(step, t), zero, order)[1], jnp.arange(len(keys)))

    def on_close(directions: Array, real: Array) -> Array:
        def worst(S: Projection) -> Array:
            added = jnp.sum(steps.blocks(project(S, directions)) ** 2, axis=1)
            errors = jnp.cumsum(added - shares[:, None], axis=0)
            return jnp.max(jnp.where(real[None, :], jnp.abs(errors), 0), axis=1)

        return each(worst, maps)

    found = largest(pairs, on_tile, on_close, jnp.zeros((len(keys), len(shares)), shares.dtype))
    return (found * jnp.asarray(steps.gains, found.dtype)[None, :])[:, steps.ends]


def worst_distortions(key: Array, pairs: Pairs, **settings: Any) -> Any:
    """The worst distortion for each trial and increasing k. `settings` are those of `run_grid`."""
    count, size, d = pairs.tiles.shape
    row_bytes = pairs.tiles.dtype.itemsize * (3 * count * size + min(len(pairs.close), 1024))
    return run_grid(_kernel, key, pairs, d=d, row_bytes=max(row_bytes, 1), **settings)
