"""A primitive with two bodies: a compiled kernel where that can run, and JAX code elsewhere.

Only lowering knows the platform, the number of devices, and whether the program is for export. So
the choice is made there, by a primitive. Derivatives, and batches of maps, use the JAX code.

This module leans on JAX's internals. Only `status` imports it, so if a later JAX drops one of them,
the kernels are all that is lost.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

Body = Callable[[PyTree, Array], Array]  # of what is fixed, and of rows


class _Bodies(NamedTuple):
    kernel: Body
    reference: Body
    layout: Any  # of the first argument

    def flat(self, body: Body) -> Callable[..., Array]:
        return lambda x, *leaves: body(self.layout.unflatten(leaves), x)


_choice = Primitive("jlrp_kernel_or_fallback")


def bind(kernel: Body, reference: Body, fixed: PyTree, x: Array) -> Array:
    leaves, layout = jax.tree.flatten(fixed)
    return _choice.bind(x, *leaves, bodies=_Bodies(kernel, reference, layout))


def _shape(*arrays: jax.core.ShapedArray, bodies: _Bodies) -> jax.core.ShapedArray:
    shapes = (jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays)
    result = jax.eval_shape(bodies.flat(bodies.kernel), *shapes)
    return arrays[0].update(
        shape=result.shape,
        dtype=result.dtype,
        weak_type=False,
        sharding=_like(arrays[0], result.ndim),
    )


def _like(x: jax.core.ShapedArray, ndim: int) -> Any:
    return x.sharding.update(spec=jax.sharding.PartitionSpec(*[None] * ndim))


def _lower(context: mlir.LoweringRuleContext, *arrays: Any, bodies: _Bodies) -> Sequence[Any]:
    module = context.module_context
    here = tuple(module.platforms) == ("cpu",) and not module.lowering_parameters.for_export
    alone = getattr(module.axis_context, "num_devices", 0) == 1
    body = bodies.flat(bodies.kernel if here and alone else bodies.reference)
    return mlir.lower_fun(body, multiple_results=False)(context, *arrays)


def _jvp(
    arrays: Sequence[Array], tangents: Sequence[Array], bodies: _Bodies
) -> tuple[Array, Array]:
    moving = [at for at, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]

    def partly(*moved: Array) -> Array:
        given = dict(zip(moving, moved, strict=True))
        return bodies.flat(bodies.reference)(*(given.get(at, a) for at, a in enumerate(arrays)))

    slope = jax.jvp(partly, [arrays[at] for at in moving], [tangents[at] for at in moving])[1]
    return _choice.bind(*arrays, bodies=bodies), slope


def _transpose(
    y: Array, x: ad.UndefinedPrimal, *leaves: Array, bodies: _Bodies
) -> list[Array | None]:
    """For the bodies that are linear in x."""
    origin = jnp.zeros(x.aval.shape, x.aval.dtype)
    pull = jax.vjp(lambda x: bodies.flat(bodies.reference)(x, *leaves), origin)[1]
    return [*pull(ad.instantiate_zeros(y)), *[None] * len(leaves)]


def _batch(
    _: object, arrays: Sequence[Array], axes: Sequence[int | None], bodies: _Bodies
) -> tuple[Array, int | None]:
    if all(axis is None for axis in axes):
        return _choice.bind(*arrays, bodies=bodies), None
    if axes[0] is None or arrays[0].ndim != 3 or any(axis is not None for axis in axes[1:]):
        return jax.vmap(bodies.flat(bodies.reference), tuple(axes))(*arrays), 0
    x = jnp.moveaxis(arrays[0], axes[0], 0)  # a batch of rows is only more rows
    y = _choice.bind(x.reshape(-1, x.shape[2]), *arrays[1:], bodies=bodies)
    return y.reshape(*x.shape[:2], y.shape[1]), 0


_choice.def_impl(lambda *arrays, bodies: bodies.flat(bodies.reference)(*arrays))  # with jit off
_choice.def_abstract_eval(_shape)
mlir.register_lowering(_choice, _lower)
ad.primitive_jvps[_choice] = _jvp
ad.primitive_transposes[_choice] = _transpose
batching.fancy_primitive_batchers[_choice] = _batch
