"""The table of built-in families, and drawing a map from any family."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jlrp._backend.memory import require_memory
from jlrp._core import checks
from jlrp._core.types import Option
from jlrp.projections import _bits, _dense, _hadamard, _sparse
from jlrp.projections._base import (
    MAX_SIZE,
    MAX_TREE_SIZE,
    Family,
    MapSpec,
    Options,
    Projection,
    Traits,
    always,
    family_with,
)
from jlrp.projections._custom import draw_custom

_MIN_DENSITY = 1e-6  # below this, 31 random bits no longer give the density to three digits
_ONE = np.float32(1)


def _fjlt_defaults(d: int, k: int) -> dict[str, Any]:
    D = _hadamard.padded(d)
    return {"density": min(1.0, max(max(1.0, math.log(D)) ** 2 / D, _MIN_DENSITY))}


def _very_sparse_defaults(d: int, k: int) -> dict[str, Any]:
    return {"density": max(d**-0.5, _MIN_DENSITY)}


def _sparse_jl_defaults(d: int, k: int) -> dict[str, Any]:
    return {"nonzeros": min(8, k)}


def _up_to_d(d: int, k: int) -> bool | None:
    return k <= d or None


def _from_d_on(d: int, k: int) -> bool:
    return k >= d


@dataclasses.dataclass(frozen=True)
class _BuiltInDraw:
    name: str

    def __call__(self, key: Array, d: int, k: int, **options: Any) -> Projection:
        return draw(key, self.name, d=d, k=k, **options)


@dataclasses.dataclass(frozen=True)
class _VariantDraw:
    base: Family
    fixed: Options

    def __call__(self, key: Array, d: int, k: int, **options: Any) -> Any:
        return self.base.draw(key, d, k, **(dict(self.fixed) | options))


def _built_in(name: str, traits: Traits) -> Family:
    built_in = traits._replace(is_ours=True, proof=name)
    return family_with(name, _BuiltInDraw(name), built_in, nested=traits.nest(1, 1) is not None)


_NESTED = Traits(nest=always)
_INDEPENDENT = _NESTED._replace(build=_dense.independent, regenerates=True)
_HASHED = Traits(
    _sparse.hashed, _sparse.cost, regenerates=True, shorten=_sparse.shortened, hashes_columns=True
)
_HADAMARD = _NESTED._replace(
    cost=_hadamard.cost, is_isometry=_hadamard.whole_passes, samples_rotation=True
)
_TRAITS = {
    "gaussian": _INDEPENDENT._replace(is_gaussian=True),
    "rademacher": _INDEPENDENT,
    "achlioptas": _INDEPENDENT,
    "uniform": _INDEPENDENT,
    "orthogonal": Traits(
        _dense.orthogonal,
        nest=_up_to_d,
        is_isometry=_from_d_on,
        is_haar=True,
    ),
    "very_sparse": _INDEPENDENT._replace(
        build=_sparse.very_sparse,
        cost=_sparse.cost,
        defaults=_very_sparse_defaults,
    ),
    "sparse_jl": _HASHED._replace(defaults=_sparse_jl_defaults),
    "countsketch": _HASHED,
    "srht": _HADAMARD._replace(build=_hadamard.srht),
    "fjlt": _NESTED._replace(build=_hadamard.fjlt, cost=_hadamard.cost, defaults=_fjlt_defaults),
    "srht2": _HADAMARD._replace(build=_hadamard.srht2, cost=_hadamard.cost_of_two_rounds),
}
TABLE = {name: _built_in(name, traits) for name, traits in _TRAITS.items()}
FAMILIES = tuple(TABLE)
TREE_FAMILIES = {"tensor_sketch": "countsketch", "khatri_rao": "gaussian"}  # with their factors
FITTED = ("principal", "descent")  # dense maps that `certify` makes, and that no key can draw


def traits_of(name: str) -> Traits:
    return TABLE[name]._traits


def options_for(name: str, options: Mapping[str, Option | None]) -> dict[str, Option]:
    """Those of the options that are set, and that this built-in family takes."""
    takes = traits_of(name).defaults(1, 1)
    return {key: value for key, value in options.items() if key in takes and value is not None}


def resolve_family(
    family: str | Family, options: Mapping[str, Any]
) -> tuple[Family, dict[str, Any]]:
    """The family that does the drawing, and all the options that it is given."""
    if not isinstance(family, Family):
        if isinstance(family, str) and family in TREE_FAMILIES:
            raise ValueError(
                f"{family} is a map of a pytree, which draw_tree draws. Of the bounds, only "
                "min_dim, min_eps and guarantee cover such a map, and only for khatri_rao"
            )
        checks.choice("family", family, FAMILIES)
        return TABLE[family], dict(options)
    base, fixed = family._traits.variant_of or (family, ())
    if twice := [name for name, _ in fixed if name in options]:
        raise ValueError(f"{family.name} already sets the option {twice[0]!r}")
    proof = base._traits.proof  # a built-in family draws the same maps under any name
    return TABLE[proof] if proof else base, dict(fixed, **options)


def least_k(family: str | Family, options: Mapping[str, Any] | None = None) -> int:
    """The smallest k to which a map can be drawn: a column's non-zeros need a row each."""
    base, chosen = resolve_family(family, options or {})
    return int(chosen.get("nonzeros", 1)) if base._traits.build else 1


