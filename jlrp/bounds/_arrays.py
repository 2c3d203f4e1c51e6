"""How the bounds take arrays and traced values. docs/interface.md states the rule."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, ParamSpec

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlrp._core import checks

P = ParamSpec("P")

# The roundings that a formula may make, in units of the last place. A TPU's logarithm is coarse.
_ULPS = 4.0
_TPU_ULPS = 4096.0
# The directions in which a number that was rounded to float32 can have a larger exact tail.
_WORSE = {"eps": (-1,), "r": (-1, 0, 1), "scale": (-1, 1)}


def _nan_unless(is_good: Array) -> Array:
    """A factor, so that a derivative is NaN too."""
    return jnp.where(is_good, 1.0, jnp.nan)


def within(name: str, value: Any, low: float, high: float = np.inf, ends: str = "()") -> Any:
    """A known value is refused outside this interval, and a traced one becomes NaN there."""
    if not checks.is_traced(value):
        checks.within(name, value, low, high, ends)
        return value
    value = jnp.asarray(value).astype(float)
    return value * _nan_unless(checks.lies_in(value, low, high, ends))


def floats(*values: Any) -> list[Array]:
    """Broadcast arrays in JAX's widest float. A huge Python int would overflow as an integer."""
    host = [v if checks.is_traced(v) else np.asarray(v, float) for v in values]
    return list(jnp.broadcast_arrays(*(jnp.asarray(v).astype(float) for v in host)))


def keep_nans(result: Array, *arguments: Array) -> Array:
    """NaN wherever an argument is, though a `where` inside the formula may have hidden it."""
    is_bad = functools.reduce(jnp.logical_or, map(jnp.isnan, arguments))
    return result * _nan_unless(~is_bad)


def are_scalars(*values: Any) -> bool:
    """Known single numbers, whose bound is left as it is computed."""
    return not checks.is_traced(values) and not any(map(np.ndim, values))


def upper_bound(formula: Callable[..., Array], *values: Any, unit: Any = 0.0) -> Array:
    """An entrywise formula, raised by all that rounding can have taken from it.

    Rounding acts as a small relative change of each argument and of the result, so the slopes say
    how far it can go. `unit` is the size of any terms that are constant, or that cancel.
    """
    arguments = floats(*values)
    if are_scalars(*values):
        return formula(*arguments)
    result = formula(*arguments)
    fixed = jax.lax.stop_gradient(arguments)
    size, pull_back = jax.vjp(formula, *fixed)
    slopes = pull_back(jnp.ones_like(size))
    reach = unit + jnp.abs(size) + sum(jnp.abs(x * dx) for x, dx in zip(fixed, slopes, strict=True))
    ulps = jax.lax.platform_dependent(tpu=lambda: _TPU_ULPS, default=lambda: _ULPS)
    margin = ulps * jnp.finfo(result.dtype).eps * reach
    # Where a slope overflows, a thousandth of the result is far more than rounding.
    margin = jnp.where(jnp.isfinite(margin), margin, 1e-3 * jnp.nan_to_num(jnp.abs(size)))
    return keep_nans(result + margin, *arguments)


def probability(log_formula: Callable[..., Array], *values: Any, log: bool) -> Array:
    """A tail, at most 1. One that underflows becomes the least float, since 0 would be false."""
    capped = jnp.minimum(upper_bound(log_formula, *values, unit=1.0), 0.0)
    if log:
        return capped
    return jnp.maximum(jnp.exp(capped), jnp.finfo(capped.dtype).tiny)


def _or_nan(log_tail: Callable[..., Any], named: dict[str, np.ndarray]) -> np.ndarray:
    """The tail of arrays of one shape, with NaN for each entry that it refuses."""
    try:
        return np.asarray(log_tail(**named), float)
    except ValueError:
        shape = next(iter(named.values())).shape
        if not shape:
            return np.array(np.nan)
        rows = [{name: value[i] for name, value in named.items()} for i in range(shape[0])]
        return np.stack([_or_nan(log_tail, row) for row in rows])


def _rounded_up(values: np.ndarray, dtype: Any) -> np.ndarray:
    with np.errstate(over="ignore"):
        nearest = np.asarray(values, dtype)
    return np.where(nearest < values, np.nextafter(nearest, np.asarray(np.inf, dtype)), nearest)


