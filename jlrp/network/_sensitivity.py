"""How strongly each output at each point responds to errors in its inner products, in float64."""

from typing import Any, NamedTuple

import numpy as np

from jlrp import _checks
from jlrp.network._models import OneLayerNet, RadialNet, SigmoidNet, check_unprojected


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


class Radial(NamedTuple):
    a: np.ndarray  # (n, hidden): γᵢ‖x − wᵢ‖²
    v: np.ndarray  # (hidden, outputs): |v|


def _cosine(product: np.ndarray, norms: np.ndarray) -> np.ndarray:
    return np.divide(product, norms, out=np.zeros_like(product), where=norms > 0).clip(-1, 1)


def _sigmoidal(net: SigmoidNet, X: np.ndarray, w: np.ndarray, v: np.ndarray) -> Sigmoidal:
    f, z = net.activation, X @ w.T
    x_norms, w_norms = np.linalg.norm(X, axis=1)[:, None], np.linalg.norm(w, axis=1)
    slopes = f._values_and_slopes(z if net.b is None else z + np.asarray(net.b[...], float))[1]
    # G = Σ vᵢf′ᵢwᵢ, and the triangular factor of w gives its norm without forming it.
    factor = np.transpose(np.linalg.qr(w.T, mode="r"))
    L = x_norms * np.stack([np.linalg.norm((slopes * c) @ factor, axis=1) for c in v.T], axis=1)
    rho = np.abs(_cosine(z, x_norms * w_norms)).max(axis=1, keepdims=True)

    def cells(values: Any) -> np.ndarray:
        return np.broadcast_to(values, L.shape).ravel()

    size = np.abs(v)
    return Sigmoidal(
        A=cells(f.lipschitz * x_norms * (w_norms @ size)),
        L=cells(L),
        B=None
        if f.curvature is None
        else cells(f.curvature / 2 * x_norms**2 * (w_norms**2 @ size)),
        r=cells(_cosine((slopes * z) @ v, L)),
        rho=cells(rho),
        reach=cells(np.inf if f.span is None else f.span * size.sum(axis=0)),
        R=f.lipschitz * (size * w_norms[:, None]).max() * x_norms.max(),
        hidden=len(w),
    )


def sensitivity(net: OneLayerNet, X: Any) -> Sigmoidal | Radial:
    check_unprojected(net)
    X = _checks.points(X, net.d).astype(float)
    w, v = np.asarray(net.w[...], float), np.asarray(net.v[...], float).reshape(net.hidden, -1)
    _checks.finite("w", w)
    _checks.finite("v", v)
    if isinstance(net, RadialNet):
        distances = np.stack([np.sum((X - centre) ** 2, axis=1) for centre in w], axis=1)
        return Radial(np.asarray(net.gamma[...], float) * distances, np.abs(v))
    assert isinstance(net, SigmoidNet)
    return _sigmoidal(net, X, w, v)
