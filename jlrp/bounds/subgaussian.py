"""Sub-Gaussian variables: X has parameter σ if E exp(tX) ≤ exp(σ²t²/2) for every t.

Such an X has mean 0 and variance at most σ². Apart from `tail`, these are plain float functions.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jlrp._core import checks
from jlrp.bounds._tails import floats, probability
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
    """
    checks.choice("law", law, _LAWS)
    _nonnegative("variance", variance)
    return math.sqrt(variance)


def bounded(low: float, high: float) -> float:
    """Hoeffding's σ = (high − low)/2 for any X of mean 0 in [low, high]."""
    checks.number("low", low, -math.inf, 0, "(]")
    _nonnegative("high", high)
    return (high - low) / 2


def scaled(sigma: float, factor: float) -> float:
    """The σ of factor·X."""
    _nonnegative("sigma", sigma)
    return abs(factor) * sigma


def sum_of(*sigmas: float) -> float:
    """The σ of a sum, however its terms depend on each other."""
    _nonnegative("sigma", *sigmas)
    return math.fsum(sigmas)


def independent_sum(*sigmas: float) -> float:
    """The σ of a sum of independent terms."""
    _nonnegative("sigma", *sigmas)
    return math.hypot(*sigmas)


def tail(t: ArrayLike, *, sigma: ArrayLike, log: bool = False) -> Array:
    """P(|X| ≥ t) ≤ 2exp(−t²/(2σ²)), as a JAX function."""
    checks.within("t", t, 0, ends="[)")
    checks.within("sigma", sigma, 0)
    t, sigma = floats(t, sigma)
    return probability(jnp.log(2) - (t / sigma) ** 2 / 2, log)


class Constants(NamedTuple):
    """Four ways to say that an X of mean 0 is sub-Gaussian."""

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


def moment_bound(p: float, *, sigma: float) -> float:
    """E|X|ᵖ ≤ p(2σ²)^(p/2)·Γ(p/2) for p > 0."""
    checks.number("p", p, 0)
    checks.number("sigma", sigma, 0)
    log_bound = math.log(p) + p / 2 * math.log(2 * sigma**2) + math.lgamma(p / 2)
    return math.exp(log_bound) if log_bound < 709 else math.inf


def even_moment_bound(q: int, *, sigma: float) -> float:
    """EX^(2q) ≤ 2·q!(2σ²)^q, which is at most q!(4σ²)^q."""
    return moment_bound(2 * checks.size("q", q), sigma=sigma)


def from_even_moments(C: float) -> float:
    """σ = 2√C, if X has mean 0 and EX^(2q) ≤ q!·C^q for every q ≥ 1."""
    _nonnegative("C", C)
    return 2 * math.sqrt(C)


class SquareBound(NamedTuple):
    """E exp(t(X² − 1)) ≤ exp(c·t²) for |t| ≤ t_max.

    For k independent copies, Σ(Xᵢ² − 1)/√k has the same c for |t| ≤ √k·t_max.
    """

    c: float
    t_max: float


def square_bound(K: float) -> SquareBound:
    """The bound on X² − 1 when EX² = 1 and ‖X‖ₚ ≤ K√p for all p ≥ 1."""
    checks.number("K", K, math.sqrt(0.5) * (1 - 1e-12), ends="[)")  # p = 2 allows no less
    return SquareBound(4 * math.e**2 * K**4 / math.sqrt(math.pi), 1 / (4 * math.e * K * K))


def strict_square_bound(t_max: float) -> SquareBound:
    """The bound on Y² − 1 for Y = a·u, with strict entries a and any unit vector u."""
    checks.number("t_max", t_max, 0, 0.5)
    return SquareBound(float(h(-2 * t_max)) / t_max**2, t_max)


def _log_cost(n: int, eps: float, delta: float) -> float:
    checks.number("eps", eps, 0, 1)
    checks.number("delta", delta, 0, 1)
    return 2 * math.log(checks.size("n", n, low=2)) - math.log(delta)


def min_dim_from_square(n: int, eps: float, delta: float = 0.05, *, bound: SquareBound) -> int:
    """k ≥ 4c·log(n(n − 1)/delta)/eps² keeps all pairs with probability 1 − delta.

    `bound` must hold for a·u for every unit u, not merely for one entry of the row a.
    """
    cost = _log_cost(n, eps, delta) + math.log1p(-1 / n)
    checks.number("eps (at most 2·c·t_max)", eps, 0, 2 * bound.c * bound.t_max, "(]")
    return math.ceil(4 * bound.c * cost / eps**2)


def min_dim(
    n: int, eps: float, delta: float = 0.05, *, sigma: float = 1.0, sharp: bool = False
) -> int:
    """k ≥ 100σ⁴·log(n/√delta)/eps² keeps all pairs with probability 1 − delta.

    The entries are independent, of variance 1 and parameter σ ≥ 1, and divided by √k. With
    `sharp`, 100 becomes 79.2, or 13.04 when σ = 1.
    """
    checks.number("sigma", sigma, 1, ends="[)")
    constant = 100 if not sharp else 13.04 if sigma == 1 else 79.2
    return math.ceil(constant * sigma**4 * _log_cost(n, eps, delta) / 2 / eps**2)
