"""How strongly each output at each point responds to errors in its inner products, in float64."""

import functools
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
from jlrp._core.conversion import as_points
from jlrp._core.rows import dtypes, on_host, row_norms
from jlrp._core.types import HostMatrix, Points
from jlrp.network._activations import Activation
from jlrp.network._base import Network, Step, affine, check_unprojected, in_eval_mode
from jlrp.network._bounds import extremes, global_bounds
from jlrp.network._bounds.curvature import has_bends
from jlrp.network._bounds.local import LocalBound
from jlrp.network._bounds.rounding import PRODUCT, Allowances, Reserve, trace
from jlrp.network._deep import DeepNet, is_known
from jlrp.network._models import RadialNet, SigmoidNet


class Slack(NamedTuple):
    """What the projected network's rounding adds to the bounds that hold everywhere."""

    floor: float  # to an error, if the map moves nothing
    growth: float  # to A, as a part of it
    blur: np.ndarray | float  # to the square root of the second-order remainder


EXACTLY = Slack(0.0, 0.0, 0.0)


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
    reserve: Reserve
    slack: Slack
    local: LocalBound | None  # if it applies, and is worth its time


class Radial(NamedTuple):
    a: np.ndarray  # (n, hidden): γᵢ‖x − wᵢ‖²
    v: np.ndarray  # (hidden, outputs): |v|
    blur: np.ndarray  # (n, hidden): what floating point may add to √a
    reserve: Reserve  # with the rounding of the last layer


class _Inputs(NamedTuple):
    X: HostMatrix
    w: np.ndarray
    dtype: np.dtype  # the narrower of those in which the points and the weights are projected
    outputs: np.ndarray  # as the network itself computes them

    @classmethod
    def of(cls, net: Network, X: Points) -> "_Inputs":
        check_unprojected(net)
        given = as_points(X, net.d)
        net._check_stands_for_model(given)
        rows = on_host(given)
        dtype, working = dtypes("X", rows.dtype)
        rows = rows.astype(dtype)  # as the network sees them
        outputs = np.asarray(nnx.clone(net)(rows))
        rows = rows.astype(float)
        w = np.asarray(net._first, float)
        checks.finite("X", rows)
        checks.finite("w", w)
        types = map(np.dtype, (working, dtypes("w", net._first.dtype)[1]))
        narrower = min(types, key=lambda dtype: dtype.itemsize)
        return cls(rows, w, narrower, outputs.reshape(len(outputs), -1))

    def reserve(self, scales: extremes.Scales, exact: np.ndarray, inner: float) -> Reserve:
        if not np.isfinite(self.outputs.astype(float)).all():
            raise scales._replace(dtype=self.outputs.dtype).refusal("overflow", "the outputs")
        return Reserve.of(self.outputs, exact, inner)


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


def _gradients(steps: list[Step], values: list[np.ndarray]) -> Iterator[np.ndarray]:
    """Each output's gradient in the head's input, one at a time, since there may be many."""
    slopes = [
        step._slopes(z) if isinstance(step, Activation) else None
        for step, z in zip(steps, values, strict=False)
    ]
    for output in range(values[-1].shape[1]):
        g = np.zeros_like(values[-1])
        g[:, output] = 1
        for step, slope in zip(steps[::-1], slopes[::-1], strict=True):
            if isinstance(step, Activation):
                g = g * slope
            elif step.kernel is not None:
                g = g @ step.kernel.T
        yield g


def _gains_locally(steps: list[Step]) -> bool:
    """With one smooth layer, the second-order bound is nearly as sharp and far quicker."""
    activations = [step for step in steps if isinstance(step, Activation)]
    is_simple = len(activations) < 2 and all(f.curvature is not None for f in activations)
    return not is_simple and all(map(has_bends, activations))


