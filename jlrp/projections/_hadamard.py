"""The Walsh-Hadamard transform, and the three maps that sample it: srht, fjlt and srht2."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Float, Int

from jlrp._backend import kernels
from jlrp._backend.blocks import map_rows, sum_over_columns
from jlrp._backend.devices import profile
from jlrp._backend.kernels import kernel_or_fallback
from jlrp._backend.linalg import multiply_each
from jlrp._core.conversion import to_dense_rows
from jlrp._core.pytrees import pytree
from jlrp._core.rows import on_rows, take
from jlrp.projections import _bits
from jlrp.projections._base import Cost, MapSpec, Projection
from jlrp.projections._sparse import bernoulli_entries, capacity, pack, scatter_rows

_SEGMENT = 2**16  # a part of a vector is transformed in aligned pieces of at most this length


def padded(d: int) -> int:
    """The least power of two that is at least d."""
    return 1 << (d - 1).bit_length()


def _sylvester(m: int) -> np.ndarray:
    return np.where(np.bitwise_count(np.arange(m)[:, None] & np.arange(m)) & 1, -1, 1)


def _entry(i: Array, j: Array, dtype: DTypeLike) -> Array:
    """H[i, j] in Sylvester's order."""
    parity = lax.population_count(i.astype(jnp.int32) & j.astype(jnp.int32)) & 1
    return (1 - 2 * parity).astype(dtype)


