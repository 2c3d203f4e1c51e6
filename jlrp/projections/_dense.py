"""Dense maps: independent entries, stored or regenerated, and Haar orthogonal rows."""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float

from jlrp._backend.devices import fusion_barrier
from jlrp._backend.linalg import gram_schmidt
from jlrp._core.pytrees import pytree
from jlrp._core.rows import take
from jlrp.projections import _bits
from jlrp.projections._base import MapSpec, Projection

_LAWS = {
    "gaussian": _bits.gaussian,
    "rademacher": _bits.rademacher,
    "achlioptas": _bits.achlioptas,
    "uniform": _bits.uniform,
}


@pytree
class Dense(Projection):
    transpose: Float[Array, "d k"]  # sparse input reads columns of S, so they are contiguous

    def _columns(self, j: Array, dtype: DTypeLike) -> Array:
        return take(self.transpose, j).astype(dtype)

    def _project(self, rows: Array, precision: str) -> Array:
        return jnp.matmul(rows, self.transpose.astype(rows.dtype), precision=precision)

    def _restricted(self, start: int, size: int) -> "Dense":
        return Dense(self.family, size, self.k, self.options, self.transpose[start : start + size])

    def _project_part(self, x: Array, start: int | Array, precision: str) -> Array:
        columns = lax.dynamic_slice_in_dim(self.transpose, start, x.shape[1]).astype(x.dtype)
        return jnp.matmul(x, columns, precision=precision)


@pytree
class RegeneratedDense(Projection):
    seed: Array
    gain: Array

    def _columns(self, j: Array, dtype: DTypeLike) -> Array:
        words = _bits.words(self.seed, jnp.arange(self.k)[None, :], j[:, None])
        return (self.gain * _LAWS[self.family](words)).astype(dtype)


def independent(spec: MapSpec, seed: Array, scale: Array, stored: bool) -> Projection:
    """Entries of mean 0 and variance 1/k."""
    S = RegeneratedDense(*spec.header, seed, scale / math.sqrt(spec.k))
    if not stored:
        return S
    return Dense(*spec.header, fusion_barrier(S._columns(jnp.arange(S.d), jnp.float32)))


def orthogonal(spec: MapSpec, seed: Array, scale: Array, stored: bool) -> Projection:
    """√(d/k) times Haar orthonormal rows; past k = d, orthonormal columns, an isometry."""
    d = spec.d
    k = spec.k
    words = _bits.words(seed, jnp.arange(min(d, k))[None, :], jnp.arange(max(d, k))[:, None])
    # This Q is unique, hence Haar, and the same for every larger k.
    Q = gram_schmidt(_bits.gaussian(words))
    return Dense(*spec.header, scale * math.sqrt(d / k) * Q if k <= d else scale * Q.T)


def fitted(family: str, transpose: Array) -> Projection:
    """The map of a (d, k) matrix that was fitted to points."""
    d, k = transpose.shape
    return Dense(family, d, k, (), transpose.astype(jnp.float32))
