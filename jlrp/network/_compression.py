"""Putting a projection in front of a network, and measuring what one such draw does."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array
from jax.typing import ArrayLike

from jlrp._backend.linalg import least_squares
from jlrp._core import checks
from jlrp._core.rows import Rows, SparseRows, map_dense, rows_matmul
from jlrp._core.types import Points
from jlrp.bounds._intervals import Rate, clopper_pearson
from jlrp.network._base import Network, as_rows, as_weights, check_unprojected, in_eval_mode
from jlrp.network._checkpoints import Frozen
from jlrp.network._decisions import Rule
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

    def _images(self, X: Points | SparseRows) -> Array:
        """In at least float32: rounding Sx to half precision would void every bound."""
        rows = as_rows(X, self.S.d)
        origin = self.origin
        rows = rows.astype(jnp.float32) if rows.dtype.itemsize < 4 else rows
        if origin is None:
            return self.layer(rows)
        return map_dense(lambda x: self.layer(x - jnp.broadcast_to(origin, x.shape)), rows)

    def __call__(self, X: Points | SparseRows) -> Array:
        return self.net(self._images(X))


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


def point_failure_rate(
    net: Network, compressed: ProjectedNet, X: Points, eps: float, *, confidence: float = 0.95
) -> Rate:
    """The measured share of points at which some output of the two networks differs by over eps.

    The interval covers the rate on new points if the rows of X are an independent sample that
    played no part in choosing or fitting `compressed`.

    Args:
        net: A `SigmoidNet`, `DeepNet` or `RadialNet` with d inputs.
        compressed: The `ProjectedNet` to compare it with.
        X: The points, as the rows of an (n, d) matrix, dense or sparse.
        eps: The change allowed in an output.
        confidence: The probability that the interval covers the true rate. Defaults to 0.95.

    Returns:
        A `Rate`, with the measured share and its interval.

    Raises:
        ValueError: If X does not fit the network, or a number is out of range.

    Examples:
        >>> import jax, jlrp
        >>> from flax import nnx
        >>> net = jlrp.network.SigmoidNet(20, 8, rngs=nnx.Rngs(0))
        >>> X = jax.random.normal(jax.random.key(1), (50, 20))
        >>> small = jlrp.network.compress(net, jlrp.draw(jax.random.key(0), "srht", d=20, k=32))
        >>> int(jlrp.network.point_failure_rate(net, small, X, 0.01).failures)
        0
    """
    rows = checks.points(X, net.d)
    eps = checks.number("eps", eps, 0)
    if isinstance(net, Network):
        net._check_stands_for_model(rows)
    before, after = (np.asarray(in_eval_mode(model)(rows), float) for model in (net, compressed))
    moved = Rule(eps).changed(before, after)
    return clopper_pearson(np.sum(moved), len(moved), confidence=confidence)
