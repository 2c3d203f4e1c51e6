"""How small k can be, for all pairs of n points."""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any, NamedTuple, Self

from jlrp._core import checks
from jlrp._core.types import Option
from jlrp.bounds import rates, subgaussian
from jlrp.bounds._arrays import entrywise
from jlrp.bounds._exact import exact_dimension
from jlrp.bounds._khatri_rao import log_khatri_rao_tail
from jlrp.bounds._numerics import ROUNDING, complement, first_integer, least_integer, least_positive
from jlrp.bounds._proofs import PROOFS, STEEP, Case, Proof
from jlrp.projections._base import MAX_SIZE, Family
from jlrp.projections._families import least_k, resolve_family, specify, traits_of
from jlrp.projections._hadamard import padded

METHODS = ("best", "chernoff", "cubic", "dasgupta_gupta", "subgaussian", "chebyshev")
_MARGIN = 1e-10  # in log probability, above the quadrature's error, so that it never lowers k


class Guarantee(NamedTuple):
    """A dimension, the proved probability that every pair is kept within eps, and its grounds.

    Attributes:
        k: The proved target dimension.
        probability: The proved probability of success.
        scale: The `scale` with which the map must be drawn.
        basis: The kind of proof.
        assumes: Its assumptions, in words.
    """

    k: int
    probability: float
    scale: float  # to pass to `draw`
    basis: str
    assumes: str


def proved_family(
    family: str | Family, options: Mapping[str, Option]
) -> tuple[str, dict[str, Option]]:
    """The built-in family and the options that this stands for. Any other is refused."""
    base, chosen = resolve_family(family, options)
    if base._traits.proof is None:
        raise ValueError(
            f"nothing is proved for {base.name!r}, which is a baseline or a family of your own; "
            "measure it with jlrp.sweep, or check a draw with jlrp.certify"
        )
    return base._traits.proof, chosen


class Law(NamedTuple):
    """A family with a proof, its options, and the d that its law depends on."""

    family: str
    d: int | None
    options: Mapping[str, Option]

    @classmethod
    def checked(cls, given: str | Family, d: int | None, options: Mapping[str, Option]) -> Self:
        family, options = proved_family(given, options)
        if family not in PROOFS:
            raise ValueError(
                f"no constants are proved for {family}: check a draw on your own points with "
                f"jlrp.certify, or choose from {', '.join(PROOFS)}"
            )
        if d is None and PROOFS[family].needs_d:
            raise ValueError(f"the {family} family needs d, the input dimension")
        d = None if d is None else checks.size("d", d)
        specify(family, 1, MAX_SIZE, options)
        return cls(family, d if PROOFS[family].needs_d else None, options)

    def log_failure(self, k: int, eps: float, scale: float = 1.0) -> float:
        proof = PROOFS[self.family]
        options = (
            specify(self.family, self.d or 1, k, self.options).options if proof.drawable else ()
        )
        return proof.log_failure(Case(k, eps, self.d, scale, options))

    def isometric_k(self) -> int | None:
        """The least k at which the map keeps every distance."""
        ks = [] if self.d is None else [self.d, padded(self.d)]
        return next((k for k in ks if traits_of(self.family).is_isometry(ks[0], k)), None)

    def least_k(self, eps: float, budget: float) -> int:
        """For a bound that is worked out for a real map. It is evaluated at the k that it gives."""
        most = self.isometric_k() or MAX_SIZE
        start = min(least_k(self.family, self.options), most)
        k = first_integer(lambda k: self.log_failure(k, eps) <= budget, start, most, 8)
        if k is None:
            more = "".join(f"raise {name}, or " for name in traits_of(self.family).defaults(1, 1))
            raise ValueError(
                f"no k up to {most:,} is proved for {self.family}; {more}let draw_for choose"
            )
        return k


