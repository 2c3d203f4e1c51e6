"""Measured certificates for a network, and the report that sets them beside the theory."""

import dataclasses
import math
import warnings
from typing import Any

import jax
import numpy as np
from jax import Array

from jlrp import network
from jlrp._backend.meshes import off_mesh
from jlrp._core import checks
from jlrp._core.types import Points
from jlrp._engine.plan import MAX_K
from jlrp.bounds._intervals import Rate, clopper_pearson
from jlrp.bounds._numerics import crossing
from jlrp.network._base import Network, check_unprojected
from jlrp.network._bounds.sensitivity import is_provable
from jlrp.projections._base import Family
from jlrp.sweep._network import network_errors


def failure_rate(
    key: Array,
    net: Network,
    X: Points,
    eps: float,
    *,
    k: int,
    trials: int = 200,
    family: str | Family = "gaussian",
    confidence: float = 0.95,
) -> Rate:
    """The measured share of draws for which some output at some row of X moves by over eps.

    Args:
        key: A PRNG key, such as `jax.random.key(0)`.
        net: A `SigmoidNet`, `DeepNet` or `RadialNet` with d inputs.
        X: The points, as the rows of an (n, d) matrix, dense or sparse.
        eps: The change allowed in an output.
        k: The target dimension.
        trials: The number of draws. Defaults to 200.
        family: The name of a built-in family, or a `Family`. Defaults to "gaussian".
        confidence: The probability that the interval covers the true rate. Defaults to 0.95.

    Returns:
        A `Rate`, with the measured share and its interval.

    Raises:
        ValueError: If the data is not finite or has the wrong shape, or an argument is out of
            range.

    Examples:
        >>> import jax, jlrp
        >>> from flax import nnx
        >>> net = jlrp.network.SigmoidNet(20, 8, rngs=nnx.Rngs(0))
        >>> X = jax.random.normal(jax.random.key(1), (50, 20))
        >>> key = jax.random.key(0)
        >>> int(jlrp.sweep.failure_rate(key, net, X, 1.0, k=10**6, trials=20).failures)
        0
    """
    eps = checks.number("eps", eps, 0)
    errors = np.asarray(network_errors(key, net, X, ks=[k], trials=trials, family=family))
    return clopper_pearson(np.sum(~(errors <= eps)), errors.size, confidence=confidence)


