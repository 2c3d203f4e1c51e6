"""Telling whether a Flax layer computes what its weights say, by looking at what it computes."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array

from jlrp._core import checks
from jlrp.network._base import Affine, affine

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


def linear(kernel: Array, bias: Array | None) -> nnx.Linear:
    """The layer with these weights."""
    layer = nnx.eval_shape(
        lambda: nnx.Linear(*kernel.shape, use_bias=bias is not None, rngs=nnx.Rngs(0))
    )
    layer.kernel = nnx.Param(kernel)
    if bias is not None:
        layer.bias = nnx.Param(bias)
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
        found = np.asarray(nnx.clone(layer)(jnp.asarray(x)), float)
        kernel, bias = as_affine(layer)
    assert kernel is not None
    expected = x @ kernel + bias
    size = np.linalg.norm(kernel, axis=0) + np.abs(bias)
    return found.shape == expected.shape and not np.any(np.abs(found - expected) > 1e-3 * size)


def flaw_of(layer: nnx.Linear | nnx.BatchNorm) -> str | None:
    """How a layer differs from its affine map in full precision, if it does."""
    width = layer.kernel.shape[0] if isinstance(layer, nnx.Linear) else layer.num_features
    if flaw := _flaw_in_program(layer, width):
        return flaw
    if checks.is_traced(layer) or _agrees_with_weights(layer, width):
        return None
    return "does not compute what its weights say"