def _built_in_options(family: Family, d: int, k: int, options: Mapping[str, Any]) -> dict[str, Any]:
    chosen = family._traits.defaults(d, k)
    for name, value in options.items():
        if name not in chosen:
            takes = ", ".join(chosen) or "none"
            raise ValueError(f"unknown option {name!r} for {family.name}; it takes {takes}")
        if name == "density":
            chosen[name] = checks.number(name, value, _MIN_DENSITY, 1, "[]")
        else:
            chosen[name] = checks.size(name, value, high=k)
    return chosen


def _check_call(family: Family, options: Mapping[str, Any]) -> None:
    try:
        inspect.signature(family.draw).bind(None, None, None, **options)
    except TypeError as error:
        listed = "".join(f", {name}=" for name in options)
        raise ValueError(
            f"{family.name} cannot be drawn as draw(key, d, k{listed}): {error}"
        ) from None
    except ValueError:
        pass  # a function written in C may have no signature


def specify(family: str | Family, d: int, k: int, options: Mapping[str, Any]) -> MapSpec:
    base, chosen = resolve_family(family, options)
    d = checks.size("d", d, high=MAX_TREE_SIZE if base._traits.regenerates else MAX_SIZE)
    k = checks.size("k", k, high=MAX_SIZE)
    if base._traits.build:
        chosen = _built_in_options(base, d, k, chosen)
    else:
        _check_call(base, chosen)
    return MapSpec(base, d, k, tuple(chosen.items()))


@functools.partial(jax.jit, static_argnames=("spec", "stored"))
def _build(key: Array, spec: MapSpec, scale: Array, stored: bool) -> Projection:
    assert spec.traits.build is not None
    return spec.traits.build(
        spec, _bits.seed_of(key), scale.astype(jnp.float32).reshape(()), stored
    )


def abstract_projection(spec: MapSpec, stored: bool = True) -> Projection:
    """A built-in family's projection, with shapes and dtypes in place of its arrays."""
    key = jax.eval_shape(jax.random.key, 0)
    return _build.eval_shape(key, spec, _ONE, stored)


def draw_from_spec(
    key: Array, spec: MapSpec, scale: Any = _ONE, stored: bool | None = None
) -> Projection:
    """`draw`, for checked arguments. By default the map is stored unless it is large."""
    if spec.traits.build is None:
        return draw_custom(key, spec, scale)
    stored = spec.is_worth_storing if stored is None else stored
    if stored and spec.d > MAX_SIZE:
        raise ValueError(
            f"d must be at most 2³⁰ for a stored map, got {spec.d:,}; give stored=False"
        )
    require_memory(32 * spec.k, f"a map to k = {spec.k:,}")  # a sparse one tabulates k
    if stored:
        hint = " (see stored=False)" if spec.traits.regenerates else ""
        require_memory(spec.stored_bytes, f"storing {spec}{hint}", device=True)
    return _build(key, spec, scale, stored)


def draw(
    key: Array,
    family: str | Family,
    *,
    d: int,
    k: int,
    scale: ArrayLike = 1.0,
    stored: bool = True,
    **options: Any,
) -> Projection:
    """Draw a random linear map S from d to k dimensions, with E‖Sx‖² = scale²·‖x‖².

    The map depends on the key, the family, its options, d and k alone.

    Args:
        key: A PRNG key, such as `jax.random.key(0)`.
        family: One of the names in `FAMILIES`, or a `Family`.
        d: The input dimension. It may be up to 2³⁰, or with `stored=False` up to 2⁴⁰ for
            `project_tree`.
        k: The target dimension, up to 2³⁰.
        scale: A factor on the whole map. The guarantees need 1, unless they name another. Defaults
            to 1.0.
        stored: If it is False, the map keeps only its seed, and is regenerated in blocks whenever
            it is applied. The orthogonal and Hadamard families must be stored. Defaults to True.
        **options: `density` is the share of non-zeros of very_sparse (by default 1/√d) and of fjlt
            (log²D/D, where D is d rounded up to a power of two). `nonzeros` is the number in each
            column of sparse_jl (8, or k if that is less).

    Returns:
        The `Projection`.

    Raises:
        ValueError: If the family or an option is unknown, or a size is out of range.
        MemoryError: If the stored map would not fit.

    Examples:
        >>> draw(jax.random.key(0), "sparse_jl", d=1000, k=64)
        Projection('sparse_jl', d=1000, k=64, nonzeros=8)
    """
    checks.key(key)
    spec = specify(family, d, k, options)
    factor: Any = scale if checks.is_traced(scale) else np.float32(checks.number("scale", scale, 0))
    if not stored and not spec.traits.regenerates:
        able = ", ".join(name for name, traits in _TRAITS.items() if traits.regenerates)
        raise ValueError(f"{spec.family.name} must be stored; stored=False is for {able}")
    return draw_from_spec(key, spec, factor, bool(stored))


def with_options(family: str | Family, **options: Any) -> Family:
    """Fix some of a family's options, so that several settings can be compared in one run.

    Args:
        family: The name of a built-in family, or a `Family`.
        **options: The family's options, as for `draw`.

    Returns:
        A `Family` that is named after its options.

    Raises:
        ValueError: If the family does not take one of the options.

    Examples:
        >>> import jlrp
        >>> jlrp.with_options("sparse_jl", nonzeros=4)
        Family('sparse_jl(nonzeros=4)')
    """
    base, fixed = resolve_family(family, options)
    specify(base, 1, MAX_SIZE, fixed)
    if not fixed:
        return base
    listed = ", ".join(
        f"{name}={np.asarray(value).tolist()!r}" for name, value in sorted(fixed.items())
    )
    pairs = tuple(fixed.items())
    traits = base._traits._replace(variant_of=(base, pairs))
    return family_with(f"{base.name}({listed})", _VariantDraw(base, pairs), traits, base.nested)
