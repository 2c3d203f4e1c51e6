"""Numbers in, numbers out: moments, tail bounds, exact laws and dimensions.

A tail is a failure probability, capped at 1, and two-sided unless it takes a `side`. *Strictly
sub-Gaussian* entries are independent, of variance 1, with E exp(λX) ≤ exp(λ²/2): those of the
gaussian, rademacher, achlioptas and uniform families. The bounds for them also hold for the
orthogonal family.
"""

from jlrp.bounds import inequalities, subgaussian
from jlrp.bounds._codes import code_dim, code_tail
from jlrp.bounds._dimensions import Guarantee, best_scale, guarantee, min_dim, min_eps
from jlrp.bounds._exact import exact_inner_product_tail, exact_norm_tail
from jlrp.bounds._intervals import Rate, clopper_pearson
from jlrp.bounds._moments import (
    Moments,
    distance_moments,
    fourth_moment,
    inner_product_moments,
    norm_moments,
)
from jlrp.bounds._subspaces import subspace_interval
from jlrp.bounds._tails import (
    appendix_exponent,
    chi_square_tail,
    correlated_tail,
    inner_product_mgf,
    inner_product_tail,
    norm_tail,
)

__all__ = [
    "Guarantee",
    "Moments",
    "Rate",
    "appendix_exponent",
    "best_scale",
    "chi_square_tail",
    "clopper_pearson",
    "code_dim",
    "code_tail",
    "correlated_tail",
    "distance_moments",
    "exact_inner_product_tail",
    "exact_norm_tail",
    "fourth_moment",
    "guarantee",
    "inequalities",
    "inner_product_mgf",
    "inner_product_moments",
    "inner_product_tail",
    "min_dim",
    "min_eps",
    "norm_moments",
    "norm_tail",
    "subgaussian",
    "subspace_interval",
]
