"""The Walsh-Hadamard transform, and the two maps that sample it after random signs."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Float, Int

from jlrp import hardware
from jlrp.base import on_rows, pytree, take
from jlrp.hardware import kernels
from jlrp.projections import _bits
from jlrp.projections._base import Cost, Projection
from jlrp.projections._blocks import map_rows, sum_over_columns
from jlrp.projections._sparse import bernoulli_entries, capacity, pack, scatter_rows

_PRUNED = 16  # on a CPU, the last factor is applied only at the sampled outputs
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
    shape, bits, done = z.shape, len(z).bit_length() - 1, 1
    stages = -(-bits // (hardware.current().radix.bit_length() - 1))
    for stage in range(stages):
        m = 1 << (bits + stages - 1 - stage) // stages
        H, z = jnp.asarray(_sylvester(m), z.dtype), z.reshape(done, m, -1)
        if hardware.current().is_host:  # a batch of products needs no transposition there
            z = jnp.matmul(jnp.broadcast_to(H, (done, m, m)), z, precision=precision)
        else:
            z = jnp.einsum("ab,gbn->gan", H, z, precision=precision)
        done *= m
    return z.reshape(shape)


def sample(z: Float[Array, "length n"], picks: Array, precision: str) -> Float[Array, "picks n"]:
    """(Hz)[picks]."""
    if len(picks) * _PRUNED > len(z) or not hardware.current().is_host:
        return take(transform(z, precision), picks)
    groups = transform(z.reshape(len(z) // _PRUNED, -1), precision)
    groups = take(groups.reshape(-1, _PRUNED, z.shape[1]), picks // _PRUNED)
    last = _entry(picks[:, None], jnp.arange(_PRUNED)[None, :], z.dtype)
    return jnp.einsum("pgn,pg->pn", groups, last, precision=precision)


@functools.partial(jax.jit, static_argnames="precision")
def hadamard_transform(x: ArrayLike, *, precision: str = "highest") -> Array:
    """The orthonormal Walsh-Hadamard transform of the last axis, in Sylvester's order.

    It is its own inverse. The length must be a power of two.

    >>> hadamard_transform(jnp.ones(4)).tolist()
    [2.0, 0.0, 0.0, 0.0]
    """
    x = hardware.to_device(x)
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
    _kernel_dtypes = ("float32",)

    def _compiled(self, x: Array) -> Array:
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

    def _apply(self, x: Array, start: int | Array, precision: str) -> Array:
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

    def _compiled(self, x: Array) -> Array:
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


def srht(spec: Projection, seed: Array, scale: Array, stored: bool) -> SampledHadamard:
    """k of all the padded outputs, without replacement until they run out."""
    D = padded(spec.d)
    # Thirty random bits, read as a normal positive float, for which top_k is fast.
    priority = (_bits.words(seed, 0, jnp.arange(D))[0] >> 2) + 2**23
    order = lax.top_k(lax.bitcast_convert_type(priority, jnp.float32), min(spec.k, D))[1]
    signs = scale / math.sqrt(spec.k) * _signs(seed, spec.d)
    return SampledHadamard(*spec._header, signs, order[jnp.arange(spec.k) % D])


def fjlt(spec: Projection, seed: Array, scale: Array, stored: bool) -> Projection:
    """A sparse Gaussian matrix after the transform (Ailon and Chazelle)."""
    D, k, density = padded(spec.d), spec.k, dict(spec.options)["density"]
    entries = functools.partial(bernoulli_entries, seed, k=k, p=density, law=_bits.gaussian)
    rows, picks, weights, _ = pack(entries, D, capacity(k * D, density), capacity(k, density))
    signs = scale / math.sqrt(k * D) * _signs(seed, spec.d)
    return MixedHadamard(*spec._header, signs, picks, rows, weights)


def whole_passes(d: int, k: int) -> bool:
    return k % padded(d) == 0


def cost(spec: Projection) -> Cost:
    D, density = padded(spec.d), dict(spec.options).get("density")
    picks = spec.k if density is None else density * spec.k * D
    return Cost(D * math.log2(D) + picks, picks, spec.d + picks * (1 if density is None else 3))
