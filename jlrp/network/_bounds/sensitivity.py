"""How strongly each output at each point responds to errors in its inner products, in float64."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array

from jlrp._backend.linalg import SUM_BLOCK
from jlrp._core import checks
from jlrp._core.checks import is_sparse
from jlrp._core.rows import dtypes, on_host, row_norms
from jlrp._core.types import HostMatrix, Points
from jlrp.bounds._numerics import ROUNDING
from jlrp.network._activations import Activation
from jlrp.network._base import Network, Step, affine, check_unprojected, in_eval_mode
from jlrp.network._bounds.anywhere import constants
from jlrp.network._bounds.bends import has_bends
from jlrp.network._bounds.local import LocalBound
from jlrp.network._deep import DeepNet, is_known
from jlrp.network._models import RadialNet, SigmoidNet

_PRODUCT = ROUNDING / 2  # of an inner product or a distance, which are not squared
_TERM = 2.0**-25  # of a sum, for each term that is added to it in turn
_NOISES = 4  # an activation is rounded in both networks, and its noise is only sampled


class Sigmoidal(NamedTuple):
    """Arrays have one entry for each point and output. G is the gradient of that output in x."""

    A: np.ndarray  # the error is at most A times a weighted root mean square of the Δᵢ
    A_mean: np.ndarray  # and at most this times a weighted mean of the |Δᵢ|
    L: np.ndarray  # ‖G‖‖x‖
    B: np.ndarray | None  # ½‖x‖²Σβᵢ‖wᵢ‖², if every activation has a C₂
    r: np.ndarray  # the cosine of G and x
    rho: np.ndarray  # the largest |cosine| of a wᵢ and x
    reach: np.ndarray  # no error can exceed this
    R: float | None  # the paper's C_L·max|vᵢ|‖wᵢ‖·max‖x‖, for the paper's network
    hidden: int
    rounding: float  # what floating point may add to an error
    local: LocalBound | None  # if it applies, and is worth its time


class Radial(NamedTuple):
    a: np.ndarray  # (n, hidden): γᵢ‖x − wᵢ‖²
    v: np.ndarray  # (hidden, outputs): |v|
    blur: np.ndarray  # (n, hidden): what floating point may add to √a
    rounding: float  # and to an error, after that


class _Inputs(NamedTuple):
    X: HostMatrix
    w: np.ndarray
    ulp: float  # of the network's outputs
    outputs: np.ndarray  # as the network itself computes them

    @classmethod
    def of(cls, net: Network, X: Points) -> "_Inputs":
        check_unprojected(net)
        rows = on_host(checks.points(X, net.d))
        dtype = dtypes("X", rows.dtype)[0]
        rows = rows.astype(dtype)  # as the network sees them
        outputs = np.asarray(nnx.clone(net)(rows))
        ulp = float(jnp.finfo(outputs.dtype).eps)
        rows = rows.astype(float)
        w = np.asarray(net._first, float)
        checks.finite("X", rows)
        checks.finite("w", w)
        return cls(rows, w, ulp, outputs.astype(float).reshape(len(outputs), -1))

    def allowance(self, usual: np.ndarray, exact: np.ndarray) -> float:
        """What to set aside for rounding. The original's own is measured, in case it is more."""
        seen = np.abs(self.outputs - exact).max()
        expected = np.max(usual + self.ulp * np.abs(exact))
        return expected if seen <= expected / 2 else expected + 2 * seen


def _cosine(product: np.ndarray, norms: np.ndarray) -> np.ndarray:
    return np.divide(product, norms, out=np.zeros_like(product), where=norms > 0).clip(-1, 1)


def _linear_terms(inputs: _Inputs, z: np.ndarray, slopes: Iterable[np.ndarray]) -> list[np.ndarray]:
    """L and r, from each output's gradient in z."""
    # G = Σ slopeᵢ·wᵢ, and the triangular factor of w gives its norm without forming it.
    factor = np.transpose(np.linalg.qr(inputs.w.T, mode="r"))
    pairs = [(np.linalg.norm(g @ factor, axis=1), np.sum(g * z, axis=1)) for g in slopes]
    norms, products = np.transpose(pairs, (1, 2, 0))
    L = row_norms(inputs.X)[:, None] * norms
    return [L, _cosine(products, L)]


class _Pass(NamedTuple):
    """A head's steps at some points."""

    outputs: np.ndarray
    steps: list[Step]
    slopes: list[np.ndarray | None]  # of each activation
    sizes: list[np.ndarray]  # what rounding may add to the result of each step

    @classmethod
    def of(cls, steps: list[Step], z: np.ndarray, longest_sum: float = 2 * SUM_BLOCK) -> "_Pass":
        slopes: list[np.ndarray | None] = []
        sizes = []
        for step in steps:
            is_inner = step is not steps[-1]  # the last bias is rounded with the output
            slopes.append(step._slopes(z) if isinstance(step, Activation) else None)
            if isinstance(step, Activation):
                size = _NOISES * step._noise(z)
                z = step._values(z)
            elif step.kernel is None:
                size = _PRODUCT * np.abs(step.bias)
                z = z + step.bias
            else:
                share = max(_PRODUCT, _TERM * min(len(step.kernel), longest_sum))
                size = (
                    share * (np.abs(z) @ np.abs(step.kernel))
                    + _PRODUCT * np.abs(step.bias) * is_inner
                )
                z = z @ step.kernel + step.bias
            sizes.append(size)
        return cls(z, steps, slopes, sizes)

    def backward(self, output: int) -> tuple[np.ndarray, np.ndarray]:
        """One output's gradient in z, and the rounding that reaches it."""
        g = np.zeros_like(self.outputs)
        terms = np.zeros(len(self.outputs))
        g[:, output] = 1
        for step, slope, size in zip(
            self.steps[::-1], self.slopes[::-1], self.sizes[::-1], strict=True
        ):
            terms += np.sum(np.abs(g) * size, axis=1)
            if isinstance(step, Activation):
                g = g * slope
            elif step.kernel is not None:
                g = g @ step.kernel.T
        return g, terms


