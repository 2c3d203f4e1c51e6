"""The optional compiled kernels for a CPU: loading them, and calling them from JAX."""

import ctypes
import functools
import logging
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jlrp._backend.devices import profile
from jlrp._backend.kernels.build import FOLDER, library_name

SWITCH = "JLRP_KERNELS"
Body = Callable[[PyTree, Array], Array]  # of what is fixed, and of rows


class Status(NamedTuple):
    usable: bool
    detail: str  # their instructions, or why they are not in use


def hadamard(x: Array, signs: Array, picks: Array, second: Array | None = None) -> Array:
    """(H·signs·x)[picks] for float32 rows. `second` signs make two rounds."""
    call = jax.ffi.ffi_call("jlrp_hadamard", jax.ShapeDtypeStruct((len(x), len(picks)), x.dtype))
    return call(x, signs, picks, jnp.zeros(0, jnp.float32) if second is None else second)


def sparse(
    x: Array,
    shape: tuple[int, int],
    columns: tuple[Array, Array, Array, Array],
    places: tuple[Array, Array] | None = None,
) -> Array:
    """The result, of this shape, of the map with these starts, rows, columns and values.

    With `places`, x is the values of sparse rows, and those are their starts and columns.
    """
    call = jax.ffi.ffi_call("jlrp_sparse", jax.ShapeDtypeStruct(shape, x.dtype))
    return call(x, *(places or [jnp.zeros(0, jnp.int32)] * 2), *columns)


def convolve(x: Array, k: int, left: tuple[Array, Array], right: tuple[Array, Array]) -> Array:
    """TensorSketch of the outer products in each float32 row, for a k that is a power of two.

    `left` and `right` are buckets and signs. The left ones have a row for each block of terms.
    """
    call = jax.ffi.ffi_call("jlrp_convolve", jax.ShapeDtypeStruct((len(x), k), x.dtype))
    return call(x, *left, *right)


def _probe(_: None, x: Array) -> Array:
    one = jnp.ones(2, jnp.float32)
    at = jnp.arange(3, dtype=jnp.int32)
    return jnp.hstack([hadamard(x, one, at[:2]), sparse(x, (1, 2), (at, 1 - at[:2], at[:2], one))])


def _answers() -> list[list[float]]:
    from jlrp._backend.kernels import _primitive

    def both(x: Array) -> Array:
        return _primitive.bind(_probe, lambda _, x: jnp.tile(0 * x, 2), None, x)

    return jax.jit(both)(np.array([[3, 1]], np.float32)).tolist()


def _why_absent() -> str | None:
    if os.environ.get(SWITCH, "").lower() in ("0", "off", "no", "false"):
        return f"{SWITCH} turns them off"
    if not (FOLDER / library_name()).exists():
        return "they were not built; install jlrp again with a C++ compiler at hand"
    return None


def _failed(error: Exception) -> Status:
    detail = f"they cannot run here ({error!s:.200})"
    logging.getLogger("jlrp").warning("jlrp goes on without its compiled kernels: %s", detail)
    return Status(False, detail)


@functools.cache
def status() -> Status:
    """Load the kernels of the maps and try them, once. If that fails, JAX does the work."""
    if why := _why_absent():
        return Status(False, why)
    if jax.default_backend() != "cpu":
        return Status(False, "they are for a CPU")
    try:
        library = ctypes.CDLL(str(FOLDER / library_name()))
        for name in ("jlrp_hadamard", "jlrp_sparse", "jlrp_convolve"):
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(getattr(library, name)), "cpu")
        # A thread of its own is free of the caller's trace, mesh and settings.
        with ThreadPoolExecutor(1) as pool:
            if pool.submit(_answers).result() != [[4, 2, 1, 3]]:
                return Status(False, "they gave a wrong answer")
        library.jlrp_instructions.restype = ctypes.c_char_p
        return Status(True, library.jlrp_instructions().decode())
    except Exception as error:  # a loader, or another version of JAX, may raise anything
        return _failed(error)


@functools.cache
def search_status() -> Status:
    """The search works on the host's memory, so JAX's default device does not matter to it."""
    if why := _why_absent():
        return Status(False, why)
    try:
        ask = ctypes.CDLL(str(FOLDER / library_name())).jlrp_search_instructions
    except OSError as error:
        return _failed(error)
    ask.restype = ctypes.c_char_p
    return Status(True, ask().decode()) if ask() else Status(False, "it needs AVX2 or NEON")


@functools.cache
def search() -> Any:
    """The function of search.cc, or None."""
    if not search_status().usable:
        return None
    function = ctypes.CDLL(str(FOLDER / library_name())).jlrp_search
    function.argtypes = [ctypes.c_void_p] * 5 + [ctypes.c_int64] * 2 + [ctypes.c_void_p] * 3
    function.restype = ctypes.c_bool
    return function


def described() -> str:
    """A line for the maps and one for the search, as the commands print them."""
    return "\n".join(
        f"{what}: compiled CPU kernels ({state.detail})"
        if state.usable
        else f"{what}: no kernels, since {state.detail}"
        for what, state in [("maps", status()), ("search", search_status())]
    )


def _is_plain(array: Array) -> bool:
    """Whether an array has a known size, and lies on one device outside any `shard_map`."""
    kind = jax.typeof(array)
    on_mesh = kind.sharding.mesh.size > 1 or kind.sharding.mesh.manual_axes
    return not on_mesh and not any(map(jax.export.is_symbolic_dim, kind.shape))


def are_in_use() -> bool:
    return profile().has_kernels and status().usable


def kernel_or_fallback(kernel: Body, reference: Body, fixed: PyTree, x: Array) -> Array:
    """reference(fixed, x), by the kernel if that can run. Rows of a matrix x are independent."""
    plain = all(map(_is_plain, jax.tree.leaves((x, fixed))))
    if not (plain and are_in_use()):
        return reference(fixed, x)
    from jlrp._backend.kernels import _primitive

    return _primitive.bind(kernel, reference, fixed, x)
