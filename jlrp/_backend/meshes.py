"""Working on a user's mesh, and stepping off it."""

import contextlib
import functools
import math
import sys
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jlrp._backend.devices import local_devices

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def is_tracing() -> bool:
    """Under jit, even a constant is traced."""
    return isinstance(jax.device_put(np.uint32(0)), jax.core.Tracer)


def device_count(x: Array) -> int:
    """Over how many devices x may lie. Inside `shard_map`, it is one device's own part."""
    mesh = jax.typeof(x).sharding.mesh
    return math.prod(size for name, size in mesh.shape.items() if name not in mesh.manual_axes)


def is_taken_by_vmap(mesh: Any, names: tuple[str, ...]) -> bool:
    """Whether `vmap` runs over one of these axes. JAX tells that only by an error."""
    try:
        nothing = jax.shard_map(tuple, mesh=mesh, in_specs=(), out_specs=(), axis_names=set(names))
        jax.eval_shape(nothing)
    except ValueError:
        return True
    return False


def with_auto_axes(f: Callable[..., PyTree], like: Array, specs: PyTree) -> Callable[..., PyTree]:
    """f, with XLA placing all but its results, if `like` is on an Explicit mesh.

    There, every scatter and reshape would otherwise need a sharding of its own.
    """
    sharding = jax.typeof(like).sharding
    if not sharding.mesh.explicit_axes:
        return f
    out = jax.tree.map(lambda spec: sharding.update(spec=spec), specs)
    return jax.sharding.auto_axes(f, axes=sharding.mesh.explicit_axes, out_sharding=out)


def off_explicit_mesh(x: Any) -> Any:
    """A known array on such a mesh, gathered on the host, for work that goes through its rows."""
    is_known = isinstance(x, Array) and not isinstance(x, jax.core.Tracer)
    return jax.device_get(x) if is_known and jax.typeof(x).sharding.mesh.explicit_axes else x


def varying_like(x: Array, tree: PyTree) -> Array:
    """x, typed as varying between the devices of a `shard_map` wherever a leaf of the tree does."""
    if jax.sharding.get_abstract_mesh().manual_axes:
        for leaf in jax.tree.leaves(tree):
            x = jnp.where(True, x, jnp.any(leaf != 0).astype(x.dtype))
    return x


def scan(step: Callable[..., PyTree], start: PyTree, xs: PyTree) -> PyTree:
    """`lax.scan`, for a start that may not yet vary between the devices of a `shard_map`."""
    if jax.sharding.get_abstract_mesh().manual_axes:
        # A step is traced only for its types. XLA drops it, since it is never selected.
        after, _ = step(start, jax.tree.map(lambda x: jnp.zeros_like(x, shape=x.shape[1:]), xs))
        after = jax.lax.stop_gradient(after)
        start = jax.tree.map(lambda initial, other: jnp.where(True, initial, other), start, after)
    return jax.lax.scan(step, start, xs)


def replicated(tree: PyTree, mesh: Mesh) -> PyTree:
    return jax.device_put(tree, NamedSharding(mesh, PartitionSpec()))


def _is_placed(leaf: object) -> bool:
    known = isinstance(leaf, Array) and not isinstance(leaf, jax.core.Tracer)
    return known and not jax.typeof(leaf).sharding.mesh.empty


def _gathered(x: Array) -> Array:
    """On one device, and with no mesh left in its type."""
    if jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key):
        return jax.random.wrap_key_data(
            _gathered(jax.random.key_data(x)), impl=jax.random.key_impl(x)
        )
    one = jax.sharding.make_single_device_sharding(local_devices()[0])
    return jax.make_array_from_single_device_arrays(x.shape, one, [jax.device_put(x, one)])


def _local(argument: PyTree) -> PyTree:
    if not any(map(_is_placed, jax.tree.leaves(argument))):
        return argument
    nnx = sys.modules.get("flax.nnx")
    if nnx and isinstance(argument, nnx.Module):  # as a pytree, it would lose its shared layers
        graph, state = nnx.split(argument)
        return nnx.merge(graph, _local(state))
    return jax.tree.map(lambda x: _gathered(x) if _is_placed(x) else x, argument)


def off_mesh(f: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function that shares out its own work. It ignores the caller's mesh and shardings."""

    @functools.wraps(f)
    def unmeshed(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if is_tracing():
            return f(*args, **kwargs)
        with (
            contextlib.nullcontext()
            if jax.sharding.get_abstract_mesh().empty
            else jax.set_mesh(None)
        ):
            return f(*map(_local, args), **{name: _local(value) for name, value in kwargs.items()})  # type: ignore[arg-type]

    return unmeshed


def at_once() -> contextlib.AbstractContextManager[None]:
    """A context that computes now, even under jit. Outside jit, JAX's own would only be slower."""
    return jax.ensure_compile_time_eval() if is_tracing() else contextlib.nullcontext()
