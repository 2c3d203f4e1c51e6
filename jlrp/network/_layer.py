"""The frozen projection layer."""

import jax
from flax import nnx
from jax import Array

from jlrp._core.rows import SparseRows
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
