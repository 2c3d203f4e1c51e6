"""All that a traced program holds: its operations, and the constants that its text leaves out."""

import hashlib
import re
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jlrp._core import checks

# These parameters say where a program runs, or what it is called, and not what it computes.
_INCIDENTAL = re.compile("name|.*(sharding|mesh).*")
_ADDRESS = re.compile("0x[0-9a-f]+")


def _is_literal(variable: Any) -> bool:
    return hasattr(variable, "val")


def _is_program(value: Any) -> bool:
    return hasattr(value, "eqns")


def _inner(equation: Any) -> Iterator[Any]:
    for value in equation.params.values():
        yield from filter(_is_program, value if isinstance(value, tuple | list) else [value])


def _open(program: Any) -> Any:
    return getattr(program, "jaxpr", program)


def _own_constants(program: Any) -> Iterator[Any]:
    jaxpr = _open(program)
    yield from getattr(program, "consts", ())
    used = [*(variable for equation in jaxpr.eqns for variable in equation.invars), *jaxpr.outvars]
    for literal in filter(_is_literal, used):
        is_array = isinstance(literal.val, jax.Array)
        yield literal.val if is_array else np.asarray(literal.val, literal.aval.dtype)


def constants(program: Any) -> Iterator[Any]:
    """Every array and number in a program, however deep."""
    yield from _own_constants(program)
    for equation in _open(program).eqns:
        for inner in _inner(equation):
            yield from constants(inner)


def digest_of(values: Sequence[Any]) -> str:
    digest = hashlib.sha256()
    for value in values:
        if checks.is_traced(value):
            digest.update(f"traced {id(value)}".encode())
            continue
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)
        digest.update(f"{array.shape} {value.dtype}".encode() + array.tobytes())
    return digest.hexdigest()


def _operations(program: Any, is_inlined: bool) -> Iterator[object]:
    """A description that has the constants only of programs that `replay` does not enter."""
    jaxpr = _open(program)
    numbers: dict[Any, int] = {}

    def names(variables: Sequence[Any]) -> list[object]:
        places = (
            None if _is_literal(v) else numbers.setdefault(v, len(numbers)) for v in variables
        )
        kinds = (
            (getattr(v.aval, "shape", None), getattr(v.aval, "dtype", None)) for v in variables
        )
        return list(zip(places, kinds, strict=True))

    yield names([*jaxpr.constvars, *jaxpr.invars])
    yield None if is_inlined else digest_of(list(_own_constants(program)))
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        yield name, names(equation.invars), names(equation.outvars)
        for key, value in sorted(equation.params.items()):
            holds_programs = any(map(_is_program, value if isinstance(value, tuple) else [value]))
            if not holds_programs and not _INCIDENTAL.fullmatch(key):
                # Code goes by its address, which is its own while a `Recording` holds it.
                is_code = callable(value) or hasattr(value, "call_wrapped")
                yield key, hex(id(value)) if is_code or "..." in repr(value) else value
        for inner in _inner(equation):
            yield list(_operations(inner, is_inlined and name == "jit"))
    yield names(jaxpr.outvars)


def _inlined_constants(program: Any) -> Iterator[Any]:
    yield from _own_constants(program)
    for equation in _open(program).eqns:
        if equation.primitive.name == "jit":
            yield from _inlined_constants(equation.params["jaxpr"])


def _replay(program: Any, values: Iterator[Any], inputs: Sequence[Any]) -> list[Any]:
    jaxpr = _open(program)
    fixed = iter([next(values) for _ in _own_constants(program)])
    known = {variable: next(fixed) for variable in jaxpr.constvars}
    known |= zip(jaxpr.invars, inputs, strict=True)

    def read(variables: Sequence[Any]) -> list[Any]:
        return [next(fixed) if _is_literal(v) else known[v] for v in variables]

    for equation in jaxpr.eqns:
        given = read(equation.invars)
        primitive = equation.primitive
        if primitive.name == "jit":
            results = _replay(equation.params["jaxpr"], values, given)
        else:
            results = primitive.bind(*given, **primitive.get_bind_params(equation.params))
            results = results if primitive.multiple_results else [results]
        known |= zip(equation.outvars, results, strict=True)
    return read(jaxpr.outvars)


class Recording:
    """A program apart from its constants. Two are equal if they do the same with the same ones."""

    def __init__(self, program: Any) -> None:
        self._program = program
        self._text = repr(list(_operations(program, is_inlined=True)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recording) and self._text == other._text

    def __hash__(self) -> int:
        return hash(self._text)

    def looks_like(self, other: "Recording") -> bool:
        """Equal, but for the functions that each trace makes anew."""
        return _ADDRESS.sub("", self._text) == _ADDRESS.sub("", other._text)

    @property
    def has_own_derivative(self) -> bool:
        return "custom_jvp" in self._text or "custom_vjp" in self._text

    @property
    def is_complete(self) -> bool:
        """Whether no code of the user's runs when it is replayed, batched or differentiated."""
        calls_out = "callback" in self._text or "ffi_call" in self._text
        return not (calls_out or self.has_own_derivative)

    def copied_constants(self) -> list[Any]:
        """For `replay`. NumPy could change the program's own in place."""
        constants = _inlined_constants(self._program)
        return [value if isinstance(value, jax.Array) else np.array(value) for value in constants]

    def replay(self, constants: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
        return _replay(self._program, iter(constants), inputs)