def _gains_locally(steps: list[Step]) -> bool:
    """With one smooth layer, the second-order bound is nearly as sharp and far quicker."""
    activations = [step for step in steps if isinstance(step, Activation)]
    is_simple = len(activations) < 2 and all(f.curvature is not None for f in activations)
    return not is_simple and all(map(has_bends, activations))


def _sigmoidal(net: Network, inputs: _Inputs) -> Sigmoidal:
    X = inputs.X
    w = inputs.w
    steps = net._steps()
    z = X @ w.T
    head = constants(steps, len(w))
    terms = []
    # Flax's own layers add up their terms without blocks.
    at = _Pass.of(steps, z, np.inf) if isinstance(net, DeepNet) else _Pass.of(steps, z)

    def slopes() -> Iterator[np.ndarray]:  # one at a time, since there may be many outputs
        for g, rounded in map(at.backward, range(at.outputs.shape[1])):
            terms.append(rounded)
            yield g

    L, r = _linear_terms(inputs, z, slopes())
    x_norms = row_norms(X)[:, None]
    w_norms = row_norms(w)
    A_mean = x_norms * (w_norms @ head.c)
    A = np.minimum(A_mean, x_norms * np.linalg.norm(w) * head.norm)
    rounding = np.minimum(_PRODUCT * A, head.reach) + np.transpose(terms)
    paper = (head.c * w_norms[:, None]).max() * x_norms.max()

    def cells(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, L.shape).ravel()

    return Sigmoidal(
        A=cells(A),
        A_mean=cells(A_mean),
        L=cells(L),
        B=None if head.beta is None else cells(x_norms**2 / 2 * (w_norms**2 @ head.beta)),
        r=cells(r),
        rho=cells(np.abs(_cosine(z, x_norms * w_norms)).max(axis=1, keepdims=True)),
        reach=cells(head.reach),
        R=paper if isinstance(net, SigmoidNet) else None,
        hidden=len(w),
        rounding=inputs.allowance(rounding, at.outputs),
        local=LocalBound(steps, w, X) if _gains_locally(steps) else None,
    )


def _squared_distances(X: HostMatrix, centre: np.ndarray) -> np.ndarray:
    if not is_sparse(X):
        return np.sum((X - centre) ** 2, axis=1)
    # Float64 has room for this expansion: it is good to 10⁻⁸‖x‖, far inside the blur.
    return np.maximum(row_norms(X) ** 2 - 2 * (X @ centre) + centre @ centre, 0)


def _radial(net: RadialNet, inputs: _Inputs) -> Radial:
    X = inputs.X
    w = inputs.w
    gamma = np.asarray(net.gamma[...], float)
    origin = net._origin()
    last = affine(net.v, net.v0)
    a = gamma * np.stack([_squared_distances(X, centre) for centre in w], axis=1)
    shift = np.zeros(net.d) if origin is None else np.asarray(origin, float)
    x_norms, w_norms = (np.sqrt(_squared_distances(rows, shift)) for rows in (X, w))
    at = _Pass.of([last], np.exp(-a))
    rounding = inputs.allowance(at.sizes[0], at.outputs)
    blur = _PRODUCT * np.sqrt(gamma) * (x_norms[:, None] + w_norms)
    return Radial(a, np.abs(np.asarray(last.kernel)), blur, rounding)


def sensitivity(net: Network, X: Points) -> Sigmoidal | Radial:
    inputs = _Inputs.of(net, X)
    return _radial(net, inputs) if isinstance(net, RadialNet) else _sigmoidal(net, inputs)


def is_provable(net: Network) -> bool:
    """Whether every layer has known constants."""
    return not isinstance(net, DeepNet) or all(map(is_known, net._chain))


def linear_terms(net: Network, X: Points) -> list[np.ndarray]:
    """L and r for any head. One of unknown layers is differentiated by JAX."""
    check_unprojected(net)
    net = in_eval_mode(net)
    inputs = _Inputs.of(net, X)
    z = inputs.X @ inputs.w.T
    if is_provable(net):
        at = _Pass.of(net._steps(), z)
        return _linear_terms(inputs, z, (at.backward(o)[0] for o in range(at.outputs.shape[1])))

    def head(z: Array) -> Array:
        return nnx.clone(net)._outputs(z).reshape(len(z), -1)

    outputs, pull = jax.vjp(head, jnp.asarray(z))
    picks = (jnp.zeros_like(outputs).at[:, o].set(1) for o in range(outputs.shape[1]))
    return _linear_terms(inputs, z, (np.asarray(pull(pick)[0], float) for pick in picks))
