"""Sending each k of a grid down the cheapest route that has the right law."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from jlrp.engine._batches import join
from jlrp.engine._plan import Plan
from jlrp.projections import TABLE

Route = Callable[[Plan], PyTree]  # of a plan whose ks are distinct and increasing


def in_order(plan: Plan, run: Route) -> PyTree:
    """The route's columns, in the order and with the repeats of the plan's ks."""
    distinct = sorted(set(plan.ks))
    order = np.searchsorted(distinct, plan.ks)
    return jax.tree.map(lambda cells: cells[:, order], run(plan.at(distinct)))


def route(plan: Plan, d: int, matrix: Route, law: Route) -> PyTree:
    """For a metric that sees only SᵀS, whose law a Gaussian map can give without the matrix."""

    def run(plan: Plan) -> PyTree:
        most = d if plan.sampling == "matrix" else 0
        far = [k for k in plan.ks if plan.family == "gaussian" and k > most]
        near = plan.ks[: len(plan.ks) - len(far)]
        return join([way(plan.at(ks)) for way, ks in ((matrix, near), (law, far)) if ks], axis=1)

    if plan.family == "orthogonal":  # every larger map is an isometry too
        plan = plan.at(min(k, d) for k in plan.ks)
    return in_order(plan, run)


def without_isometries(errors: np.ndarray, plan: Plan, d: int) -> np.ndarray:
    """An isometry has no error: what was measured there is rounding."""
    kept = np.array([not TABLE[plan.family].is_isometry(d, k) for k in plan.ks], errors.dtype)
    return errors * kept.reshape(1, -1, *[1] * (errors.ndim - 2))
