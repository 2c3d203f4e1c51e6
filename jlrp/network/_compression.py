"""Putting a projection in front of a network, and measuring what one such draw does."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import nnx

from jlrp import _checks
from jlrp.bounds import Rate, clopper_pearson
from jlrp.network._models import OneLayerNet, ProjectedNet, SigmoidNet, check_unprojected
from jlrp.projections import Projection, project


def compress(net: OneLayerNet, S: Projection, *, fit_to: Any = None) -> ProjectedNet:
    """A copy of `net` behind S, with each wᵢ replaced by Swᵢ: the paper's equation (2).

    With `fit_to=X`, the new weights instead reproduce wᵢ·x over the rows of X in least squares.
    That keeps far more accuracy, but no theorem covers weights that depend on S in this way.

    The new weights are in at least float32. Radial centres that are far from 0 are projected about
    their mean, which becomes the result's `origin`.
    """
    check_unprojected(net)
    if S.d != net.d:
        raise ValueError(f"S must have d = {net.d}, like the network, got {S.d}")
    working, origin = jnp.promote_types(net.w.dtype, jnp.float32), net._origin()
    w = net.w[...].astype(working)
    if fit_to is None:
        small = project(S, w if origin is None else w - origin[None, :])
    elif isinstance(net, SigmoidNet):
        X = jnp.asarray(_checks.points(fit_to, net.d, name="fit_to"), working)
        targets = jnp.matmul(X, w.T, precision="highest")
        rcond = 64 * float(jnp.finfo(working).eps)
        small = jnp.linalg.lstsq(project(S, X), targets, rcond=rcond)[0].T
    else:
        raise ValueError("fit_to is for a SigmoidNet; fine-tune a projected RadialNet with train")
    inner = nnx.clone(net)
    inner.w = nnx.Param(small)
    return ProjectedNet(S, inner, origin=origin)


def point_failure_rate(
    net: OneLayerNet, compressed: ProjectedNet, X: Any, eps: float, *, confidence: float = 0.95
) -> Rate:
    """The measured share of points at which some output of the two networks differs by over eps.

    The interval covers the rate on new points if the rows of X are an independent sample that
    played no part in choosing or fitting `compressed`.
    """
    X = _checks.points(X, net.d)
    eps = _checks.number("eps", eps, 0)
    errors = (
        np.abs(np.asarray(net(X), float) - np.asarray(compressed(X), float))
        .reshape(len(X), -1)
        .max(axis=1)
    )
    return clopper_pearson(np.sum(~(errors <= eps)), len(X), confidence=confidence)
