"""How large k must be for a network: the paper's claim, what is proved, and what is predicted."""

import functools
import math
import warnings
from collections.abc import Callable, Iterable

import numpy as np
from scipy.special import log_ndtr, logsumexp

from jlrp._core import checks
from jlrp._core.types import Points
from jlrp.bounds import rates
from jlrp.bounds._numerics import least_integer, least_near, least_positive, round_up
from jlrp.bounds._proofs import STRICT
from jlrp.network._base import Network
from jlrp.network._bounds import failure
from jlrp.network._bounds.sensitivity import EXACTLY, Radial, Sigmoidal, linear_terms, sensitivity
from jlrp.network._models import RadialNet
from jlrp.projections._base import MAX_SIZE
from jlrp.projections._families import traits_of

_PROVED = {
    "best": failure.best,
    "second_order": failure.second_order,
    "lipschitz": failure.lipschitz,
}
# eps ↦ (k ↦ log failure probability), so that work which depends on eps alone is done once.
LogFailure = Callable[[float], Callable[[int], float]]


class NotAGuarantee(UserWarning):
    """The number comes from the paper's Theorem 1, which is false."""


def _paper(s: Sigmoidal, k: float, t: float) -> float:
    return math.log(2 * s.hidden * len(s.A)) - k * rates.g(t)


def _formula(s: Sigmoidal | Radial, method: str, family: str, eps: float) -> Callable[[int], float]:
    if isinstance(s, Radial):
        t = failure.radial_tolerances(s, eps)
        return lambda k: failure.radial(s, float(k), t)
    return lambda k: _PROVED[method](s, float(k), eps, family)


def _moved_by_rounding(s: Sigmoidal | Radial) -> float:
    """How far the projected network may be from the exact original, if its map moves nothing."""
    if isinstance(s, Radial):
        return failure.radial_change(s, np.zeros(len(s.a))).max()
    return s.slack.floor


def _floor(s: Sigmoidal | Radial) -> float:
    """The error that floating point alone may cause."""
    return s.reserve.needed(_moved_by_rounding(s))


def _log_failure(s: Sigmoidal | Radial, method: str, family: str, d: int) -> LogFailure:
    checks.choice("method", method, (*_PROVED, "paper"))
    if family not in STRICT:
        raise ValueError(
            f"no network bound is proved for family {family!r}: choose from {', '.join(STRICT)}, "
            "or measure it with jlrp.sweep.failure_rate"
        )
    if isinstance(s, Radial) and method != "best":
        raise ValueError(f"a RadialNet has only the method 'best', got {method!r}")
    if isinstance(s, Sigmoidal) and method == "paper":
        if (R := s.R) is None:
            raise ValueError("the paper's formula is for a SigmoidNet")
        message = "the paper's formula is no guarantee: its Theorem 1 is false; use method='best'"
        warnings.warn(message, NotAGuarantee, stacklevel=3)
        return lambda eps: lambda k: _paper(s, k, eps / R) if R else -math.inf
    floor = _moved_by_rounding(s)
    ideal = s._replace(blur=0 * s.blur) if isinstance(s, Radial) else s._replace(slack=EXACTLY)

    def at(eps: float) -> Callable[[int], float]:
        left = s.reserve.left(eps)
        exact = functools.cache(lambda: _formula(ideal, method, family, eps))
        rounded = functools.cache(lambda: _formula(s, "best", family, left))

        def log_failure(k: int) -> float:
            if traits_of(family).is_haar and k >= d:
                return -math.inf if left > floor else 0.0
            if k > MAX_SIZE:  # no such map can be drawn, so nothing is rounded
                return exact()(k)
            if left <= floor:
                return 0.0
            # A named formula stands as it is, unless rounding uses up the room above "best".
            named = -math.inf if method == "best" else exact()(k)
            return named if named >= 0 else max(named, rounded()(k))

        return log_failure

    return at


def _log_delta(delta: float) -> float:
    return math.log(checks.number("delta", delta, 0, 1)) - 1e-10  # rounding must never lower k


