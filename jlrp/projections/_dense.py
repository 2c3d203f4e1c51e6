"""Dense maps: independent entries, stored or regenerated, and Haar orthogonal rows."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float

from jlrp import hardware
from jlrp.base import pytree, take
from jlrp.projections import _bits
from jlrp.projections._base import Cost, Projection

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

    def _apply(self, x: Array, start: int | Array, precision: str) -> Array:
        columns = lax.dynamic_slice_in_dim(self.transpose, start, x.shape[1]).astype(x.dtype)
        return jnp.matmul(x, columns, precision=precision)


@pytree
class RegeneratedDense(Projection):
    seed: Array
    gain: Array

    def _columns(self, j: Array, dtype: DTypeLike) -> Array:
        words = _bits.words(self.seed, jnp.arange(self.k)[None, :], j[:, None])
        return (self.gain * _LAWS[self.family](words)).astype(dtype)


def independent(spec: Projection, seed: Array, scale: Array, stored: bool) -> Projection:
    """Entries of mean 0 and variance 1/k."""
    S = RegeneratedDense(*spec._header, seed, scale / math.sqrt(spec.k))
    if not stored:
        return S
    return Dense(*spec._header, hardware.apart(S._columns(jnp.arange(S.d), jnp.float32)))


def _by_qr(A: Array) -> Array:
    Q, R = jnp.linalg.qr(A)
    # A positive diagonal makes Q unique, hence Haar, and the same for every larger k.
    return jnp.where(jnp.diagonal(R)[None, :] < 0, -Q, Q)


def _by_panels(A: Array) -> Array:
    """The same Q by block Gram-Schmidt, twice over. XLA's own QR compiles each panel apart."""
    count = A.shape[1]
    width = min(count, hardware.current().radix)

    def panel(at: Array, Q: Array) -> Array:
        first = jnp.minimum(at * width, count - width)
        earlier = (jnp.arange(count) < first)[:, None]

        def once(_: Array, B: Array) -> Array:
            return _by_qr(B - Q @ jnp.where(earlier, Q.T @ B, 0))

        B = lax.fori_loop(0, 2, once, lax.dynamic_slice_in_dim(A, first, width, axis=1))
        return lax.dynamic_update_slice_in_dim(Q, B, first, axis=1)

    return lax.fori_loop(0, -(-count // width), panel, jnp.zeros_like(A))


def orthogonal(spec: Projection, seed: Array, scale: Array, stored: bool) -> Projection:
    """√(d/k) times Haar orthonormal rows; past k = d, orthonormal columns, an isometry."""
    d, k = spec.d, spec.k
    words = _bits.words(seed, jnp.arange(min(d, k))[None, :], jnp.arange(max(d, k))[:, None])
    with jax.default_matmul_precision("highest"):
        Q = (_by_qr if hardware.current().is_host else _by_panels)(_bits.gaussian(words))
    return Dense(*spec._header, scale * math.sqrt(d / k) * Q if k <= d else scale * Q.T)


def fitted(family: str, transpose: Array) -> Projection:
    """The map of a (d, k) matrix that was fitted to points."""
    d, k = transpose.shape
    return Dense(family, d, k, (), transpose.astype(jnp.float32))


def cost(spec: Projection) -> Cost:
    return Cost(spec.k * spec.d, spec.k, spec.k * spec.d)
