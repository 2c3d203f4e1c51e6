"""Putting a projection in front of a network, and measuring what one such draw does."""

import math

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array, lax
from jax.typing import ArrayLike

from jlrp import hardware
from jlrp.base import Points, checks, on_dense_rows, on_device, rows_times, times
from jlrp.bounds import Rate, clopper_pearson
from jlrp.network._base import Network, as_rows, as_weights, check_unprojected, in_eval_mode
from jlrp.network._layer import Frozen, RandomProjection
from jlrp.network._models import RadialNet
from jlrp.projections import Projection, check_projection, project

_ROWS = 256  # in a block of an accelerator's least squares


class ProjectedNet(nnx.Module):
    """A network of k inputs behind a frozen projection. It takes the original d inputs.

    With an `origin`, the network is given S(x − origin).
    """

    def __init__(self, S: Projection, net: Network, *, origin: ArrayLike | None = None) -> None:
        self.layer, self.net = RandomProjection(S), net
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

    def _images(self, X: Points) -> Array:
        """In at least float32: rounding Sx to half precision would void every bound."""
        rows, origin = as_rows(X, self.S.d), self.origin
        rows = rows.astype(jnp.float32) if rows.dtype.itemsize < 4 else rows
        if origin is None:
            return self.layer(rows)
        return on_dense_rows(lambda x: self.layer(x - jnp.broadcast_to(origin, x.shape)), rows)

    def __call__(self, X: Points) -> Array:
        return self.net(self._images(X))


def _by_products(A: Array, targets: Array, noise: float) -> Array:
    """Newton and Schulz's P ← 2P − PAP. For A of norm 1, a step halves the least σ² that P inverts.

    A TPU takes minutes to compile an SVD or a QR, and less for small products than for large ones.
    """
    size = jnp.maximum(jnp.linalg.norm(A), 1e-18)
    A, targets = (
        jnp.pad(M, ((0, -len(M) % _ROWS), (0, 0))).reshape(-1, _ROWS, M.shape[1])
        for M in (A / size, targets / size)
    )

    def applied(P: Array, M: Array) -> Array:
        zero = jnp.zeros((A.shape[2], M.shape[2]), A.dtype)
        return hardware.scan(lambda total, pair: (total + times(*pair), None), zero, (P, M))[0]

    def step(_: Array, P: Array) -> Array:
        PA = applied(P, A)
        return lax.map(lambda block: 2 * block - times(PA, block), P)

    return applied(lax.fori_loop(0, round(-2 * math.log2(noise / 4)), step, A.mT), targets)


def _least_squares(A: Array, targets: Array) -> Array:
    """Directions of A that are only rounding are left out."""
    noise = 64 * float(jnp.finfo(A.dtype).eps)
    if hardware.current().is_host:
        return jnp.linalg.lstsq(A, targets, rcond=noise)[0]
    return _by_products(A, targets, noise)


def compress(net: Network, S: Projection, *, fit_to: Points | None = None) -> ProjectedNet:
    """A copy of `net` behind S, with each wᵢ replaced by Swᵢ: the paper's equation (2).

    With `fit_to=X`, the new weights instead reproduce wᵢ·x over the rows of X in least squares.
    That keeps far more accuracy, but no theorem covers weights that depend on S in this way.

    The new weights are in at least float32. Radial centres that are far from 0 are projected about
    their mean, which becomes the result's `origin`.
    """
    check_unprojected(net)
    check_projection(S)
    if S.d != net.d:
        raise ValueError(f"S must have d = {net.d}, like the network, got {S.d}")
    w, origin = net._first.astype(net._working(net._first.dtype)), net._origin()
    if fit_to is None:
        small = project(S, w if origin is None else w - origin[None, :])
    elif isinstance(net, RadialNet):
        raise ValueError("fit_to is not for a RadialNet; fine-tune a projected one with train")
    else:
        X = on_device(checks.points(fit_to, net.d, name="fit_to")).astype(w.dtype)
        small = _least_squares(project(S, X), rows_times(X, w.T)).T
    return ProjectedNet(S, net._with(small), origin=origin)


def point_failure_rate(
    net: Network, compressed: ProjectedNet, X: Points, eps: float, *, confidence: float = 0.95
) -> Rate:
    """The measured share of points at which some output of the two networks differs by over eps.

    The interval covers the rate on new points if the rows of X are an independent sample that
    played no part in choosing or fitting `compressed`.
    """
    rows = checks.points(X, net.d)
    eps = checks.number("eps", eps, 0)
    before, after = (np.asarray(in_eval_mode(model)(rows), float) for model in (net, compressed))
    gaps = np.abs(before - after)
    errors = gaps.reshape(rows.shape[0], -1).max(axis=1)
    return clopper_pearson(np.sum(~(errors <= eps)), len(errors), confidence=confidence)
