"""A user's linear function, as it was when a map was made of it.

JAX traces a function again for each new shape, and would then read whatever has changed since. So
the function is recorded once, for a block of a few rows, and that record is what runs.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jlrp._core import checks
from jlrp._core.jaxprs import Recording, digest_of
from jlrp._core.pytrees import Static

Function = Callable[[PyTree, Array], Array]
BLOCK = 5  # rows


def _types(tree: PyTree) -> PyTree:
    def abstract(leaf: Any) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)

    return jax.tree.map(abstract, tree)


@dataclasses.dataclass(frozen=True)
class Replay:
    """A recording as a function of any number of rows. Its constants come before the params."""

    recording: Recording

    def __call__(self, params: tuple[list[Array], PyTree], rows: Array) -> Array:
        constants, arguments = params

        def block(rows: Array) -> Array:
            return self.recording.replay(constants, [*jax.tree.leaves(arguments), rows])[0]

        n, d = rows.shape
        blocks = jnp.pad(rows.astype(jnp.float32), ((0, -n % BLOCK), (0, 0))).reshape(-1, BLOCK, d)
        sketches = jax.vmap(block)(blocks)
        return sketches.reshape(-1, sketches.shape[-1])[:n]


class Recorded:
    """f(params, rows). JAX's caches go by the function and by all that it computed."""

    def __init__(self, f: Function, params: PyTree, d: int) -> None:
        self._f = f
        self._inputs = _types(params), jax.ShapeDtypeStruct((BLOCK, d), jnp.float32)
        self._is_wide = bool(jax.config.read("jax_enable_x64"))
        self.recording, self.result = self._record()
        self.constants = self.recording.copied_constants()

    def _record(self) -> tuple[Recording, Any]:
        trace = jax.make_jaxpr(lambda *given: self._f(*given), return_shape=True)
        with jax.default_matmul_precision("highest"), jax.enable_x64(self._is_wide):
            program, result = trace(*self._inputs)
        return Recording(program), result

    @functools.cached_property
    def _identity(self) -> tuple[Static, Recording, str]:
        return Static(self._f), self.recording, digest_of(self.constants)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recorded) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __reduce__(self) -> tuple[Any, ...]:
        self._check_unchanged()
        params, rows = self._inputs
        blank = jax.tree.map(lambda kind: np.zeros(kind.shape, kind.dtype), params)
        return Recorded, (self._f, blank, rows.shape[1])

    def _check_unchanged(self) -> None:
        now = self._record()[0]
        is_same = digest_of(now.copied_constants()) == self._identity[2]
        if not (now.looks_like(self.recording) and (is_same or checks.is_traced(self.constants))):
            raise ValueError(
                "f reads something that has changed since from_function made this map; make the "
                "map again, or pass what changes as params"
            )

    def fits(self, params: PyTree, rows: Array) -> bool:
        """Whether the record can stand for f on these arguments."""

        def kinds(tree: PyTree) -> list[object]:
            return [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(_types(tree))]

        arrays = jax.tree.leaves((params, rows, self.constants))
        return (
            rows.dtype == jnp.float32
            and self._is_wide == jax.config.read("jax_enable_x64")
            and not jax.export.is_symbolic_dim(rows.shape[0])
            and all(jax.typeof(array).sharding.mesh.empty for array in arrays)
            and kinds(params) == kinds(self._inputs[0])
            and self.recording.is_complete
        )

    def __call__(self, params: PyTree, rows: Array) -> Array:
        is_exact = jax.config.values["jax_default_matmul_precision"] in (None, "highest")
        if is_exact and self.fits(params, rows):
            return Replay(self.recording)((self.constants, params), rows)
        self._check_unchanged()
        return self._f(params, rows)
