"""The layers that hold a frozen projection."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jlrp._core.conversion import as_array, to_rows
from jlrp._core.rows import SparseRows, dtypes
from jlrp._core.types import Points
from jlrp.network._checkpoints import Frozen, Unboxed, with_named_arrays
from jlrp.projections._apply import project
from jlrp.projections._base import Projection, check_projection


class RandomProjection(nnx.Module):
    """A frozen layer x ↦ Sx for any NNX model. In Linen, use `nnx.bridge.to_linen` of this class.

    Args:
        S: A projection from d to k dimensions.
        rngs: It is ignored. The Linen bridge passes it to every module.

    Raises:
        ValueError: If S is not a projection.

    Examples:
        >>> import jax, jlrp
        >>> layer = RandomProjection(jlrp.draw(jax.random.key(0), "srht", d=100, k=16))
        >>> layer(jax.numpy.ones((5, 100))).shape
        (5, 16)
    """

    def __init__(self, S: Projection, *, rngs: nnx.Rngs | None = None) -> None:
        del rngs  # the Linen bridge passes it to every module
        check_projection(S)
        S = with_named_arrays(S)
        self.projection = Frozen(S, layout=jax.tree.structure(S), linen_meta_type=Unboxed)

    @property
    def S(self) -> Projection:
        return with_named_arrays(self.projection.get_value())

    def __call__(self, x: Points | SparseRows) -> Array:
        return project(self.S, x)


class ProjectedLinear(nnx.Module):
    """A trainable linear layer of k inputs behind a frozen map. It stands in for one of d inputs.

    `shrink` and `compress` put one in your model. Its attributes `S` and `linear` are the
    arguments. It computes in at least float32, and then rounds as the old layer did.

    Args:
        S: A projection from d to k dimensions.
        linear: An `nnx.Linear` with k inputs.
        dtype: The dtype of the result. By default it follows the input and `param_dtype`, as in
            `nnx.Linear`.
        param_dtype: The dtype of the old layer's weights. Defaults to float32.

    Raises:
        ValueError: If the layer does not have k inputs.

    Examples:
        >>> import jax, jlrp
        >>> S = jlrp.draw(jax.random.key(0), "srht2", d=100, k=16)
        >>> layer = ProjectedLinear(S, nnx.Linear(16, 3, rngs=nnx.Rngs(0)))
        >>> layer(jax.numpy.ones((5, 7, 100))).shape
        (5, 7, 3)
    """

    def __init__(
        self,
        S: Projection,
        linear: nnx.Linear,
        *,
        dtype: DTypeLike | None = None,
        param_dtype: DTypeLike = jnp.float32,
    ) -> None:
        self.map = RandomProjection(S)
        if not isinstance(linear, nnx.Linear) or linear.kernel.shape[0] != S.k:
            raise ValueError(f"linear must be an nnx.Linear with k = {S.k} inputs")
        self.linear = linear
        self.in_features = S.d
        self.out_features = linear.kernel.shape[1]
        self.dtype = dtype
        self.param_dtype = jnp.dtype(param_dtype)

    @property
    def S(self) -> Projection:
        return self.map.S

    @property
    def use_bias(self) -> bool:
        return self.linear.use_bias

    def __call__(
        self, x: ArrayLike | None = None, out_sharding: object = None, *, inputs: Any = None
    ) -> Array:
        """The input may also be named `inputs`, as that of an `nnx.Linear` is."""
        given = as_array(inputs if x is None else x, "x")
        natural = jnp.result_type(jax.dtypes.canonicalize_dtype(given.dtype), self.param_dtype)
        result = natural if self.dtype is None else self.dtype
        rows = to_rows(given, "x", is_linear=True)
        sketches = self.map(rows.astype(dtypes("the kernel", self.linear.kernel.dtype)[1]))
        with jax.default_matmul_precision("highest"):
            return self.linear(sketches, out_sharding).astype(result)
