"""srht2: two rounds of signs and the Hadamard transform, then a sample of the outputs."""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float

from jlrp.base import pytree, take
from jlrp.hardware import kernels
from jlrp.projections import _bits, _hadamard
from jlrp.projections._base import Cost, Projection
from jlrp.projections._hadamard import SampledHadamard, padded, sample, transform


@pytree
class TwiceHadamard(SampledHadamard):
    """x ↦ (H·second·H·signs·x)[picks].

    `second` and `spectrum` must agree, so neither has a gradient.
    """

    second: Float[Array, " D"]
    spectrum: Float[Array, " D"]  # H·second: entry (i, j) of H·second·H is its entry i xor j

    @property
    def _takes_parts(self) -> bool:
        return False

    def _compiled(self, x: Array) -> Array:
        return kernels.hadamard(x, self.signs, self.picks, self.second)

    def _columns(self, j: Array, dtype: DTypeLike) -> Array:
        entries = take(
            lax.stop_gradient(self.spectrum), j.astype(jnp.int32)[:, None] ^ self.picks[None, :]
        )
        return entries.astype(dtype) * take(self.signs, j).astype(dtype)[:, None]

    def _apply(self, x: Array, start: int | Array, precision: str) -> Array:
        signed = (
            x * lax.dynamic_slice_in_dim(self.signs, start, x.shape[1]).astype(x.dtype)[None, :]
        )
        z = jnp.zeros_like(x, shape=(x.shape[0], padded(self.d)))
        z = transform(lax.dynamic_update_slice_in_dim(z, signed, start, axis=1).T, precision)
        second = lax.stop_gradient(self.second).astype(x.dtype)
        return sample(z * second[:, None], self.picks, precision).T


def srht2(spec: Projection, seed: Array, scale: Array, stored: bool) -> Projection:
    D = padded(spec.d)
    once = _hadamard.srht(spec, seed, scale / math.sqrt(D), stored)
    second = _bits.rademacher(_bits.words(_bits.stream(seed, 3), 0, jnp.arange(D)))
    spectrum = transform(second[:, None], "highest")[:, 0]  # whole numbers, so it is exact
    return TwiceHadamard(*spec._header, once.signs, once.picks, second, spectrum)


def cost(spec: Projection) -> Cost:
    D = padded(spec.d)
    return Cost(2 * D * math.log2(D) + spec.k, spec.k, spec.d + spec.k + 2 * D)
