"""Naming each value of a JAX function by how it is computed.

Two values with one name come from the same operations on the same inputs and weights. So names
tell what a result depends on, and whether two functions are the same, with no numerical test.
"""

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax.extend.core import Literal

_CALLS = {"jit": "jaxpr", "pjit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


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
    known = dict(zip(program.jaxpr.invars, inputs, strict=True))
    known |= zip(program.jaxpr.constvars, map(_constant, program.consts), strict=True)

    def read(variable: Any) -> Value:
        if not isinstance(variable, Literal):
            return known[variable]
        number = np.asarray(variable.val, cast(Any, variable.aval).dtype)
        if number.shape == () and number.dtype.kind == "f":
            trace.numbers.append(float(variable.val))
        return _constant(number)

    for equation in program.jaxpr.eqns:
        given = [read(variable) for variable in equation.invars]
        if equation.primitive.name in _CALLS:
            found = _follow(equation.params[_CALLS[equation.primitive.name]], given, trace)
        elif _keeps_numbers(equation):
            found = given[:1]
        else:
            types = [(variable.aval.shape, variable.aval.dtype) for variable in equation.invars]
            names = [value.name for value in given]
            name = _digest(equation.primitive.name, equation.params, names, types)
            sources = frozenset[str]().union(*(value.sources for value in given))
            found = [Value(f"{name}.{at}", sources) for at in range(len(equation.outvars))]
            trace.values.extend(found)
        known |= zip(equation.outvars, found, strict=True)
    return [read(variable) for variable in program.jaxpr.outvars]


def traced(function: Callable[..., Any], *inputs: tuple[Value, jax.ShapeDtypeStruct]) -> Trace:
    """The values of a function, whose inputs have these names and shapes."""
    with jax.default_matmul_precision("highest"):
        program = jax.make_jaxpr(lambda *given: function(*given))(*(shape for _, shape in inputs))
    shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in program.out_avals]
    trace = Trace([], shapes, [], [])
    return trace._replace(results=_follow(program, [value for value, _ in inputs], trace))
