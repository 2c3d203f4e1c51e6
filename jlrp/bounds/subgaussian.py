"""Sub-Gaussian variables: X has parameter σ if E exp(tX) ≤ exp(σ²t²/2) for every t.

Such an X has mean 0 and variance at most σ². The tail and the moments take arrays, and the
rules that combine parameters take plain numbers.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from jlrp._core import checks
from jlrp.bounds._arrays import are_scalars, entrywise, floats, probability, upper_bound, within
from jlrp.bounds.rates import h

__all__ = [
    "Constants",
    "SquareBound",
    "bounded",
    "equivalent_constants",
    "even_moment_bound",
    "from_even_moments",
    "independent_sum",
    "min_dim",
    "min_dim_from_square",
    "moment_bound",
    "parameter",
    "scaled",
    "square_bound",
    "strict_square_bound",
    "sum_of",
    "tail",
]

_LAWS = ("gaussian", "rademacher", "achlioptas", "uniform")


def _nonnegative(name: str, *values: float) -> None:
    for value in values:
        checks.number(name, value, 0, ends="[)")


def parameter(law: str, *, variance: float = 1.0) -> float:
    """The least σ of a standard law. Each is strictly sub-Gaussian: σ is its standard deviation.

    So the uniform law on [−a, a] has σ = a/√3.

    Args:
        law: "gaussian", "rademacher", "achlioptas" or "uniform".
        variance: The variance of X. Defaults to 1.0.

    Returns:
        The sub-Gaussian parameter σ.

    Raises:
        ValueError: If an argument is out of range.
    """
    checks.choice("law", law, _LAWS)
    _nonnegative("variance", variance)
    return math.sqrt(variance)


def bounded(low: float, high: float) -> float:
    """Hoeffding's σ = (high − low)/2 for any X of mean 0 in [low, high].

    Args:
        low: The least value of X, at most 0.
        high: The largest value of X, at least 0.

    Returns:
        The sub-Gaussian parameter σ.

    Raises:
        ValueError: If an argument is out of range.
    """
    checks.number("low", low, -math.inf, 0, "(]")
    _nonnegative("high", high)
    return (high - low) / 2


def scaled(sigma: float, factor: float) -> float:
    """The σ of factor·X.

    Args:
        sigma: The sub-Gaussian parameter σ of X.
        factor: Any real number.

    Returns:
        The sub-Gaussian parameter σ.

    Raises:
        ValueError: If an argument is out of range.
    """
    _nonnegative("sigma", sigma)
    return abs(checks.number("factor", factor, -math.inf)) * sigma


def sum_of(*sigmas: float) -> float:
    """The σ of a sum, however its terms depend on each other.

    Args:
        *sigmas: The sub-Gaussian parameter of each term.

    Returns:
        The sum of the parameters.

    Raises:
        ValueError: If an argument is out of range.
    """
    _nonnegative("sigma", *sigmas)
    return math.fsum(sigmas)


def independent_sum(*sigmas: float) -> float:
    """The σ of a sum of independent terms.

    Args:
        *sigmas: The sub-Gaussian parameter of each term.

    Returns:
        The root of the sum of their squares.

    Raises:
        ValueError: If an argument is out of range.
    """
    _nonnegative("sigma", *sigmas)
    return math.hypot(*sigmas)


def tail(t: ArrayLike, *, sigma: ArrayLike, log: bool = False) -> Array:
    """P(|X| ≥ t) ≤ 2exp(−t²/(2σ²)), as a JAX function.

    Args:
        t: The deviation, at least 0.
        sigma: The sub-Gaussian parameter σ of X.
        log: Whether to return the natural logarithm, which cannot underflow. Defaults to False.

    Returns:
        The bound, at most 1, in the shape to which the arguments broadcast.

    Raises:
        ValueError: If an argument is out of range.
    """
    t, sigma = within("t", t, 0, ends="[)"), within("sigma", sigma, 0)
    return probability(lambda t, sigma: jnp.log(2) - (t / sigma) ** 2 / 2, t, sigma, log=log)


class Constants(NamedTuple):
    """Four ways to say that an X of mean 0 is sub-Gaussian.

    Attributes:
        tail: A c with P(|X| ≥ t) ≤ 2exp(−c·t²).
        moments: A c with ‖X‖ₚ ≤ c·√p for every p ≥ 1.
        square: A c with E exp(c·X²) ≤ 2.
        mgf: A c with E exp(tX) ≤ exp(c·t²/2).
    """

    tail: float  # P(|X| ≥ t) ≤ 2exp(−c·t²)
    moments: float  # ‖X‖ₚ ≤ c·√p for p ≥ 1
    square: float  # E exp(c·X²) ≤ 2
    mgf: float  # E exp(tX) ≤ exp(c·t²/2)


_IMPLIES = (
    lambda c: math.sqrt(2 / c),
    lambda c: 1 / (4 * math.e * c * c),
    lambda c: 5 / c,
    lambda c: 1 / (2 * c),
)


def equivalent_constants(known: str, value: float) -> Constants:
    """All four constants from one, going round tail ⇒ moments ⇒ square ⇒ mgf ⇒ tail.

    Args:
        known: The constant that you have: "tail", "moments", "square" or "mgf".
        value: Its value.

    Returns:
        `Constants` that all hold for the same X.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> equivalent_constants("mgf", 1.0)[:2]
        (0.5, 2.0)
    """
    checks.choice("characterisation", known, Constants._fields)
    checks.number("value", value, 0)
    first = Constants._fields.index(known)
    constants = [value] * 4
    for at in range(first, first + 3):
        constants[(at + 1) % 4] = _IMPLIES[at % 4](constants[at % 4])
    return Constants(*constants)


def _log_moment_bound(p: Array, sigma: Array) -> Array:
    return jnp.log(p) + p * (jnp.log(sigma) + math.log(2) / 2) + gammaln(p / 2)


def moment_bound(p: ArrayLike, *, sigma: ArrayLike) -> Any:
    """E|X|ᵖ ≤ p(2σ²)^(p/2)·Γ(p/2) for p > 0.

    Args:
        p: The order of the moment.
        sigma: The sub-Gaussian parameter σ of X.

    Returns:
        The bound, in the shape to which the arguments broadcast. It is infinite if it overflows.

    Raises:
        ValueError: If an argument is out of range.
    """
    if not are_scalars(p, sigma):
        p, sigma = within("p", p, 0), within("sigma", sigma, 0)
        (order,) = jax.lax.stop_gradient(floats(p))
        cancelling = 8 + order * jnp.log1p(order)
        bound = jnp.exp(upper_bound(_log_moment_bound, p, sigma, unit=cancelling))
        return jnp.maximum(bound, jnp.finfo(bound.dtype).tiny)
    p, sigma = checks.number("p", p, 0), checks.number("sigma", sigma, 0)
    log_bound = math.log(p) + p / 2 * math.log(2 * sigma**2) + math.lgamma(p / 2)
    return math.exp(log_bound) if log_bound < 709 else math.inf


def even_moment_bound(q: ArrayLike, *, sigma: ArrayLike) -> Any:
    """EX^(2q) ≤ 2·q!(2σ²)^q, which is at most q!(4σ²)^q.

    Args:
        q: Half the order of the moment, a positive integer.
        sigma: The sub-Gaussian parameter σ of X.

    Returns:
        The first of those bounds, in the shape to which the arguments broadcast.

    Raises:
        ValueError: If an argument is out of range.
    """
    if checks.is_traced(q):
        return moment_bound(2.0 * within("q", q, 1, ends="[)"), sigma=sigma)
    orders = [2 * checks.size("q", half) for half in np.ravel(q)]
    return moment_bound(np.reshape(orders, np.shape(q)), sigma=sigma)


def from_even_moments(C: float) -> float:
    """σ = 2√C, if X has mean 0 and EX^(2q) ≤ q!·C^q for every q ≥ 1.

    Args:
        C: The constant in the bound on the moments.

    Returns:
        The sub-Gaussian parameter σ.

    Raises:
        ValueError: If an argument is out of range.
    """
    _nonnegative("C", C)
    return 2 * math.sqrt(C)


class SquareBound(NamedTuple):
    """E exp(t(X² − 1)) ≤ exp(c·t²) for |t| ≤ t_max.

    For k independent copies, Σ(Xᵢ² − 1)/√k has the same c for |t| ≤ √k·t_max.

    Attributes:
        c: The constant in the exponent.
        t_max: The largest |t| at which the bound holds.
    """

    c: float
    t_max: float


def square_bound(K: float) -> SquareBound:
    """The bound on X² − 1 when EX² = 1 and ‖X‖ₚ ≤ K√p for all p ≥ 1.

    Args:
        K: The constant in the bound on the moments, at least 1/√2.

    Returns:
        A `SquareBound`.

    Raises:
        ValueError: If an argument is out of range.
    """
    checks.number("K", K, math.sqrt(0.5) * (1 - 1e-12), ends="[)")  # p = 2 allows no less
    return SquareBound(4 * math.e**2 * K**4 / math.sqrt(math.pi), 1 / (4 * math.e * K * K))


def strict_square_bound(t_max: float) -> SquareBound:
    """The bound on Y² − 1 for Y = a·u, with strictly sub-Gaussian entries a and a unit vector u.

    Args:
        t_max: The largest |t| that the bound must cover, in (0, 1/2).

    Returns:
        A `SquareBound`.

    Raises:
        ValueError: If an argument is out of range.
    """
    checks.number("t_max", t_max, 0, 0.5)
    return SquareBound(float(h(-2 * t_max)) / t_max**2, t_max)


def _log_cost(n: int, eps: float, delta: float) -> float:
    checks.number("eps", eps, 0, 1)
    checks.number("delta", delta, 0, 1)
    return 2 * math.log(checks.size("n", n, low=2)) - math.log(delta)


@entrywise(int)
def min_dim_from_square(n: Any, eps: Any, delta: Any = 0.05, *, bound: SquareBound) -> int:
    """k ≥ 4c·log(n(n − 1)/delta)/eps² keeps all pairs with probability 1 − delta.

    `bound` must hold for a·u for every unit u, not merely for one entry of the row a.

    Args:
        n: The number of points.
        eps: The relative error allowed in squared distances, in (0, 1).
        delta: The probability of failure allowed. Defaults to 0.05.
        bound: A `SquareBound`, such as one from `strict_square_bound`.

    Returns:
        The proved k, or an array of them if the numbers are arrays.

    Raises:
        ValueError: If eps exceeds 2·c·t_max, or a number is out of range.
    """
    cost = _log_cost(n, eps, delta) + math.log1p(-1 / n)
    checks.number("eps (at most 2·c·t_max)", eps, 0, 2 * bound.c * bound.t_max, "(]")
    return math.ceil(4 * bound.c * cost / eps**2)


@entrywise(int)
def min_dim(n: Any, eps: Any, delta: Any = 0.05, *, sigma: Any = 1.0, sharp: bool = False) -> int:
    """k ≥ 100σ⁴·log(n/√delta)/eps² keeps all pairs with probability 1 − delta.

    The entries are independent, of variance 1 and parameter σ ≥ 1, and divided by √k. With
    `sharp`, 100 becomes 79.2, or 13.04 when σ = 1.

    Args:
        n: The number of points.
        eps: The relative error allowed in squared distances, in (0, 1).
        delta: The probability of failure allowed. Defaults to 0.05.
        sigma: The sub-Gaussian parameter σ of an entry. Defaults to 1.0.
        sharp: Whether to use the smaller constants. Defaults to False.

    Returns:
        The proved k, or an array of them if the numbers are arrays.

    Raises:
        ValueError: If an argument is out of range.
    """
    checks.number("sigma", sigma, 1, ends="[)")
    constant = 100 if not sharp else 13.04 if sigma == 1 else 79.2
    return math.ceil(constant * sigma**4 * _log_cost(n, eps, delta) / 2 / eps**2)
