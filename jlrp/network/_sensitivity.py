"""How strongly each output at each point responds to errors in its inner products, in float64."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jlrp import _checks
from jlrp.bounds._rounding import ROUNDING
from jlrp.network._models import OneLayerNet, RadialNet, SigmoidNet, check_unprojected
from jlrp.projections._rows import dtypes

_PRODUCT = ROUNDING / 2  # of an inner product or a distance, which are not squared


class Sigmoidal(NamedTuple):
    """Arrays have one entry for each point and output. G is the gradient of that output in x."""

    A: np.ndarray  # C_L‖x‖Σ|vᵢ|‖wᵢ‖
    L: np.ndarray  # ‖G‖‖x‖
    B: np.ndarray | None  # ½C₂‖x‖²Σ|vᵢ|‖wᵢ‖², if the activation has a C₂
    r: np.ndarray  # the cosine of G and x
    rho: np.ndarray  # the largest |cosine| of a wᵢ and x
    reach: np.ndarray  # no error can exceed this
    R: float  # the paper's C_L·max|vᵢ|‖wᵢ‖·max‖x‖
    hidden: int
    rounding: float  # what floating point may add to an error


class Radial(NamedTuple):
    a: np.ndarray  # (n, hidden): γᵢ‖x − wᵢ‖²
    v: np.ndarray  # (hidden, outputs): |v|
    blur: np.ndarray  # (n, hidden): what floating point may add to √a
    rounding: float  # and to an error, after that


def _cosine(product: np.ndarray, norms: np.ndarray) -> np.ndarray:
    return np.divide(product, norms, out=np.zeros_like(product), where=norms > 0).clip(-1, 1)


def _last_layer(net: OneLayerNet, units: np.ndarray, v: np.ndarray, ulp: float) -> float:
    """The rounding of the sum over units, and of the two outputs in their own dtype."""
    outputs = units @ v + np.asarray(net.v0[...], float)
    return np.max(_PRODUCT * np.abs(units) @ np.abs(v) + ulp * np.abs(outputs))


def _sigmoidal(
    net: SigmoidNet, X: np.ndarray, w: np.ndarray, v: np.ndarray, ulp: float
) -> Sigmoidal:
    f, z = net.activation, X @ w.T
    x_norms, w_norms = np.linalg.norm(X, axis=1)[:, None], np.linalg.norm(w, axis=1)
    b = np.zeros(len(w)) if net.b is None else np.asarray(net.b[...], float)
    slopes = f._slopes(z + b)
    # G = Σ vᵢf′ᵢwᵢ, and the triangular factor of w gives its norm without forming it.
    factor = np.transpose(np.linalg.qr(w.T, mode="r"))
    L = x_norms * np.stack([np.linalg.norm((slopes * c) @ factor, axis=1) for c in v.T], axis=1)
    rho = np.abs(_cosine(z, x_norms * w_norms)).max(axis=1, keepdims=True)

    def cells(values: Any) -> np.ndarray:
        return np.broadcast_to(values, L.shape).ravel()

    size = np.abs(v)
    A = f.lipschitz * x_norms * (w_norms @ size)
    reach = np.inf if f.span is None else f.span * size.sum(axis=0)
    products = np.minimum(_PRODUCT * (A + np.abs(slopes * b) @ size), reach)
    return Sigmoidal(
        A=cells(A),
        L=cells(L),
        B=None
        if f.curvature is None
        else cells(f.curvature / 2 * x_norms**2 * (w_norms**2 @ size)),
        r=cells(_cosine((slopes * z) @ v, L)),
        rho=cells(rho),
        reach=cells(reach),
        R=f.lipschitz * (size * w_norms[:, None]).max() * x_norms.max(),
        hidden=len(w),
        rounding=products.max() + _last_layer(net, f._values(z + b), v, ulp),
    )


def _radial(net: RadialNet, X: np.ndarray, w: np.ndarray, v: np.ndarray, ulp: float) -> Radial:
    gamma, origin = np.asarray(net.gamma[...], float), net._origin()
    a = gamma * np.stack([np.sum((X - centre) ** 2, axis=1) for centre in w], axis=1)
    shift = 0 if origin is None else np.asarray(origin, float)
    x_norms, w_norms = (np.linalg.norm(rows - shift, axis=1) for rows in (X, w))
    blur = _PRODUCT * np.sqrt(gamma) * (x_norms[:, None] + w_norms)
    return Radial(a, np.abs(v), blur, _last_layer(net, np.exp(-a), v, ulp))


def sensitivity(net: OneLayerNet, X: Any) -> Sigmoidal | Radial:
    check_unprojected(net)
    X = _checks.points(X, net.d)
    dtype = dtypes("X", X.dtype)[0]
    ulp = float(jnp.finfo(jnp.result_type(dtype, net.w[...], net.v[...])).eps)
    X = X.astype(dtype).astype(float)  # the points that the network is really given
    w, v = np.asarray(net.w[...], float), np.asarray(net.v[...], float).reshape(net.hidden, -1)
    for name, values in (("X", X), ("w", w), ("v", v)):
        _checks.finite(name, values)
    if isinstance(net, RadialNet):
        return _radial(net, X, w, v, ulp)
    assert isinstance(net, SigmoidNet)
    return _sigmoidal(net, X, w, v, ulp)