def _slack(
    steps: list[Step], head: global_bounds.Constants, allowed: Allowances, local: LocalBound
) -> Slack:
    growth = allowed.growth(steps)
    moves = functools.partial(global_bounds.spread, steps, head.gains, allowed.first, allowed.sizes)
    floor = np.minimum(local.floor(), (1 + growth) * moves()[-1]).max()
    if head.beta is None:
        return Slack(floor, growth, 0.0)
    return Slack(
        floor, growth, np.sqrt(global_bounds.remainder(steps, moves(capped=False))).ravel()
    )


def _sigmoidal(net: Network, inputs: _Inputs) -> Sigmoidal:
    X = inputs.X
    w = inputs.w
    steps = net._steps()
    x_norms = row_norms(X)[:, None]
    w_norms = row_norms(w)
    scales = extremes.Scales(x_norms, w_norms, net.d, inputs.dtype)
    lost = extremes.lost_from_products(scales)
    z = X @ w.T
    values = trace(steps, z)
    head = global_bounds.constants(steps, len(w))
    # Flax's own layers add up their terms without blocks.
    longest_sum = np.inf if isinstance(net, DeepNet) else 2 * SUM_BLOCK
    allowed = Allowances.of(steps, values, x_norms * w_norms, longest_sum)
    allowed = extremes.with_underflow(steps, head.gains, values, allowed, lost, scales)
    local = LocalBound(steps, w, X, values, allowed)
    slack = _slack(steps, head, allowed, local)
    L, r = _linear_terms(inputs, z, _gradients(steps, values))
    A_mean = x_norms * (w_norms @ head.c)
    A = np.minimum(A_mean, x_norms * np.linalg.norm(w) * head.norm)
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
        reserve=inputs.reserve(scales, values[-1], slack.floor / 2),  # it has no map to round
        slack=slack,
        local=local if _gains_locally(steps) else None,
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
    scales = extremes.Scales(x_norms[:, None], w_norms, net.d, inputs.dtype)
    lost = extremes.lost_from_distances(scales, gamma)
    blur = PRODUCT * np.sqrt(gamma) * (scales.x + scales.w) + lost
    v = np.abs(np.asarray(last.kernel))
    values = trace([last], np.exp(-a))
    allowed = Allowances.of([last], values, np.ones_like(a), 2 * SUM_BLOCK)  # no unit exceeds 1
    gains = [float(np.linalg.norm(v))]
    allowed = extremes.with_underflow([last], gains, values, allowed, np.zeros_like(a), scales)
    reserve = inputs.reserve(scales, values[-1], allowed.sizes[0].max() / 2)
    fixed = reserve.fixed + allowed.sizes[0].max()
    return Radial(a, v, blur, Reserve(fixed, reserve.share + allowed.shares[0]))


def sensitivity(net: Network, X: Points) -> Sigmoidal | Radial:
    inputs = _Inputs.of(net, X)
    return _radial(net, inputs) if isinstance(net, RadialNet) else _sigmoidal(net, inputs)


def is_provable(net: Network) -> bool:
    """Whether every layer has known constants."""
    return not isinstance(net, DeepNet) or all(map(is_known, net._chain))


def linear_terms(net: Network, X: Points) -> list[np.ndarray]:
    """L, r and each output's reach, for any head. JAX differentiates one of unknown layers."""
    check_unprojected(net)
    net = in_eval_mode(net)
    inputs = _Inputs.of(net, X)
    z = inputs.X @ inputs.w.T
    if is_provable(net):
        steps = net._steps()
        terms = _linear_terms(inputs, z, _gradients(steps, trace(steps, z)))
        return [*terms, global_bounds.reach(steps, net.hidden)]

    def head(z: Array) -> Array:
        return nnx.clone(net)._outputs(z).reshape(len(z), -1)

    outputs, pull = jax.vjp(head, jnp.asarray(z))
    picks = (jnp.zeros_like(outputs).at[:, o].set(1) for o in range(outputs.shape[1]))
    terms = _linear_terms(inputs, z, (np.asarray(pull(pick)[0], float) for pick in picks))
    return [*terms, np.full(outputs.shape[1], np.inf)]
