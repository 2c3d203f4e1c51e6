"""From n, d and eps to a map that is proved and cheap."""

import math
from collections.abc import Mapping

from jax import Array

from jlrp._backend.memory import device_memory
from jlrp._core import checks
from jlrp._core.types import Option
from jlrp.bounds._dimensions import Law, log_pair_budget, min_dim, proved_family
from jlrp.bounds._numerics import first_integer
from jlrp.projections._base import MAX_SIZE, Family, MapSpec, Projection
from jlrp.projections._families import FAMILIES, draw_from_spec, specify, traits_of

_MOST = 1.35  # times the Gaussian k, for the sake of speed
_SPARSE = 1.3  # the same for sparse_jl, whose non-zeros grow quickly below it
_WORTH_A_QR = 0.95
_SLOWER = 4  # a structured map's operation costs about so many of a dense product's


def dense_family(n: int, eps: float, delta: float, d: int | None) -> str:
    """Orthogonal if that saves 5% of k, for it costs a QR factorisation; and else Gaussian."""
    if d is None:
        return "gaussian"
    k = {f: min_dim(n, eps, delta, family=f, d=d) for f in ("gaussian", "orthogonal")}
    return "orthogonal" if k["orthogonal"] <= min(_WORTH_A_QR * k["gaussian"], d) else "gaussian"


def good_options(family: str, n: int, eps: float, delta: float) -> dict[str, Option]:
    """For sparse_jl, the fewest non-zeros that are proved at 1.3 times the Gaussian k."""
    if "nonzeros" not in traits_of(family).defaults(1, 1):
        return {}
    k = min(int(_SPARSE * min_dim(n, eps, delta)), MAX_SIZE)
    budget = log_pair_budget(n, delta)

    def enough(nonzeros: int) -> bool:
        return Law(family, None, {"nonzeros": nonzeros}).log_failure(k, eps) <= budget

    count = first_integer(enough, 1, max(k // 3, 1), 2)
    return {"nonzeros": count or math.ceil(-budget / eps)}


def choose(
    n: int,
    d: int,
    eps: float,
    delta: float,
    family: str | Family,
    sparse: bool,
    options: Mapping[str, Option],
) -> MapSpec:
    """The family, k and options of `draw_for`. Options that are given are kept."""
    if isinstance(family, Family):
        family, options = proved_family(family, options)
    checks.choice("family", family, ("auto", *FAMILIES))

    def proved(family: str) -> MapSpec:
        its_options = options or good_options(family, n, eps, delta)
        return specify(
            family,
            d,
            min_dim(n, eps, delta, family=family, d=d, method="best", rescale=False, **its_options),
            its_options,
        )

    if family != "auto":
        return proved(family)
    if options:
        raise ValueError(
            f"family 'auto' chooses its own options; name a family to set {min(options)}"
        )
    dense = proved(dense_family(n, eps, delta, d))
    fast = proved("sparse_jl" if sparse else "srht2")
    if not dense.traits.regenerates and 16 * dense.cost.memory > device_memory():
        dense = proved("gaussian")  # which need not be stored
    ours, theirs = (S.cost.nonzero if sparse else S.cost.dense for S in (fast, dense))
    # Near d, the orthogonal k is far below the Gaussian, and is the one to compare with.
    fair = min_dim(n, eps, delta) if 4 * fast.k <= d else dense.k
    return fast if fast.k <= _MOST * fair and fast.k < d and _SLOWER * ours < theirs else dense


def draw_for(
    key: Array,
    *,
    n: int,
    d: int,
    eps: float,
    delta: float = 0.05,
    family: str | Family = "auto",
    sparse: bool = False,
) -> Projection:
    """Choose k and draw a map that keeps all squared distances among n points within 1 ± eps.

    That is proved, with probability 1 − delta and on the assumptions of `min_dim`.

    Args:
        key: A PRNG key, such as `jax.random.key(0)`.
        n: The number of points.
        d: The input dimension.
        eps: The relative error allowed in squared distances, in (0, 1).
        delta: The probability of failure allowed. Defaults to 0.05.
        family: "auto" prefers a fast map: srht2, or sparse_jl for sparse rows. It falls back to a
            dense map when the fast one would need over 35% more dimensions, or would save no work.
            A named family gets its least proved k, and sparse_jl gets enough `nonzeros`. Defaults
            to "auto".
        sparse: Whether the rows to be projected are sparse. Defaults to False.

    Returns:
        The `Projection`. Its `k` may be d or more, if nothing smaller is proved.

    Raises:
        ValueError: If nothing is proved for the family, or a number is out of range.

    Examples:
        >>> import jax
        >>> draw_for(jax.random.key(0), n=1000, d=4096, eps=0.3)
        Projection('srht2', d=4096, k=777)
    """
    checks.key(key)
    return draw_from_spec(key, choose(n, d, eps, delta, family, sparse, {}))