def transform(z: Float[Array, "length n"], precision: str) -> Float[Array, "length n"]:
    """Hz, as Kronecker factors that suit the hardware. Products beat butterflies under XLA."""
    shape = z.shape
    bits = len(z).bit_length() - 1
    done = 1
    stages = -(-bits // (profile().radix.bit_length() - 1))
    for stage in range(stages):
        m = 1 << (bits + stages - 1 - stage) // stages
        z = multiply_each(jnp.asarray(_sylvester(m), z.dtype), z.reshape(done, m, -1), precision)
        done *= m
    return z.reshape(shape)


def sample(z: Float[Array, "length n"], picks: Array, precision: str) -> Float[Array, "picks n"]:
    """(Hz)[picks]."""
    pruned = profile().pruned
    if pruned == 1 or len(picks) * pruned > len(z):
        return take(transform(z, precision), picks)
    groups = transform(z.reshape(len(z) // pruned, -1), precision)
    groups = take(groups.reshape(-1, pruned, z.shape[1]), picks // pruned)
    last = _entry(picks[:, None], jnp.arange(pruned)[None, :], z.dtype)
    return jnp.einsum("pgn,pg->pn", groups, last, precision=precision)


def hadamard_transform(x: ArrayLike, *, precision: str = "highest") -> Array:
    """The orthonormal Walsh-Hadamard transform of the last axis, in Sylvester's order.

    Args:
        x: An array whose last axis has a power of two as its length.
        precision: "highest", or on a GPU or TPU "high" or "default", which trade digits for speed.

    Returns:
        An array of the same shape. The transform is its own inverse.

    Raises:
        ValueError: If that length is not a power of two.

    Examples:
        >>> hadamard_transform(jnp.ones(4)).tolist()
        [2.0, 0.0, 0.0, 0.0]
    """
    return _hadamard_transform(to_dense_rows(x, "x"), precision)


@functools.partial(jax.jit, static_argnames="precision")
def _hadamard_transform(x: Array, precision: str) -> Array:
    d = x.shape[-1] if x.ndim else 0
    if d < 1 or d != padded(d):
        raise ValueError(f"the last axis must have a power of two as its length, got {x.shape}")

    def block(_: None, rows: Array) -> Array:
        return transform(rows.T, precision).T / math.sqrt(d)

    return on_rows(lambda _, rows: map_rows(block, None, rows, d), None, x, d, "x")


@pytree
class SampledHadamard(Projection):
    """x ↦ (H·signs·x)[picks], with x padded by zeros to a power of two."""

    signs: Float[Array, " d"]  # times the scale
    picks: Int[Array, " picks"]

    def _project(self, rows: Array, precision: str) -> Array:
        by_blocks = functools.partial(Projection._project, precision=precision)
        if rows.dtype != jnp.float32 or not self._is_uncast():
            return by_blocks(self, rows)
        return kernel_or_fallback(type(self)._by_kernel, by_blocks, self, rows)

    def _by_kernel(self, x: Array) -> Array:
        return kernels.hadamard(x, self.signs, self.picks)

    @property
    def _column_cost(self) -> int:
        return len(self.picks)

    @property
    def _row_cost(self) -> int:
        return max(padded(self.d), len(self.picks))

    def _mix(self, sampled: Float[Array, "picks n"]) -> Float[Array, "k n"]:
        return sampled

    def _columns(self, j: Array, dtype: DTypeLike) -> Array:
        sampled = _entry(self.picks[:, None], j[None, :], dtype)
        return self._mix(sampled).T * take(self.signs, j).astype(dtype)[:, None]

    def _project_part(self, x: Array, start: int | Array, precision: str) -> Array:
        m = x.shape[1]
        signed = x * lax.dynamic_slice_in_dim(self.signs, start, m).astype(x.dtype)[None, :]
        if m == self.d:
            z = jnp.pad(signed, ((0, 0), (0, padded(m) - m))).T
            return self._mix(sample(z, self.picks, precision)).T
        # H is a Kronecker product, so an aligned piece needs only its own short transform.
        length = min(padded(m), _SEGMENT)
        lead = start % length
        aligned = jnp.zeros_like(signed, shape=(x.shape[0], m + -m % length + length))
        aligned = lax.dynamic_update_slice_in_dim(aligned, signed, lead, axis=1)

        def part(place: tuple[Array, Array], piece: Array, at: Array) -> Array:
            picks, first = place
            sampled = sample(piece.T, picks % length, precision)
            return sampled * _entry(picks, first + at, x.dtype)[:, None]

        return self._mix(sum_over_columns(part, (self.picks, start - lead), aligned, length)).T


@pytree
class MixedHadamard(SampledHadamard):
    """The same, then each pick is added to a row of the output with a weight."""

    rows: Int[Array, " picks"]
    weights: Float[Array, " picks"]

    @property
    def _is_entry(self) -> Array:
        """The rest is padding at (0, 0), which counts for nothing even if it is trained."""
        return (self.picks + self.rows > 0) | (jnp.arange(len(self.picks)) == 0)

    def _by_kernel(self, x: Array) -> Array:
        """The whole transform, then a sparse map whose columns are the picks."""
        D = padded(self.d)
        counts = jnp.zeros(D + 1, jnp.int32).at[self.picks + 1].add(jnp.int32(self._is_entry))
        columns = jnp.cumsum(counts, dtype=jnp.int32), self.rows, self.picks, self.weights

        def block(_: None, rows: Array) -> Array:
            z = kernels.hadamard(rows, self.signs, jnp.arange(D, dtype=jnp.int32))
            return kernels.sparse(z, (len(z), self.k), columns)

        return map_rows(block, None, x, D // 16)

    def _mix(self, sampled: Array) -> Array:
        weights = jnp.where(self._is_entry, self.weights, 0).astype(sampled.dtype)
        terms = sampled * weights[:, None]
        return scatter_rows(self.rows, terms, self.k)


def _signs(seed: Array, d: int) -> Array:
    return _bits.rademacher(_bits.words(_bits.stream(seed, 0), 0, jnp.arange(d)))


def srht(spec: MapSpec, seed: Array, scale: Array, stored: bool) -> SampledHadamard:
    """k of all the padded outputs, without replacement until they run out."""
    D = padded(spec.d)
    order = _bits.random_order(seed, D, min(spec.k, D))
    signs = scale / math.sqrt(spec.k) * _signs(seed, spec.d)
    return SampledHadamard(*spec.header, signs, order[jnp.arange(spec.k) % D])


def fjlt(spec: MapSpec, seed: Array, scale: Array, stored: bool) -> Projection:
    """A sparse Gaussian matrix after the transform (Ailon and Chazelle)."""
    D = padded(spec.d)
    k = spec.k
    density = dict(spec.options)["density"]
    entries = functools.partial(bernoulli_entries, seed, k=k, p=density, law=_bits.gaussian)
    rows, picks, weights, _ = pack(entries, D, capacity(k * D, density), capacity(k, density))
    signs = scale / math.sqrt(k * D) * _signs(seed, spec.d)
    return MixedHadamard(*spec.header, signs, picks, rows, weights)


def whole_passes(d: int, k: int) -> bool:
    return k % padded(d) == 0


def cost(spec: MapSpec) -> Cost:
    D = padded(spec.d)
    density = dict(spec.options).get("density")
    picks = spec.k if density is None else density * spec.k * D
    return Cost(D * math.log2(D) + picks, picks, spec.d + picks * (1 if density is None else 3))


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

    def _by_kernel(self, x: Array) -> Array:
        return kernels.hadamard(x, self.signs, self.picks, self.second)

    def _columns(self, j: Array, dtype: DTypeLike) -> Array:
        entries = take(
            lax.stop_gradient(self.spectrum), j.astype(jnp.int32)[:, None] ^ self.picks[None, :]
        )
        return entries.astype(dtype) * take(self.signs, j).astype(dtype)[:, None]

    def _project_part(self, x: Array, start: int | Array, precision: str) -> Array:
        signed = (
            x * lax.dynamic_slice_in_dim(self.signs, start, x.shape[1]).astype(x.dtype)[None, :]
        )
        z = jnp.zeros_like(x, shape=(x.shape[0], padded(self.d)))
        z = transform(lax.dynamic_update_slice_in_dim(z, signed, start, axis=1).T, precision)
        second = lax.stop_gradient(self.second).astype(x.dtype)
        return sample(z * second[:, None], self.picks, precision).T


def srht2(spec: MapSpec, seed: Array, scale: Array, stored: bool) -> Projection:
    D = padded(spec.d)
    once = srht(spec, seed, scale / math.sqrt(D), stored)
    second = _bits.rademacher(_bits.words(_bits.stream(seed, 3), 0, jnp.arange(D)))
    spectrum = transform(second[:, None], "highest")[:, 0]  # whole numbers, so it is exact
    return TwiceHadamard(*spec.header, once.signs, once.picks, second, spectrum)


def cost_of_two_rounds(spec: MapSpec) -> Cost:
    D = padded(spec.d)
    return Cost(2 * D * math.log2(D) + spec.k, spec.k, spec.d + spec.k + 2 * D)
