"""Telling what a user's layers compute, by tracing them.

A layer is known if it computes what its weights say. Longer code is followed by naming each value
after how it is computed. Two values with one name come from the same operations on the same inputs
and weights, so names tell what a result depends on, and whether two functions are the same.
"""

import hashlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array
from jax.extend.core import Literal
from jax.typing import DTypeLike

from jlrp._core import checks
from jlrp.network._base import Affine, affine
from jlrp.network._surgery import with_value

_MOVES = {
    "jit",
    "pjit",
    "reshape",
    "transpose",
    "broadcast_in_dim",
    "convert_element_type",
    "pvary",
}
_ARITHMETIC = {nnx.Linear: {"dot_general", "add"}, nnx.BatchNorm: {"add", "sub", "mul", "rsqrt"}}
_FULL_PRECISION = (jax.lax.Precision.HIGHEST,) * 2
_CALLS = {"custom_jvp_call": "call_jaxpr"} | dict.fromkeys(("jit", "pjit", "remat2"), "jaxpr")


# One layer


def linear(kernel: Array, bias: Array | None) -> nnx.Linear:
    """The layer with these weights."""
    layer = nnx.eval_shape(
        lambda: nnx.Linear(*kernel.shape, use_bias=bias is not None, rngs=nnx.Rngs(0))
    )
    layer.kernel = nnx.Param(kernel)
    if bias is not None:
        layer.bias = nnx.Param(bias)
    return layer


def linear_like(old: nnx.Linear, kernel: Array, bias_dtype: DTypeLike | None = None) -> nnx.Linear:
    """A plain layer with this kernel and the old one's bias, in variables like the old one's."""
    bias = None if old.bias is None else old.bias[...].astype(bias_dtype or old.bias.dtype)
    layer = linear(kernel, bias)
    layer.kernel = with_value(old.kernel, kernel)
    if old.bias is not None and bias is not None:
        layer.bias = with_value(old.bias, bias)
    return layer


def as_affine(layer: nnx.Linear | nnx.BatchNorm) -> Affine:
    """What the weights say, in float64. A batch norm says it with its running statistics."""
    if isinstance(layer, nnx.Linear):
        return affine(layer.kernel, layer.bias)
    gain = 1 / np.sqrt(np.asarray(layer.var[...], float) + layer.epsilon)
    if layer.scale is not None:
        gain *= np.asarray(layer.scale[...], float)
    shift = affine(None, layer.bias).bias - gain * np.asarray(layer.mean[...], float)
    return Affine(np.diag(gain), shift)


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        if "jaxpr" in equation.params:
            yield from _equations(equation.params["jaxpr"])


def _flaw_in_program(layer: nnx.Linear | nnx.BatchNorm, width: int) -> str | None:
    with jax.default_matmul_precision("highest"):
        program = jax.make_jaxpr(lambda x: nnx.clone(layer)(x))(np.zeros((2, width), np.float32))
    for equation in _equations(program):
        name = equation.primitive.name
        if name not in _MOVES | _ARITHMETIC[type(layer)]:
            return f"also computes {name}"
        if name == "dot_general" and equation.params["precision"] != _FULL_PRECISION:
            return "multiplies in reduced precision"
        dtype = equation.outvars[0].aval.dtype
        if name not in _MOVES - {"convert_element_type"} and dtype not in (np.float32, np.float64):
            return f"computes in {dtype}"
    return None


def _agrees_with_weights(layer: nnx.Linear | nnx.BatchNorm, width: int) -> bool:
    x = np.random.default_rng(0).standard_normal((2, width), np.float32)
    with jax.ensure_compile_time_eval(), jax.default_matmul_precision("highest"):
        outputs = np.asarray(nnx.clone(layer)(jnp.asarray(x)), float)
        kernel, bias = as_affine(layer)
    assert kernel is not None
    expected = x @ kernel + bias
    size = np.linalg.norm(kernel, axis=0) + np.abs(bias) + 1e-30  # the bounds refuse an underflow
    return outputs.shape == expected.shape and not np.any(np.abs(outputs - expected) > 1e-3 * size)


def flaw_of(layer: nnx.Linear | nnx.BatchNorm) -> str | None:
    """How a layer differs from its affine map in full precision, if it does."""
    width = layer.kernel.shape[0] if isinstance(layer, nnx.Linear) else layer.num_features
    if flaw := _flaw_in_program(layer, width):
        return flaw
    if checks.is_traced(layer) or _agrees_with_weights(layer, width):
        return None
    return "does not compute what its weights say"


# The values of a whole function


class Value(NamedTuple):
    name: str
    sources: frozenset[str]  # the inputs on which it depends

    @classmethod
    def source(cls, name: str) -> "Value":
        return cls(name, frozenset([name]))


class Trace(NamedTuple):
    results: list[Value]
    shapes: list[jax.ShapeDtypeStruct]
    values: list[Value]  # all that were computed, in order
    numbers: list[float]  # the floats that were written into the code


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _constant(array: Any) -> Value:
    if jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    content = hashlib.sha256(np.asarray(array, float).tobytes()).hexdigest()
    return Value(content, frozenset())


def _keeps_numbers(equation: Any) -> bool:
    if equation.primitive.name == "convert_element_type":
        return bool(equation.invars[0].aval.dtype == equation.outvars[0].aval.dtype)
    return equation.primitive.name == "reshape" and equation.params["dimensions"] is None


def _follow(program: Any, inputs: list[Value], trace: Trace) -> list[Value]:
    jaxpr = getattr(program, "jaxpr", program)  # that of a `remat` is open, and has no constants
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    known |= zip(jaxpr.constvars, map(_constant, getattr(program, "consts", ())), strict=True)

    def read(variable: Any) -> Value:
        if not isinstance(variable, Literal):
            return known[variable]
        number = np.asarray(variable.val, cast(Any, variable.aval).dtype)
        if number.shape == () and number.dtype.kind == "f":
            trace.numbers.append(float(variable.val))
        return _constant(number)

    for equation in jaxpr.eqns:
        given = [read(variable) for variable in equation.invars]
        if equation.primitive.name in _CALLS:
            results = _follow(equation.params[_CALLS[equation.primitive.name]], given, trace)
        elif _keeps_numbers(equation):
            results = given[:1]
        else:
            types = [(variable.aval.shape, variable.aval.dtype) for variable in equation.invars]
            names = [value.name for value in given]
            name = _digest(equation.primitive.name, equation.params, names, types)
            sources = frozenset[str]().union(*(value.sources for value in given))
            results = [Value(f"{name}.{at}", sources) for at in range(len(equation.outvars))]
            trace.values.extend(results)
        known |= zip(equation.outvars, results, strict=True)
    return [read(variable) for variable in jaxpr.outvars]


def traced(function: Callable[..., Any], *inputs: tuple[Value, jax.ShapeDtypeStruct]) -> Trace:
    """The values of a function, whose inputs have these names and shapes."""
    with jax.default_matmul_precision("highest"):
        program = jax.make_jaxpr(lambda *given: function(*given))(*(shape for _, shape in inputs))
    shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in program.out_avals]
    trace = Trace([], shapes, [], [])
    return trace._replace(results=_follow(program, [value for value, _ in inputs], trace))
