"""What every projection is: an immutable pytree that can be applied and read column by column."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float, Int

from jlrp import hardware
from jlrp.base import pytree, static
from jlrp.projections._blocks import sum_over_columns

Options = tuple[tuple[str, Any], ...]


class Cost(NamedTuple):
    dense: float  # multiplications, or additions if they are more, for a dense row
    nonzero: float  # the same for each non-zero of a sparse row
    memory: float  # numbers of 4 bytes, when the map is stored


@pytree
class Projection:
    """A linear map from d to k dimensions, as `jlrp.draw` returns it.

    Its entries are float32 numbers with the scale included, whatever it is applied to.
    """

    family: str = static()
    d: int = static()
    k: int = static()
    options: Options = static()

    _kernel_dtypes: ClassVar[tuple[str, ...]] = ()

    def __repr__(self) -> str:
        options = "".join(f", {name}={value!r}" for name, value in self.options)
        return f"Projection({self.family!r}, d={self.d}, k={self.k}{options})"

    @property
    def _header(self) -> tuple[str, int, int, Options]:
        return self.family, self.d, self.k, self.options

    @property
    def _column_cost(self) -> int:
        """Numbers handled to read one column, which sets the size of blocks."""
        return self.k

    @property
    def _row_cost(self) -> int:
        """Numbers handled for one row of input, or 0 if rows are best taken all at once."""
        return 0

    @property
    def _takes_parts(self) -> bool:
        """Whether a part of a vector costs only its share of the whole."""
        return True

    def _columns(self, j: Int[Array, " m"], dtype: DTypeLike) -> Float[Array, "m k"]:
        """Columns j of the matrix. A subclass must give this; the rest is for speed."""
        raise NotImplementedError

    def _apply(
        self, x: Float[Array, "n m"], start: int | Array, precision: str
    ) -> Float[Array, "n k"]:
        """The image of rows that are x from coordinate `start` on, and zero elsewhere.

        `start` may be traced.
        """

        def part(place: tuple[Projection, Array], block: Array, at: Array) -> Array:
            S, first = place
            columns = S._columns(first + at + jnp.arange(block.shape[1]), x.dtype)
            return jnp.matmul(block, columns, precision=precision)

        width = max(128, min(4 * hardware.current().chunk, 2**26) // self._column_cost)
        return sum_over_columns(part, (self, start), x, width)

    def _compiled(self, x: Float[Array, "n d"]) -> Float[Array, "n k"]:
        """The image of whole rows by a kernel, if `_kernel_dtypes` has their dtype."""
        raise NotImplementedError

    def _add_entries(self, y: Float[Array, "n k"], i: Array, j: Array, x: Array) -> Array:
        """y plus the image of the sparse rows that hold x at positions (i, j)."""
        return y.at[i].add(x[:, None] * self._columns(j, y.dtype), wrap_negative_indices=False)


def check_projection(S: object) -> None:
    if not isinstance(S, Projection):
        raise ValueError(f"S must come from jlrp.draw or jlrp.load, got {type(S).__name__}")