@off_mesh
def measured_dim(
    key: Array, net: Network, X: Points, eps: float, delta: float = 0.05, *, trials: int = 200
) -> int:
    """A measurement of the least k at which a Gaussian map fails with probability delta.

    A coarse sweep finds the scale. Then a line through the 1 − delta quantiles of the largest
    error at five ks around it, on log axes, is solved for eps.

    Args:
        key: A PRNG key, such as `jax.random.key(0)`.
        net: A `SigmoidNet`, `DeepNet` or `RadialNet` with d inputs.
        X: The points, as the rows of an (n, d) matrix, dense or sparse.
        eps: The change allowed in an output.
        delta: The probability of failure allowed. Defaults to 0.05.
        trials: The number of draws at each of the five ks. It must be at least 2/delta. Defaults to
            200.

    Returns:
        The measured k for `compress(net, S)`. It is noisy by about 5% with 400 trials.

    Raises:
        ValueError: If the data is not finite or has the wrong shape, or an argument is out of
            range.

    Examples:
        >>> import jax, jlrp
        >>> net = jlrp.network.SigmoidNet.from_weights([[0.1], [0.1]], [10.0, 10.0])
        >>> k = measured_dim(jax.random.key(0), net, [[1.0]], eps=0.5)
        >>> 100 < k < jlrp.network.min_dim(net, [[1.0]], eps=0.5, method="lipschitz")
        True
    """
    check_unprojected(net)
    if is_provable(net):
        top = min(network.min_dim(net, X, eps, delta), MAX_K // 4)
    else:  # a prediction can be far too low
        top = min(max(10**4 * network.predicted_dim(net, X, eps, delta), 10**8), MAX_K // 4)
    trials = checks.size("trials (at least 2/delta)", trials, low=math.ceil(2 / delta))

    def quantiles(key: Array, ks: np.ndarray, trials: int) -> np.ndarray:
        errors = network_errors(key, net, X, ks=ks, trials=trials)
        return np.maximum(np.quantile(np.asarray(errors, float), 1 - delta, axis=0), 1e-30)

    coarse_key, fine_key = jax.random.split(key)
    ks = np.unique(np.ceil(top / 3.0 ** np.arange(math.ceil(math.log(top, 3)) + 1)))
    guess = crossing(ks, quantiles(coarse_key, ks, max(trials // 8, 8)), eps, beyond=None)
    ks = np.unique(np.ceil(guess * np.geomspace(1 / 2, 2, 5)))
    slope, intercept = np.polyfit(np.log(ks), np.log(quantiles(fine_key, ks, trials)), 1)
    if slope > -0.01:  # the error does not fall with k here
        return round(float(guess))
    log_k = np.clip((math.log(eps) - intercept) / slope, math.log(guess / 4), math.log(guess * 4))
    return math.ceil(math.exp(log_k))


@dataclasses.dataclass(frozen=True)
class Report:
    """The k that a network needs, by each account. Print it for a table.

    An entry is None where its formula does not apply, or nothing was measured.

    Attributes:
        eps: The change allowed in an output.
        delta: The probability of failure allowed.
        d: The input dimension.
        hidden: The number of units in the first layer.
        paper: The k of the paper's Theorem 1, which is no guarantee.
        lipschitz: The k that the method "lipschitz" proves.
        second_order: The k that the method "second_order" proves.
        best: The least k that is proved.
        predicted: The predicted k.
        measured: The measured k.
    """

    eps: float
    delta: float
    d: int
    hidden: int
    paper: int | None
    lipschitz: int | None
    second_order: int | None
    best: int | None
    predicted: int
    measured: int | None

    def work(self, k: int) -> float:
        """Multiplications behind a dense projection, k(d + M), over those without, dM.

        Args:
            k: The target dimension.

        Returns:
            The ratio. Below 1, the projection saves work.
        """
        return k * (self.d + self.hidden) / (self.d * self.hidden)

    @property
    def break_even(self) -> int:
        """The largest k at which the layer saves work."""
        return (self.d * self.hidden - 1) // (self.d + self.hidden)

    def __str__(self) -> str:
        status = {"paper": "no guarantee", "predicted": "predicted", "measured": "measured"}
        lines = [
            f"k for eps = {self.eps} and delta = {self.delta}, with a Gaussian map of scale 1",
            f"{'method':<14}{'status':<14}{'k':>16}{'k(d+M)/dM':>14}  saves work",
        ]
        for name in ("paper", "lipschitz", "second_order", "best", "predicted", "measured"):
            if (k := getattr(self, name)) is not None:
                lines.append(
                    f"{name:<14}{status.get(name, 'proved'):<14}{k:>16,}{self.work(k):>14,.2f}  "
                    + ("yes" if k <= self.break_even else "no")
                )
        if self.best is None:
            lines.append("Nothing is proved here; jlrp.network.min_dim says why.")
        sizes = f"d = {self.d} and M = {self.hidden}"
        return "\n".join(
            [*lines, f"With {sizes}, the layer saves work up to k = {self.break_even}."]
        )


def dims_by_formula(net: Network, X: Points, eps: float, delta: float) -> dict[str, int | None]:
    """The k of each formula, or None where it does not apply."""
    dims: dict[str, int | None] = {"predicted": network.predicted_dim(net, X, eps, delta)}
    for method in ("paper", "lipschitz", "second_order", "best"):
        with warnings.catch_warnings(action="ignore", category=network.NotAGuarantee):
            try:
                dims[method] = network.min_dim(net, X, eps, delta, method=method)
            except ValueError:  # the prediction has already checked the arguments
                dims[method] = None
    return dims


@off_mesh
def report(
    key: Array,
    net: Network,
    X: Points,
    eps: float,
    delta: float = 0.05,
    *,
    trials: int = 200,
) -> Report:
    """The paper's, the proved, the predicted and the measured k, side by side.

    Args:
        key: A PRNG key, such as `jax.random.key(0)`.
        net: A `SigmoidNet`, `DeepNet` or `RadialNet` with d inputs.
        X: The points, as the rows of an (n, d) matrix, dense or sparse.
        eps: The change allowed in an output.
        delta: The probability of failure allowed. Defaults to 0.05.
        trials: The number of draws for the measured k. Defaults to 200.

    Returns:
        A `Report`. Print it for a table.

    Raises:
        ValueError: If the data is not finite or has the wrong shape, or an argument is out of
            range.

    Examples:
        >>> import jax, jlrp
        >>> from flax import nnx
        >>> net = jlrp.network.SigmoidNet(20, 8, rngs=nnx.Rngs(0))
        >>> X = jax.random.normal(jax.random.key(1), (50, 20))
        >>> found = jlrp.sweep.report(jax.random.key(0), net, X, 0.1, trials=40)
        >>> found.predicted < found.best < found.lipschitz
        True
    """
    dims: dict[str, Any] = dims_by_formula(net, X, eps, delta)
    measured = measured_dim(key, net, X, eps, delta, trials=trials)
    return Report(eps, delta, net.d, net.hidden, **dims, measured=measured)