def _worst_sizes(given: dict[str, np.ndarray], traced: dict[str, Any]) -> dict[str, np.ndarray]:
    """The least k and the largest d that may have been rounded to these, since d − k matters."""
    sizes = {}
    for name, sign in ("k", -1), ("d", 1):
        if name in traced and jnp.issubdtype(traced[name].dtype, jnp.floating):
            half_step = 2.0 ** (np.frexp(given[name])[1] - 2) * jnp.finfo(traced[name].dtype).eps
            sizes[name] = given[name] + sign * np.floor(half_step)
    return given | sizes if "d" in given else given


def called_back(log_tail: Callable[..., Any], log: bool, **named: Any) -> Array:
    """A tail of traced values, which the host computes in float64, and then rounds up."""
    traced = {name: jnp.asarray(v) for name, v in named.items() if checks.is_traced(v)}
    known = {name: np.array(v) for name, v in named.items() if name not in traced}
    shape = np.broadcast_shapes(*(value.shape for value in (traced | known).values()))
    dtype = jnp.result_type(float)
    info = np.finfo(dtype)
    is_rounded = [name for name in traced if name in _WORSE]

    def on_host(traced: dict[str, Any]) -> np.ndarray:
        given = known | {name: np.asarray(value, float) for name, value in traced.items()}
        given = dict(zip(given, np.broadcast_arrays(*given.values()), strict=True))
        given = _worst_sizes(given, traced)
        corners = []
        for signs in itertools.product(*(_WORSE[name] for name in is_rounded)):
            moves = zip(is_rounded, signs, strict=True)
            moved = {name: given[name] * (1 + sign * float(info.eps) / 2) for name, sign in moves}
            corners.append(_or_nan(log_tail, given | moved))
        worst = np.fmax.reduce(corners) * (1 - float(info.eps))  # k may have been rounded too
        if log:
            return _rounded_up(worst, dtype)
        return _rounded_up(np.maximum(np.exp(worst), info.tiny * (worst > -np.inf)), dtype)

    @jax.custom_jvp
    def tail(traced: dict[str, Array]) -> Array:
        result = jax.ShapeDtypeStruct(shape, dtype)
        return jax.pure_callback(on_host, result, traced, vmap_method="broadcast_all")

    @tail.defjvp
    def refuse(*_: Any) -> Any:
        raise ValueError(
            "an exact tail is computed on the host, and has no derivative; differentiate a closed "
            "form, such as norm_tail or correlated_tail, or put stop_gradient on the arguments"
        )

    return tail({name: jnp.broadcast_to(value, shape) for name, value in traced.items()})


def _is_array(value: object) -> bool:
    return type(value) in (list, tuple, range) or getattr(value, "ndim", 0) > 0


def _objects(value: Any) -> np.ndarray:
    """An array of Python's own numbers, or a single thing of any kind."""
    if _is_array(value):
        return np.asarray(value, object)
    single = np.empty((), object)
    single[()] = value
    return single


def entrywise(dtype: type) -> Callable[[Callable[P, Any]], Callable[P, Any]]:
    """Let a function of numbers broadcast over arrays, on the host. A tuple holds the arrays."""

    def decorate(function: Callable[P, Any]) -> Callable[P, Any]:
        @functools.wraps(function)
        def broadcast(*args: Any, **kwargs: Any) -> Any:
            values = [*args, *kwargs.values()]
            checks.known(function.__name__, *values)
            if not any(map(_is_array, values)):
                return function(*args, **kwargs)
            cases = np.broadcast(*map(_objects, values), 0)
            results = []
            for *case, _ in cases:  # not a comprehension, so that a warning finds its caller
                options = dict(zip(kwargs, case[len(args) :], strict=True))
                results.append(function(*case[: len(args)], **options))
            return _gathered(results, cases.shape, dtype)

        return broadcast

    return decorate


def _gathered(results: list[Any], shape: tuple[int, ...], dtype: type) -> Any:
    if results and isinstance(first := results[0], tuple):
        fields = [_gathered(list(f), shape, type(f[0])) for f in zip(*results, strict=True)]
        return getattr(first, "_make", tuple)(fields)
    try:
        return np.array(results, dtype).reshape(shape)
    except OverflowError:  # a k beyond 2⁶³
        return np.array(results, object).reshape(shape)