def log_pair_budget(n: int, delta: float) -> float:
    return math.log(checks.number("delta", delta, 0, 1)) - math.log(n * (n - 1) // 2) - _MARGIN


def _chebyshev_dim(proof: Proof, n: int, eps: float, delta: float) -> int:
    """In rational numbers, so that it needs no margin."""
    most = Fraction(delta) * Fraction(eps) ** 2 / (n * (n - 1) // 2)
    ideal = math.ceil(2 / most)
    return first_integer(lambda k: proof.variance(k) <= most, ideal, 2 * ideal, 2) or ideal


def _closed_form(proof: Proof, method: str, n: int, eps: float, delta: float) -> tuple[int, str]:
    if method == "chebyshev":
        return _chebyshev_dim(proof, n, eps, delta), "Chebyshev's inequality"
    if method == "subgaussian":
        return subgaussian.min_dim(n, eps, delta), "Bernstein's inequality"
    cost, rate, basis = {
        "chernoff": (math.log(n * (n - 1)) - math.log(delta), rates.h, "Chernoff's bound"),
        "cubic": (2 * math.log(n) - math.log(delta), rates.g, "Chernoff's, cubic"),
        "dasgupta_gupta": (2 * math.log(n), rates.g, "Chernoff's, cubic"),
    }[method]
    return math.ceil(cost / float(rate(eps)) * (1 + 1e-14)), basis


def _is_khatri_rao(family: str | Family, options: Mapping[str, Option]) -> bool:
    """Or else it is a family of `draw`."""
    if family == "tensor_sketch":
        raise ValueError(
            "no k is proved for tensor_sketch, of which only a variance is known; measure it, or "
            "give draw_tree family='khatri_rao'"
        )
    if family == "khatri_rao" and options:
        raise ValueError(f"khatri_rao takes no options, got {', '.join(options)}")
    return family == "khatri_rao"


def _assumptions(family: str) -> str:
    return (
        f"points fixed before the {family} map is drawn, at this scale and with these options; "
        "a union bound over the pairs; points that are projected in float32 or wider, and are not "
        "far closer to each other than to 0"
    )


def _for_khatri_rao(n: int, eps: float, delta: float) -> Guarantee:
    budget = log_pair_budget(n, delta)
    k = first_integer(lambda k: log_khatri_rao_tail(k, eps) <= budget, 1, MAX_SIZE, 16)
    if k is None:
        raise ValueError(
            f"no k up to {MAX_SIZE:,} is proved for khatri_rao, nor any chance below about 10⁻²⁸ "
            "for one pair; raise eps or delta"
        )
    basis = "comparison with a gradient of rank one"
    return Guarantee(k, complement(delta), 1.0, basis, _assumptions("khatri_rao"))


@entrywise(object)
def guarantee(
    n: Any,
    eps: Any,
    delta: Any = 0.05,
    *,
    family: str | Family = "gaussian",
    d: Any = None,
    method: str = "best",
    rescale: bool = False,
    **options: Option,
) -> Guarantee:
    """`min_dim`, with the probability that it delivers and what it assumes.

    Args:
        n: The number of points.
        eps: The relative error allowed in squared distances, in (0, 1).
        delta: The probability of failure allowed. Defaults to 0.05.
        family: Any built-in family but very_sparse, or `draw_tree`'s "khatri_rao". Defaults to
            "gaussian".
        d: The input dimension, which the orthogonal and Hadamard families need.
        method: One of the methods of `min_dim`. Defaults to "best".
        rescale: Whether the map will be drawn with `best_scale`, which allows a smaller k. Defaults
            to False.
        **options: The family's options, as for `draw`.

    Returns:
        A `Guarantee`. If the numbers are arrays, so are its fields.

    Raises:
        ValueError: If nothing is proved for the family and method, or a number is out of range.

    Examples:
        >>> guarantee(1000, 0.2, method="dasgupta_gupta")[:2]
        (1595, 0.001)
    """
    n = checks.size("n", n, low=2)
    eps = checks.number("eps", eps, 1e-30, 1)
    delta = checks.number("delta", delta, 0, 1)
    checks.choice("method", method, METHODS)
    if _is_khatri_rao(family, options):
        if method != "best" or rescale:
            raise ValueError("only method='best' is proved for khatri_rao, and only at scale 1")
        return _for_khatri_rao(n, eps, delta)
    law = Law.checked(family, d, options)
    family = law.family
    proof = PROOFS[family]
    budget = log_pair_budget(n, delta)
    if law.isometric_k() and eps <= ROUNDING:
        raise ValueError(f"eps must exceed {ROUNDING:g}, which float32 adds even to an isometry")
    if not proof.strict and method != "best" and not (method == "chebyshev" and proof.chebyshev):
        proved = "Chebyshev's bound" if proof.chebyshev else "method='best'"
        raise ValueError(f"only {proved} is proved for {family}; see jlrp.certify")
    if rescale and (method != "best" or not proof.exact):
        raise ValueError("rescale=True needs method='best' and family gaussian or orthogonal")

    def scale(k: int) -> float:
        return _best_scale(k, eps, law.d) if rescale else 1.0

    if proof.drawable:
        k = law.least_k(eps, budget)
        basis = proof.basis
    elif method == "best" and proof.strict:
        k = least_integer(lambda k: law.log_failure(k, eps, scale(k)) <= budget)
        if not proof.exact:
            k = min(k, _chebyshev_dim(proof, n, eps, delta))
        basis = proof.basis
    else:
        k, basis = _closed_form(proof, "chebyshev" if method == "best" else method, n, eps, delta)
    return Guarantee(
        k=min(k, law.isometric_k() or k),
        probability=1 / n if method == "dasgupta_gupta" else complement(delta),
        scale=scale(k),
        basis=basis,
        assumes=_assumptions(family),
    )


@entrywise(int)
def min_dim(
    n: Any,
    eps: Any,
    delta: Any = 0.05,
    *,
    family: str | Family = "gaussian",
    d: Any = None,
    method: str = "best",
    rescale: bool = False,
    **options: Option,
) -> int:
    """A k at which all squared distances among n fixed points keep within a factor 1 ± eps.

    That holds with probability at least 1 − delta, except for "dasgupta_gupta". With
    h(t) = (t − log(1 + t))/2 and g(t) = t²/4 − t³/6, the methods are:

    - "best": the least k that we can prove for the family
    - "chernoff": log(n(n − 1)/delta)/h(eps)
    - "cubic": log(n²/delta)/g(eps)
    - "dasgupta_gupta": 2·log n/g(eps), as in scikit-learn; it proves success with only 1/n
    - "subgaussian": 100·log(n/√delta)/eps²
    - "chebyshev": n(n − 1)/(delta·eps²), the only one for countsketch

    The orthogonal and Hadamard families need d. Only an orthogonal answer never exceeds it. The
    `options` are those of `draw`, with the same defaults: sparse_jl needs more `nonzeros` than
    its 8, which `draw_for` chooses. The fast families have only "best", and their bound holds at
    the k that is returned: for another k, ask `min_eps`.

    The points must be fixed before the map is drawn, with `scale=1`, or with
    `scale=best_scale(k, eps, ...)` if `rescale`. The promise is about the map. Computing Sx adds
    its own rounding, about 10⁻⁶·‖x‖/‖x − y‖ in float32, so centre data that is far from 0.

    Args:
        n: The number of points.
        eps: The relative error allowed in squared distances, in (0, 1).
        delta: The probability of failure allowed. Defaults to 0.05.
        family: Any built-in family but very_sparse, or `draw_tree`'s "khatri_rao". Defaults to
            "gaussian".
        d: The input dimension, which the orthogonal and Hadamard families need.
        method: One of the names above. Defaults to "best".
        rescale: Whether the map will be drawn with `best_scale`, which allows a smaller k. Defaults
            to False.
        **options: The family's options, as for `draw`.

    Returns:
        The proved k, or an array of them if the numbers are arrays.

    Raises:
        ValueError: If nothing is proved for the family and method, or a number is out of range.

    Examples:
        >>> min_dim(10**6, 0.1), min_dim(10**6, 0.1, family="orthogonal", d=1536)
        (11511, 1409)
        >>> min_dim([10**3, 10**6], 0.1)
        array([ 5806, 11511])
    """
    return guarantee(n, eps, delta, family=family, d=d, method=method, rescale=rescale, **options).k


@entrywise(float)
def min_eps(
    n: Any,
    k: Any,
    delta: Any = 0.05,
    *,
    family: str | Family = "gaussian",
    d: Any = None,
    **options: Option,
) -> float:
    """The least eps that `min_dim` can prove at k, on the same assumptions and at scale 1.

    Args:
        n: The number of points.
        k: The target dimension.
        delta: The probability of failure allowed. Defaults to 0.05.
        family: Any built-in family but very_sparse, or `draw_tree`'s "khatri_rao". Defaults to
            "gaussian".
        d: The input dimension, which the orthogonal and Hadamard families need.
        **options: The family's options, as for `draw`.

    Returns:
        The proved eps. One of 1 or more only limits stretching. For a map that keeps every length
        exactly, it is the rounding of float32. It is an array if the numbers are arrays.

    Raises:
        ValueError: If nothing is proved for the family, or a number is out of range.

    Examples:
        >>> import jlrp
        >>> round(jlrp.min_eps(1000, 500), 3)
        0.364
    """
    n = checks.size("n", n, low=2)
    k = checks.size("k", k)
    budget = log_pair_budget(n, delta)
    if _is_khatri_rao(family, options):
        return least_positive(lambda eps: log_khatri_rao_tail(k, eps) <= budget)
    law = Law.checked(family, d, options)
    return least_positive(lambda eps: law.log_failure(k, eps) <= budget)


def _best_scale(k: int, eps: float, d: int | None) -> float:
    if d is None:
        return math.sqrt(eps / math.atanh(eps))
    if k >= d:
        return 1.0
    # The density is equal at both ends of the window, unless it rises all the way to Beta = 1.
    log_rho = 2 * math.atanh(eps) * k / (d - k - 2) if d - k > 2 else math.inf
    inverse_lambda = 1 + eps + 2 * eps / math.expm1(min(log_rho, 700))
    if d - k < STEEP and inverse_lambda < 1 + eps + ROUNDING:  # float32 would cross the cliff
        inverse_lambda = 1 + eps - ROUNDING * (1 + 1e-4)
    return math.sqrt(k / d * inverse_lambda)


@entrywise(float)
def best_scale(k: Any, eps: Any, *, family: str = "gaussian", d: Any = None) -> float:
    """The `scale` for `draw` that makes one pair least likely to leave 1 ± eps.

    The map is then biased. For the orthogonal family and eps < 1/2, no map chosen without seeing
    the data fails less often (Skorski, COLT 2021). Near k = d that best scale stretches most pairs
    by almost exactly 1 + eps, so it is lowered by 2·10⁻⁶. Only `min_dim(..., rescale=True)` holds
    for a rescaled map: `min_eps` and the bounds for networks do not.

    Args:
        k: The target dimension.
        eps: The relative error allowed in squared distances, in (0, 1).
        family: "gaussian" or "orthogonal". Defaults to "gaussian".
        d: The input dimension, which the orthogonal family needs.

    Returns:
        The number to pass to `draw` as `scale`, or an array of them if the numbers are arrays.

    Raises:
        ValueError: If the family has no exact law, or a number is out of range.

    Examples:
        >>> import jlrp
        >>> round(jlrp.best_scale(1353, 0.1, family="orthogonal", d=1536), 4)
        1.0097
    """
    eps = checks.number("eps", eps, 0, 1)
    return _best_scale(checks.size("k", k), eps, exact_dimension(family, d))
