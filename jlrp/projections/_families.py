"""The table of families, and `draw`."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jlrp import _checks, _machine
from jlrp.projections import _bits, _dense, _hadamard, _sparse
from jlrp.projections._base import Projection

MAX_SIZE = 2**30  # of d and k: indices are int32, and the Hadamard maps round d up
_MIN_DENSITY = 1e-6  # below this, 31 random bits no longer give the density to three digits


class Family(NamedTuple):
    build: Callable[[Projection, Array, Array, bool], Projection]
    nested: bool  # a smaller k gives the leading rows of a larger one, rescaled
    regenerates: bool  # offers stored=False
    defaults: Callable[[int, int], dict[str, Any]] = lambda d, k: {}


def _fjlt_defaults(d: int, k: int) -> dict[str, Any]:
    D = _hadamard.padded(d)
    return {"density": min(1.0, max(max(1.0, math.log(D)) ** 2 / D, _MIN_DENSITY))}


TABLE = {
    "gaussian": Family(_dense.independent, True, True),
    "rademacher": Family(_dense.independent, True, True),
    "achlioptas": Family(_dense.independent, True, True),
    "uniform": Family(_dense.independent, True, True),
    "orthogonal": Family(_dense.orthogonal, True, False),
    "very_sparse": Family(_sparse.very_sparse, True, True, lambda d, k: {"density": d**-0.5}),
    "sparse_jl": Family(_sparse.hashed, False, True, lambda d, k: {"nonzeros": min(8, k)}),
    "countsketch": Family(_sparse.hashed, False, True),
    "srht": Family(_hadamard.srht, True, False),
    "fjlt": Family(_hadamard.fjlt, True, False, _fjlt_defaults),
}
FAMILIES = tuple(TABLE)


def specify(family: str, d: int, k: int, options: dict[str, Any]) -> Projection:
    """The checked static part of a projection."""
    _checks.choice("family", family, FAMILIES)
    d, k = _checks.size("d", d, high=MAX_SIZE), _checks.size("k", k, high=MAX_SIZE)
    chosen = TABLE[family].defaults(d, k)
    for name, value in options.items():
        if name not in chosen:
            takes = ", ".join(chosen) or "none"
            raise ValueError(f"unknown option {name!r} for {family}; it takes {takes}")
        if name == "density":
            chosen[name] = _checks.number(name, value, _MIN_DENSITY, 1, "[]")
        else:
            chosen[name] = _checks.size(name, value, high=k)
    return Projection(family, d, k, tuple(chosen.items()))


@functools.partial(jax.jit, static_argnames="stored")
def _build(key: Array, spec: Projection, scale: Array, stored: bool) -> Projection:
    return TABLE[spec.family].build(spec, _bits.seed_of(key), scale, stored)


def outline(spec: Projection, stored: bool = True) -> Projection:
    """The projection with shapes and dtypes in place of its arrays."""
    key, scale = jax.eval_shape(jax.random.key, 0), jax.ShapeDtypeStruct((), jnp.float32)
    return _build.eval_shape(key, spec, scale, stored)


@functools.lru_cache(maxsize=1024)
def stored_bytes(*header: Any) -> int:
    spec = Projection(*header)
    # Tracing a sparse map at a hopeless size would itself build a table of k numbers.
    _machine.require_memory(32 * spec.k, f"a map to k = {spec.k:,}")
    return sum(4 * leaf.size for leaf in jax.tree.leaves(outline(spec)))


def draw(
    key: Array,
    family: str,
    *,
    d: int,
    k: int,
    scale: ArrayLike = 1.0,
    stored: bool = True,
    **options: Any,
) -> Projection:
    """Draw a random linear map S from d to k dimensions, with E‖Sx‖² = scale²·‖x‖².

    The map depends on the key, the family, its options, d and k alone. With `stored=False` it
    keeps only its seed and is regenerated in blocks whenever it is applied. The options are
    `density` for very_sparse (default 1/√d) and fjlt (log²D/D, where D is d rounded up to a power
    of two), and `nonzeros` per column for sparse_jl (8, or k if that is less).

    >>> draw(jax.random.key(0), "sparse_jl", d=1000, k=64)
    Projection('sparse_jl', d=1000, k=64, nonzeros=8)
    """
    _checks.key(key)
    spec = specify(family, d, k, options)
    if not _checks.is_traced(scale):
        _checks.number("scale", scale, 0)
    if not stored and not TABLE[family].regenerates:
        able = ", ".join(name for name, row in TABLE.items() if row.regenerates)
        raise ValueError(f"{family} must be stored; stored=False is for {able}")
    if stored:
        hint = " (see stored=False)" if TABLE[family].regenerates else ""
        _machine.require_memory(stored_bytes(*spec._header), f"storing {spec}{hint}", device=True)
    return _build(key, spec, jnp.asarray(scale, jnp.float32).reshape(()), bool(stored))