def min_dim(
    net: Network,
    X: Points,
    eps: float,
    delta: float = 0.05,
    *,
    method: str = "best",
    family: str = "gaussian",
) -> int:
    """A k at which `compress(net, S)` is within eps of `net`, with probability 1 − delta.

    That is for every output at every row of X. The network and X must be fixed before S is drawn,
    S must have scale 1 (not `best_scale`), and the activation's constants must be true. A part of
    eps is set aside for floating point, and a smaller eps is refused. Above k = 2³⁰, where no map
    can be drawn, the bound is that of exact arithmetic.

    - "lipschitz": log(2n/delta)/h(eps/A), where A = C_L·max‖x‖·Σ|vᵢ|‖wᵢ‖ for one layer
    - "second_order": the gradient's term plus a remainder, far smaller on trained networks
    - "best": at each point, the least of their sharpened forms and of the local bound
    - "paper": Theorem 1 as printed, which is no guarantee, and warns so

    Args:
        net: A `SigmoidNet`, `DeepNet` or `RadialNet` with d inputs.
        X: The points, as the rows of an (n, d) matrix, dense or sparse.
        eps: The change allowed in an output.
        delta: The probability of failure allowed. Defaults to 0.05.
        method: One of the names above. Defaults to "best".
        family: "gaussian", "rademacher", "achlioptas", "uniform" or "orthogonal". Defaults to
            "gaussian".

    Returns:
        The proved k. It is usually far above d; `shrink` finds a k below d.

    Raises:
        ValueError: If nothing is proved for the family or for a layer, if eps is below the
            rounding, or if the scale is such that the network may underflow or overflow.

    Examples:
        >>> from jlrp.network import SigmoidNet
        >>> net = SigmoidNet.from_weights([[0.1], [0.1]], [10.0, 10.0])
        >>> min_dim(net, [[1.0]], 0.5, method="lipschitz")
        275
    """
    eps = checks.number("eps", eps, 0)
    s = sensitivity(net, X)
    budget = _log_delta(delta)
    log_failure = _log_failure(s, method, family, net.d)(eps)
    if isinstance(s, Sigmoidal) and method == "paper" and s.R and eps >= 1.5 * s.R:
        raise ValueError(f"the paper's formula needs eps < 1.5·R = {1.5 * s.R:g}, got {eps:g}")
    blurred = method != "paper" and eps <= _floor(s)
    if blurred and (traits_of(family).is_haar or log_failure(MAX_SIZE + 1) <= budget):
        raise ValueError(
            f"eps must exceed {round_up(_floor(s)):g}, by which rounding alone may move this "
            "network's outputs; centre the data, and keep it and the weights in float32"
        )
    return least_integer(lambda k: log_failure(k) <= budget)


def failure_probability(
    net: Network, X: Points, k: int, eps: float, *, method: str = "best", family: str = "gaussian"
) -> float:
    """A proved bound on the chance that some output at some row of X moves by more than eps.

    It assumes what `min_dim` does: a network and points fixed in advance, and a map of scale 1.

    Args:
        net: A `SigmoidNet`, `DeepNet` or `RadialNet` with d inputs.
        X: The points, as the rows of an (n, d) matrix, dense or sparse.
        k: The target dimension.
        eps: The change allowed in an output.
        method: One of the methods of `min_dim`. That of the paper is no guarantee. Defaults to
            "best".
        family: "gaussian", "rademacher", "achlioptas", "uniform" or "orthogonal". Defaults to
            "gaussian".

    Returns:
        The bound, at most 1.

    Raises:
        ValueError: If nothing is proved for the family, the method, a layer or the scale.

    Examples:
        >>> import jax, jlrp
        >>> from flax import nnx
        >>> net = jlrp.network.SigmoidNet(20, 8, rngs=nnx.Rngs(0))
        >>> X = jax.random.normal(jax.random.key(1), (50, 20))
        >>> jlrp.network.failure_probability(net, X, 10**4, 0.5) < 0.05
        True
    """
    eps = checks.number("eps", eps, 0)
    log_failure = _log_failure(sensitivity(net, X), method, family, net.d)
    value = min(0.0, log_failure(eps)(checks.size("k", k)))
    return 0.0 if value == -math.inf else max(math.exp(value), np.finfo(float).tiny)


def error_bound(
    net: Network,
    X: Points,
    k: int,
    delta: float = 0.05,
    *,
    method: str = "best",
    family: str = "gaussian",
) -> float:
    """A proved bound on the largest change of an output at k, with probability 1 − delta.

    It assumes what `min_dim` does: a network and points fixed in advance, and a map of scale 1.

    Args:
        net: A `SigmoidNet`, `DeepNet` or `RadialNet` with d inputs.
        X: The points, as the rows of an (n, d) matrix, dense or sparse.
        k: The target dimension.
        delta: The probability of failure allowed. Defaults to 0.05.
        method: One of the methods of `min_dim`. That of the paper is no guarantee. Defaults to
            "best".
        family: "gaussian", "rademacher", "achlioptas", "uniform" or "orthogonal". Defaults to
            "gaussian".

    Returns:
        The least eps that the method gives. The paper's is infinite at small k.

    Raises:
        ValueError: If nothing is proved for the family, the method, a layer or the scale.

    Examples:
        >>> import jax, jlrp
        >>> from flax import nnx
        >>> net = jlrp.network.SigmoidNet(20, 8, rngs=nnx.Rngs(0))
        >>> X = jax.random.normal(jax.random.key(1), (50, 20))
        >>> jlrp.network.error_bound(net, X, 10**4) < jlrp.network.error_bound(net, X, 100)
        True
    """
    return error_bounds(net, X, [k], delta, method, family)[0]


