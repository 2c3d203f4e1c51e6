"""Putting a projection in front of one of jlrp's own networks."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jlrp._backend.linalg import least_squares
from jlrp._core.rows import Rows, SparseRows, map_dense, rows_matmul
from jlrp._core.types import Points
from jlrp.network._base import Network, as_rows, as_weights, check_unprojected
from jlrp.network._checkpoints import Frozen
from jlrp.network._layer import RandomProjection
from jlrp.network._models import RadialNet
from jlrp.projections._apply import project
from jlrp.projections._base import Projection


class ProjectedNet(nnx.Module):
    """A network of k inputs behind a frozen projection. It takes the original d inputs.

    `compress`, `shrink` and `train_behind` make these. Its attributes `S`, `net` and `origin` are
    the arguments.

    Args:
        S: A projection from d to k dimensions.
        net: A network with k inputs.
        origin: A point of shape (d,). If it is given, the network sees S(x − origin).

    Raises:
        ValueError: If the network does not have k inputs.
    """

    def __init__(self, S: Projection, net: Network, *, origin: ArrayLike | None = None) -> None:
        self.layer = RandomProjection(S)
        self.net = net
        if net.d != S.k:
            raise ValueError(f"the network must have k = {S.k} inputs, got {net.d}")
        if origin is not None:
            self.centre = Frozen(as_weights("origin", origin, (S.d,)))

    @property
    def S(self) -> Projection:
        return self.layer.S

    @property
    def origin(self) -> Array | None:
        return self.centre[...] if hasattr(self, "centre") else None

    @property
    def _has_user_code(self) -> bool:
        return self.net._has_user_code

    def _sketches(self, X: Points | SparseRows) -> Array:
        """In at least float32: rounding Sx to half precision would void every bound."""
        rows = as_rows(X, self.S.d)
        origin = self.origin
        rows = rows.astype(jnp.float32) if rows.dtype.itemsize < 4 else rows
        if origin is None:
            return self.layer(rows)
        return map_dense(lambda x: self.layer(x - jnp.broadcast_to(origin, x.shape)), rows)

    def __call__(self, X: Points | SparseRows) -> Array:
        return self.net(self._sketches(X))


def check_refittable(net: Network) -> None:
    check_unprojected(net)
    if isinstance(net, RadialNet):
        raise ValueError(
            "least squares and fit_to are not for a RadialNet; fine-tune a projected one with train"
        )


def outputs_of(net: Network) -> Callable[[np.ndarray], np.ndarray]:
    """The head of a network as one program, which serves its refits at every k."""
    head = jax.jit(lambda net, products: nnx.clone(net)._outputs(products))
    return lambda products: np.asarray(head(net, products.astype(np.float32)))


def refitted_weights(S: Projection, w: Array, X: Rows) -> Array:
    """The weights behind S that come closest to the products of the rows with w."""
    rows = X.astype(w.dtype)
    return least_squares(project(S, rows), rows_matmul(rows, w.T)).T


def refit(net: Network, S: Projection, X: Rows) -> ProjectedNet:
    """`compress` with least squares, on rows that have been checked."""
    check_refittable(net)
    w = net._first.astype(net._working(net._first.dtype))
    return ProjectedNet(S, net._with(refitted_weights(S, w, X)))


def projected(net: Network, S: Projection) -> ProjectedNet:
    """`compress` with no fit."""
    w = net._first.astype(net._working(net._first.dtype))
    origin = net._origin()
    small = project(S, w if origin is None else w - origin[None, :])
    return ProjectedNet(S, net._with(small), origin=origin)


def narrowed_net(small: ProjectedNet, dtype: DTypeLike) -> ProjectedNet:
    """The same with its first weights in this dtype."""
    net = small.net._with(small.net._first.astype(dtype))
    return ProjectedNet(small.S, net, origin=small.origin)
