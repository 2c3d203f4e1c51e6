"""The table of families, and `draw`."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jlrp import hardware
from jlrp.base import Option, checks
from jlrp.projections import _bits, _dense, _hadamard, _hadamard_twice, _sparse
from jlrp.projections._base import Cost, Projection

MAX_SIZE = 2**30  # of d and k: indices are int32, and the Hadamard maps round d up
_STORED_BYTES = 2**28  # a larger map is regenerated, when the choice is ours
_MIN_DENSITY = 1e-6  # below this, 31 random bits no longer give the density to three digits


class Family(NamedTuple):
    """All that the rest of jlrp knows about a family's maps. Its proof has a row in `bounds`."""

    build: Callable[[Projection, Array, Array, bool], Projection]
    cost: Callable[[Projection], Cost]
    regenerates: bool = True  # offers stored=False
    defaults: Callable[[int, int], dict[str, Any]] = lambda d, k: {}
    # Whether every smaller k gives the leading rows of the map at (d, k), rescaled.
    nests: Callable[[int, int], bool] = lambda d, k: True
    is_isometry: Callable[[int, int], bool] = lambda d, k: False
    # Or else the map to a traced k, padded with rows of zeros, so that ks can share a program.
    shorten: Callable[[Projection, Array, Array], Projection] | None = None
    version: int = 1  # of the first file formats that can name it


def _fjlt_defaults(d: int, k: int) -> dict[str, Any]:
    D = _hadamard.padded(d)
    return {"density": min(1.0, max(max(1.0, math.log(D)) ** 2 / D, _MIN_DENSITY))}


_INDEPENDENT = Family(_dense.independent, _dense.cost)
_HASHED = Family(_sparse.hashed, _sparse.cost, nests=lambda d, k: False, shorten=_sparse.shortened)
TABLE = {
    "gaussian": _INDEPENDENT,
    "rademacher": _INDEPENDENT,
    "achlioptas": _INDEPENDENT,
    "uniform": _INDEPENDENT,
    "orthogonal": Family(
        _dense.orthogonal,
        _dense.cost,
        regenerates=False,
        nests=lambda d, k: k <= d,
        is_isometry=lambda d, k: k >= d,
    ),
    "very_sparse": Family(
        _sparse.very_sparse, _sparse.cost, defaults=lambda d, k: {"density": d**-0.5}
    ),
    "sparse_jl": _HASHED._replace(defaults=lambda d, k: {"nonzeros": min(8, k)}),
    "countsketch": _HASHED,
    "srht": Family(
        _hadamard.srht, _hadamard.cost, regenerates=False, is_isometry=_hadamard.whole_passes
    ),
    "fjlt": Family(_hadamard.fjlt, _hadamard.cost, regenerates=False, defaults=_fjlt_defaults),
    "srht2": Family(
        _hadamard_twice.srht2,
        _hadamard_twice.cost,
        regenerates=False,
        is_isometry=_hadamard.whole_passes,
        version=2,
    ),
}
FAMILIES = tuple(TABLE)
FITTED = ("principal", "descent")  # dense maps that `certify` makes, and that no key can draw


def cost_of(spec: Projection) -> Cost:
    return _dense.cost(spec) if spec.family in FITTED else TABLE[spec.family].cost(spec)


def options_for(family: str, options: Mapping[str, Option | None]) -> dict[str, Option]:
    """Those of the options that are set, and that this family takes."""
    takes = TABLE[family].defaults(1, 1)
    return {name: value for name, value in options.items() if name in takes and value is not None}


def specify(family: str, d: int, k: int, options: Mapping[str, Option]) -> Projection:
    """The checked static part of a projection."""
    checks.choice("family", family, FAMILIES)
    d, k = checks.size("d", d, high=MAX_SIZE), checks.size("k", k, high=MAX_SIZE)
    chosen = TABLE[family].defaults(d, k)
    for name, value in options.items():
        if name not in chosen:
            takes = ", ".join(chosen) or "none"
            raise ValueError(f"unknown option {name!r} for {family}; it takes {takes}")
        if name == "density":
            chosen[name] = checks.number(name, value, _MIN_DENSITY, 1, "[]")
        else:
            chosen[name] = checks.size(name, value, high=k)
    return Projection(family, d, k, tuple(chosen.items()))


@functools.partial(jax.jit, static_argnames="stored")
def _build(key: Array, spec: Projection, scale: Array, stored: bool) -> Projection:
    return TABLE[spec.family].build(spec, _bits.seed_of(key), scale, stored)


def outline(spec: Projection, stored: bool = True) -> Projection:
    """The projection with shapes and dtypes in place of its arrays."""
    key, scale = jax.eval_shape(jax.random.key, 0), jax.ShapeDtypeStruct((), jnp.float32)
    return _build.eval_shape(key, spec, scale, stored)


def stored_bytes(spec: Projection) -> int:
    return math.ceil(4 * cost_of(spec).memory)


def is_worth_storing(spec: Projection) -> bool:
    return not TABLE[spec.family].regenerates or stored_bytes(spec) <= _STORED_BYTES


def realise(key: Array, spec: Projection, k: Array | None = None) -> Projection:
    """`draw` for a checked `spec`, stored unless it is large; with `k`, the family's `shorten`."""
    if k is None:
        options = dict(spec.options)
        return draw(key, spec.family, d=spec.d, k=spec.k, stored=is_worth_storing(spec), **options)
    shorten = TABLE[spec.family].shorten
    assert shorten is not None
    return shorten(spec, _bits.seed_of(key), k)


def draw(
    key: Array,
    family: str,
    *,
    d: int,
    k: int,
    scale: ArrayLike = 1.0,
    stored: bool = True,
    **options: Option,
) -> Projection:
    """Draw a random linear map S from d to k dimensions, with E‖Sx‖² = scale²·‖x‖².

    The map depends on the key, the family, its options, d and k alone. With `stored=False` it
    keeps only its seed and is regenerated in blocks whenever it is applied. The options are
    `density` for very_sparse (default 1/√d) and fjlt (log²D/D, where D is d rounded up to a power
    of two), and `nonzeros` per column for sparse_jl (8, or k if that is less).

    >>> draw(jax.random.key(0), "sparse_jl", d=1000, k=64)
    Projection('sparse_jl', d=1000, k=64, nonzeros=8)
    """
    checks.key(key)
    spec = specify(family, d, k, options)
    if not checks.is_traced(scale):
        checks.number("scale", scale, 0)
    if not stored and not TABLE[family].regenerates:
        able = ", ".join(name for name, row in TABLE.items() if row.regenerates)
        raise ValueError(f"{family} must be stored; stored=False is for {able}")
    hardware.require_memory(32 * spec.k, f"a map to k = {spec.k:,}")  # a sparse one tabulates k
    if stored:
        hint = " (see stored=False)" if TABLE[family].regenerates else ""
        hardware.require_memory(stored_bytes(spec), f"storing {spec}{hint}", device=True)
    return _build(key, spec, jnp.asarray(scale, jnp.float32).reshape(()), bool(stored))
