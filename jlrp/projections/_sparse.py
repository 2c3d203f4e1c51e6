"""Sparse maps, held as their non-zeros: very sparse, sparse JL and CountSketch."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float, Int

from jlrp._backend import kernels
from jlrp._backend.blocks import fold_entries
from jlrp._backend.devices import chunk_size
from jlrp._backend.kernels import kernel_or_fallback
from jlrp._backend.meshes import scan
from jlrp._core.pytrees import pytree, static
from jlrp._core.rows import SparseRows, take
from jlrp.projections import _bits
from jlrp.projections._base import Cost, MapSpec, Options, Projection

Entries = tuple[Int[Array, "m slots"], Float[Array, "m slots"]]  # rows and values; 0 if unused


def capacity(trials: int, p: float) -> int:
    """A count that Binomial(trials, p) exceeds with probability below 10⁻³⁰, by Chernoff."""
    mean = trials * p
    counts = np.arange(math.ceil(mean), math.ceil(mean + 12 * math.sqrt(mean) + 70)) + 1.0
    safe = counts * np.log(counts / mean) - counts + mean > 69.1
    return min(trials, int(counts[np.argmax(safe)]) - 1)


def bernoulli_entries(
    seed: Array, j: Array, k: int, p: float, law: Callable[[_bits.Words], Array]
) -> Entries:
    """Columns j when each entry is `law`/√p with probability p, found by geometric jumps.

    Jumps come from integer comparisons, so that no rounding can move an entry.
    """
    with np.errstate(divide="ignore"):
        cdf = -np.expm1(np.arange(1, k + 1) * np.log1p(-p))
    thresholds = jnp.asarray(np.round(cdf * 2**31).astype(np.uint32))
    slots = jnp.arange(capacity(k, p))[None, :]
    j = j[:, None]
    chance = _bits.words(_bits.stream(seed, 1), slots, j)[0] >> 1
    jumps = jnp.searchsorted(thresholds, chance, side="right") + 1
    rows = jnp.cumsum(jumps, axis=1, dtype=jnp.int32) - 1
    values = law(_bits.words(_bits.stream(seed, 2), slots, j)) / math.sqrt(p)
    return jnp.minimum(rows, k - 1), jnp.where(rows < k, values, 0)


def hashed_entries(seed: Array, j: Array, k: int | Array, nonzeros: int) -> Entries:
    """Columns j with one sign in each of `nonzeros` bands of rows (Kane and Nelson)."""
    if isinstance(k, int):
        edges = jnp.asarray(np.arange(nonzeros + 1)[None, :] * k // nonzeros, jnp.uint32)
    else:  # the same in 32 bits, which hold nonzeros²
        band = jnp.arange(nonzeros + 1, dtype=jnp.uint32)[None, :]
        k = k.astype(jnp.uint32)
        edges = band * (k // nonzeros) + band * (k % nonzeros) // nonzeros
    words = _bits.words(seed, jnp.arange(nonzeros)[None, :], j[:, None])
    rows = words[0] % jnp.diff(edges) + edges[:, :-1]
    return rows.astype(jnp.int32), _bits.rademacher(words) / math.sqrt(nonzeros)


def _check_total(total: int) -> None:
    if total >= 2**31:
        raise ValueError(
            f"{total:,} non-zeros are too many to index; draw the map with stored=False"
        )


def pack(entries: Callable[[Array], Entries], d: int, total: int, slots: int) -> tuple[Array, ...]:
    """The rows, columns and values of at most `total` non-zeros, and where each column starts."""
    _check_total(total)
    width = min(d, chunk_size(slots))

    def step(state: Any, first: Array) -> Any:
        used, packed = state
        j = first + jnp.arange(width, dtype=jnp.int32)
        rows, values = entries(j)
        present = (values != 0) & (j < d)[:, None]
        counts = present.sum(axis=1, dtype=jnp.int32)
        starts = used + jnp.cumsum(counts) - counts
        ranks = jnp.cumsum(present, axis=1, dtype=jnp.int32) - 1
        at = jnp.where(present, starts[:, None] + ranks, total)
        new = rows, jnp.broadcast_to(j[:, None], rows.shape), values
        packed = [old.at[at].set(part, mode="drop") for old, part in zip(packed, new, strict=True)]
        return (used + counts.sum(dtype=jnp.int32), packed), starts

    empty = [jnp.zeros(total, dtype) for dtype in (jnp.int32, jnp.int32, jnp.float32)]
    firsts = jnp.arange(0, d, width, dtype=jnp.int32)
    (used, packed), starts = scan(step, (jnp.int32(0), empty), firsts)
    return *packed, jnp.append(starts.ravel()[:d], used)


def scatter_rows(rows: Array, terms: Float[Array, "m n"], k: int) -> Float[Array, "k n"]:
    """Add each term to its row."""
    sums = jnp.zeros_like(terms, shape=(k, terms.shape[1]))
    return sums.at[rows].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


@pytree
class SparseColumns(Projection):
    slots: int = static()  # the most non-zeros that a column can have

    @property
    def _column_cost(self) -> int:
        return self.slots

    def _entries(self, j: Array) -> Entries:
        raise NotImplementedError

    def _columns(self, j: Array, dtype: DTypeLike) -> Array:
        zeros = jnp.zeros((len(j), self.k), dtype)
        return self._add_entries(zeros, jnp.arange(len(j)), j, jnp.ones(len(j), dtype))

    def _add_entries(self, y: Array, i: Array, j: Array, x: Array) -> Array:
        rows, values = self._entries(j)
        terms = x[:, None] * values.astype(y.dtype)
        return y.at[i[:, None], rows].add(terms, wrap_negative_indices=False)

    def _project_part(self, x: Array, start: int | Array, precision: str) -> Array:
        def add(y: Array, j: Array, present: Array) -> Array:
            rows, values = self._entries(start + j)
            values = jnp.where(present[:, None], values, 0).astype(x.dtype)
            return y.at[rows].add(values[:, :, None] * take(x.T, j)[:, None, :])

        columns = jnp.arange(x.shape[1]), jnp.ones(x.shape[1], bool)
        size = max(64, chunk_size(self.slots * x.shape[0]))
        return fold_entries(add, jnp.zeros_like(x, shape=(self.k, x.shape[0])), columns, size).T


@pytree
class RegeneratedSparse(SparseColumns):
    seed: Array
    gain: Array

    def _entries(self, j: Array) -> Entries:
        if density := dict(self.options).get("density"):
            rows, values = bernoulli_entries(self.seed, j, self.k, density, _bits.rademacher)
        else:
            rows, values = hashed_entries(self.seed, j, self.k, self.slots)
        return rows, self.gain * values


@pytree
class Sparse(SparseColumns):
    """Non-zeros in order of column, then zeros up to a length that the key does not affect."""

    rows: Int[Array, " total"]
    columns: Int[Array, " total"]
    values: Float[Array, " total"]
    starts: Int[Array, " d+1"]

    def _entries(self, j: Array) -> Entries:
        at = take(self.starts, j)[:, None] + jnp.arange(self.slots, dtype=jnp.int32)[None, :]
        present = at < take(self.starts, j + 1)[:, None]
        at = jnp.minimum(at, len(self.rows) - 1)
        return take(self.rows, at), jnp.where(present, take(self.values, at), 0)

    @property
    def _row_cost(self) -> int:
        return max(self.d, len(self.rows))

    def _project_part(self, x: Array, start: int | Array, precision: str) -> Array:
        if x.shape[1] < self.d:
            return super()._project_part(x, start, precision)
        # The padding counts for nothing, even after a gradient step on the values.
        values = jnp.where(jnp.arange(len(self.values)) < self.starts[-1], self.values, 0)
        terms = take(x.T, self.columns) * values.astype(x.dtype)[:, None]
        return scatter_rows(self.rows, terms, self.k).T

    def _project(self, rows: Array, precision: str) -> Array:
        by_blocks = functools.partial(Projection._project, precision=precision)
        if not self._is_uncast():
            return by_blocks(self, rows)
        return kernel_or_fallback(Sparse._by_kernel, by_blocks, self, rows)

    def _project_sparse(self, rows: SparseRows) -> Array:
        def by_kernel(fixed: tuple[Sparse, Array, Array], values: Array) -> Array:
            S, starts, columns = fixed
            return kernels.sparse(values, (len(starts) - 1, S.k), S._arrays, (starts, columns))

        def by_entries(fixed: tuple[Sparse, Array, Array], values: Array) -> Array:
            S, starts, columns = fixed
            return Projection._project_sparse(
                S, SparseRows((len(starts) - 1, S.d), starts, columns, values)
            )

        if not self._is_uncast():
            return Projection._project_sparse(self, rows)
        return kernel_or_fallback(
            by_kernel, by_entries, (self, rows.starts, rows.columns), rows.values
        )

    @property
    def _is_regular(self) -> bool:
        """Whether every column has all its slots, as those of countsketch and sparse_jl have."""
        return type(self) is Sparse and "density" not in dict(self.options)

    def _restricted(self, start: int, size: int) -> "Sparse":
        assert self._is_regular
        span = slice(start * self.slots, (start + size) * self.slots)
        entries = (array[span].reshape(size, self.slots) for array in (self.rows, self.values))
        return regular((self.family, size, self.k, self.options), *entries)

    @property
    def _arrays(self) -> tuple[Array, Array, Array, Array]:
        return self.starts, self.rows, self.columns, self.values

    def _by_kernel(self, rows: Array) -> Array:
        return kernels.sparse(rows, (len(rows), self.k), self._arrays)


def very_sparse(spec: MapSpec, seed: Array, scale: Array, stored: bool) -> Projection:
    """Independent entries ±1/√(k·density) with probability `density` (Li, Hastie and Church)."""
    density = dict(spec.options)["density"]
    slots = capacity(spec.k, density)
    S = RegeneratedSparse(*spec.header, slots, seed, scale / math.sqrt(spec.k))
    if not stored:
        return S
    return Sparse(*spec.header, slots, *pack(S._entries, S.d, capacity(S.k * S.d, density), slots))


def regular(header: tuple[str, int, int, Options], rows: Array, values: Array) -> Sparse:
    """The map whose every column has these rows and values."""
    _check_total(rows.size)
    d, slots = rows.shape
    j = jnp.arange(d + 1, dtype=jnp.int32)
    return Sparse(*header, slots, rows.ravel(), j[:-1].repeat(slots), values.ravel(), slots * j)


def _slots(spec: MapSpec) -> int:
    return dict(spec.options).get("nonzeros", 1)


def hashed(spec: MapSpec, seed: Array, scale: Array, stored: bool) -> Projection:
    """The same number of signs in every column: `nonzeros`, or one for CountSketch."""
    S = RegeneratedSparse(*spec.header, _slots(spec), seed, scale)
    return regular(spec.header, *S._entries(jnp.arange(S.d))) if stored else S


def shortened(spec: MapSpec, seed: Array, k: Array) -> Projection:
    return regular(spec.header, *hashed_entries(seed, jnp.arange(spec.d), k, _slots(spec)))


def cost(spec: MapSpec) -> Cost:
    column = dict(spec.options).get("density", 0) * spec.k or _slots(spec)
    return Cost(column * spec.d, column, (3 * column + 1) * spec.d)