def error_bounds(
    net: Network, X: Points, ks: Iterable[int], delta: float, method: str, family: str
) -> list[float]:
    s = sensitivity(net, X)
    budget = _log_delta(delta)
    log_failure = _log_failure(s, method, family, net.d)
    # The paper's rate peaks at eps = R, and bisection needs it not to fall again.
    peak = (s.R or 0) if isinstance(s, Sigmoidal) and method == "paper" else math.inf

    def least(k: int) -> float:
        guess = 5 * s.L.max() / math.sqrt(k) if isinstance(s, Sigmoidal) else 1.0
        return least_near(lambda eps: log_failure(min(eps, peak))(k) - budget, guess)

    return [least(k) for k in checks.grid(ks)]


def _spreads(net: Network, X: Points) -> tuple[np.ndarray, np.ndarray]:
    """For each point and output that can move: σ, where σ/√k is its spread, and its reach."""
    if isinstance(net, RadialNet):
        raise ValueError("there is no prediction for a RadialNet; use jlrp.sweep.measured_dim")
    L, r, reach = linear_terms(net, X)
    checks.finite("the network's gradient", L)
    moves = L > 1e-100
    return (L * np.sqrt(1 + r**2))[moves], np.broadcast_to(reach, L.shape)[moves]


def _deviations(sigma: np.ndarray, limits: np.ndarray | float, budget: float) -> float:
    """The least x with log Σ 2Φ(−x/σ) ≤ budget, where a term ends at its limit."""

    def holds(x: float) -> bool:
        tails = log_ndtr(-x / sigma[np.broadcast_to(x < limits, sigma.shape)])
        return not len(tails) or math.log(2) + logsumexp(tails) <= budget

    return least_positive(holds)


def predicted_dim(net: Network, X: Points, eps: float, delta: float = 0.05) -> int:
    """A prediction, not a guarantee, of the k that a Gaussian map really needs.

    It treats each error as normal, with the variance (‖G‖²‖x‖² + (G·x)²)/k of its linear term.
    An output whose whole range is within eps cannot fail, and is left out.

    Args:
        net: A `SigmoidNet` or `DeepNet` with d inputs.
        X: The points, as the rows of an (n, d) matrix, dense or sparse.
        eps: The change allowed in an output.
        delta: The probability of failure allowed. Defaults to 0.05.

    Returns:
        The predicted k for `compress(net, S)`.

    Raises:
        ValueError: If the network is a `RadialNet`, or X does not fit it.

    Examples:
        >>> import jax, jlrp
        >>> from flax import nnx
        >>> net = jlrp.network.SigmoidNet(20, 8, rngs=nnx.Rngs(0))
        >>> X = jax.random.normal(jax.random.key(1), (50, 20))
        >>> jlrp.network.predicted_dim(net, X, 0.1) < jlrp.network.min_dim(net, X, 0.1)
        True
    """
    eps = checks.number("eps", eps, 0)
    sigma, reach = _spreads(net, X)
    x = _deviations(sigma[eps < reach], math.inf, _log_delta(delta))
    return max(1, math.ceil((x / eps) ** 2))


def predicted_error(net: Network, X: Points, k: int, delta: float = 0.05) -> float:
    """A prediction, not a guarantee, of the largest change of an output behind a Gaussian map.

    Args:
        net: A `SigmoidNet` or `DeepNet` with d inputs.
        X: The points, as the rows of an (n, d) matrix, dense or sparse.
        k: The target dimension.
        delta: The share of draws that may have a larger error. Defaults to 0.05.

    Returns:
        The predicted 1 − delta quantile of that error, by the method of `predicted_dim`. It is
        never above the range that bounded activations leave to the outputs.

    Raises:
        ValueError: If the network is a `RadialNet`, or X does not fit it.

    Examples:
        >>> import jax, jlrp
        >>> from flax import nnx
        >>> net = jlrp.network.SigmoidNet(20, 8, rngs=nnx.Rngs(0))
        >>> X = jax.random.normal(jax.random.key(1), (50, 20))
        >>> errors = [jlrp.network.predicted_error(net, X, k) for k in (100, 400)]
        >>> errors[0] / errors[1]
        2.0
    """
    return predicted_errors(net, X, [checks.size("k", k)], delta)[0]


def predicted_errors(net: Network, X: Points, ks: Iterable[int], delta: float) -> list[float]:
    sigma, reach = _spreads(net, X)
    budget = _log_delta(delta)
    most = float(reach.max(initial=0))
    return [
        min(_deviations(sigma, reach * root, budget) / root, most) for root in map(math.sqrt, ks)
    ]
