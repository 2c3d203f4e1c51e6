"""The worst distortion at every k of a grid, from one draw at the largest."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jlrp import hardware
from jlrp.base import blocked_times
from jlrp.engine import Maps, Plan, run_grid, steps_for
from jlrp.hardware import each
from jlrp.measure._pairs import Pairs, squared_distances
from jlrp.projections import Projection, project


def _kernel(keys: Array, source: Maps, pairs: Pairs) -> Float[Array, "trials ks"]:
    steps = steps_for(source.ks)
    # Up to its gain, the error of a pair is a running sum: each block adds its share of the
    # squared distance, less the share that was expected of it.
    shares = jnp.asarray((steps.rows >= 0).sum(axis=1) / source.ks[-1], pairs.dtype)

    def projected(key: Array) -> tuple[Projection, Array, Array]:
        S = source.draw(key)
        Y = steps.blocks(pairs.images(S))
        return S, Y, jnp.sum(Y * Y, axis=-2)

    maps, Y, norms = each(projected, keys)

    def on_tile(i: Array, j: Array, weights: Array) -> Array:
        def step(t: Array, errors: Array, s: Array) -> tuple[Array, Array]:
            products = blocked_times(Y[t, i, s].T, Y[t, j, s])
            added = squared_distances(norms[t, i, s], norms[t, j, s], products) * weights
            errors += jnp.where(weights > 0, added - shares[s], 0)
            return errors, jnp.max(jnp.abs(errors))

        zero, order = jnp.zeros_like(weights), jnp.arange(len(shares))
        return each(
            lambda t: hardware.scan(partial(step, t), zero, order)[1], jnp.arange(len(keys))
        )

    def on_close(directions: Array, real: Array) -> Array:
        def worst(S: Projection) -> Array:
            added = jnp.sum(steps.blocks(project(S, directions)) ** 2, axis=1)
            errors = jnp.cumsum(added - shares[:, None], axis=0)
            return jnp.max(jnp.where(real[None, :], jnp.abs(errors), 0), axis=1)

        return each(worst, maps)

    found = pairs.largest(on_tile, on_close, jnp.zeros((len(keys), len(shares)), shares.dtype))
    return (found * jnp.asarray(steps.gains, found.dtype)[None, :])[:, steps.ends]


def worst_distortions(key: Array, pairs: Pairs, plan: Plan) -> np.ndarray:
    """The worst distortion for each trial and increasing k."""
    rows = pairs.real.size + 1024 * (pairs.close is not None)
    return run_grid(_kernel, key, pairs, plan, d=pairs.d, rows=rows, extra_bytes=pairs.tile_bytes)
