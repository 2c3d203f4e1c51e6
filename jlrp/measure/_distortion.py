"""The distortion of one projection."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jlrp import hardware
from jlrp.base import Points, checks, dtypes, inner
from jlrp.measure._pairs import Pairs, squared_distances
from jlrp.measure._prepare import prepare
from jlrp.projections import Projection, check_projection, project


class Distortion(NamedTuple):
    """The extreme ratios ‖Sa − Sb‖²/‖a − b‖² over all pairs, and the largest |ratio − 1|."""

    low: Array
    high: Array
    worst: Array


@jax.jit
def measure(S: Projection, pairs: Pairs, weights: Array | None = None) -> Distortion:
    Y = pairs.images(S)
    norms = jnp.sum(Y * Y, axis=-1)

    def extremes(ratio: Array, real: Array) -> Array:
        return jnp.stack([jnp.max(r, where=real, initial=-jnp.inf) for r in (-ratio, ratio)])

    def on_tile(i: Array, j: Array, weights: Array) -> Array:
        D = squared_distances(norms[i], norms[j], inner(Y[i], Y[j]))
        return extremes(jnp.maximum(D, 0) * weights, weights > 0)

    def on_close(directions: Array, real: Array) -> Array:
        return extremes(jnp.sum(project(S, directions) ** 2, axis=1), real)

    found = pairs.largest(on_tile, on_close, jnp.full(2, -jnp.inf, Y.dtype), weights)
    low, high = jnp.where(jnp.isneginf(found), 1, jnp.abs(found))  # 1 when all points are equal
    return Distortion(low, high, jnp.maximum(1 - low, high - 1))


@hardware.off_mesh
def distortion(S: Projection, X: Points) -> Distortion:
    """How far S moves the squared distances among the rows of X. Equal rows are not a pair.

    A NumPy float64 X is centred and differenced in float64, even when JAX is in float32. S may be
    traced. So may X, but then every pair is projected separately, which costs n²dk.
    Sparse rows stay sparse.

    >>> import jlrp
    >>> S = jlrp.draw(jax.random.key(0), "orthogonal", d=8, k=8)
    >>> bool(distortion(S, jnp.eye(8)).worst < 1e-5)
    True
    """
    check_projection(S)
    rows = checks.points(X, S.d, least=2)
    dtype, pairs = dtypes("X", rows.dtype)[1], prepare(rows)
    with pairs.precision():
        return Distortion(*(value.astype(dtype) for value in measure(pairs.beside(S), pairs)))
