"""The sweep of a network behind equation (2)."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from flax import nnx
from jax import Array, lax
from jaxtyping import Float

from jlrp import hardware
from jlrp.base import (
    Matrix,
    Option,
    Points,
    checks,
    dtypes,
    is_sparse,
    on_dense_rows,
    on_device,
    rows_times,
    times,
)
from jlrp.engine import Maps, Plan, route, run_grid, run_trials, steps_for, without_isometries
from jlrp.hardware import each
from jlrp.network import Network, RadialNet, check_unprojected, differences, in_eval_mode, score
from jlrp.projections import normals, project
from jlrp.sweep import _wishart
from jlrp.sweep._span import in_own_span
from jlrp.sweep._wishart import Cells

Metrics = dict[str, Array]


class _Problem(NamedTuple):
    net: Network
    x: Array  # the points; a BCOO if they are sparse
    w: Array
    y: Array | None  # labels, if there are any


def _exact(problem: _Problem) -> tuple[Array, Callable[[Array], Metrics]]:
    """What the units see with no projection, and the metrics of what they see instead."""
    net, x, w, y = problem

    def head(products: Array) -> Array:
        return nnx.clone(net)._outputs(products)  # a layer may change its own state

    exact = net._products(x, w)
    reference = head(exact)

    def metrics(products: Array) -> Metrics:
        outputs = head(products)
        found = {"error": jnp.max(jnp.abs(outputs.astype(w.dtype) - reference.astype(w.dtype)))}
        return found if y is None else found | {"score": score(outputs, y)}

    return exact, metrics


def _matrix_kernel(keys: Array, maps: Maps, data: tuple[_Problem, Array | None]) -> Metrics:
    problem, origin = data
    (net, x, w, _), (exact, metrics), steps = problem, _exact(problem), steps_for(maps.ks)

    def step(total: Array, block: tuple[Array, Array, Array]) -> tuple[Array, Metrics]:
        images, weights, gain = block
        total += net._products(images.T, weights.T)
        return total, metrics(gain * total)

    def trial(key: Array) -> Metrics:
        S = maps.draw(key)

        def images(rows: Array) -> Array:
            if origin is None:
                return project(S, rows)
            return on_dense_rows(lambda block: project(S, block - origin[None, :]), rows)

        blocks = steps.blocks(images(x)), steps.blocks(images(w)), jnp.asarray(steps.gains, w.dtype)
        found = hardware.scan(step, jnp.zeros_like(exact), blocks)[1]
        return jax.tree.map(lambda values: values[steps.ends], found)

    return each(trial, keys)


def _law_kernel(keys: Array, data: tuple[_Problem, Array, Array, Cells]) -> Metrics:
    """With Wᵀ = QC, a map is a Wishart on Q and independent normals off it. See docs/proofs.md."""
    problem, Q, C, grid = data
    (exact, metrics), A = _exact(problem), rows_times(problem.x, Q)

    def trial(key: Array) -> Metrics:
        Z = normals(key, *Q.shape).astype(Q.dtype)
        B = rows_times(problem.x, Z) - times(A, times(Q.T, Z))

        def cell(F: Array, k: Array) -> Metrics:
            F = F.astype(Q.dtype)
            RC = C + times(F.T, C)
            on, off = times(F, RC) + times(F.T, C), RC * lax.rsqrt(k).astype(Q.dtype)
            return metrics(exact + (times(A, on) + times(B, off)))

        return _wishart.over_cells(cell, key, Q.shape[1], grid, _wishart.lean_bartlett)

    return each(trial, keys)


def _radial_law_kernel(keys: Array, data: tuple[_Problem, Cells]) -> Metrics:
    problem, grid = data
    (_, x, w, _), (exact, metrics) = problem, _exact(problem)

    def cell(F: Array, _: Array) -> Metrics:
        return metrics(exact + differences(x, w, _wishart.excess(F, x), _wishart.excess(F, w)))

    return each(lambda key: _wishart.over_cells(cell, key, x.shape[1], grid), keys)


def _radial_law(key: Array, problem: _Problem, X: Matrix, plan: Plan) -> Metrics:
    """Radial units need norms too, so the Wishart is on the span of the points and centres."""
    n, w = X.shape[0], problem.w
    rows: Matrix
    if checks.is_traced(problem):
        rows = jnp.vstack([on_dense_rows(jnp.asarray, problem.x), w])
    elif is_sparse(X):
        rows = in_own_span(scipy.sparse.vstack([X, np.asarray(w)], "csr", w.dtype))
    else:
        rows = in_own_span(np.vstack([X, w]).astype(w.dtype))
    rows = jnp.asarray(rows - rows[n:].mean(axis=0, keepdims=True), w.dtype)
    data = problem._replace(x=rows[:n], w=rows[n:]), _wishart.cells(plan.ks)
    return run_trials(_radial_law_kernel, key, data, plan, 12 * (rows.size + rows.shape[1] ** 2))


@jax.jit
def _factored(w: Array) -> tuple[Array, Array]:
    with jax.default_matmul_precision("highest"):
        return jnp.linalg.qr(w.T)


def network_metrics(key: Array, net: Network, X: Points, y: Matrix | None, plan: Plan) -> Metrics:
    """The largest "error" for each trial and k, and the "score" if there are labels."""
    check_unprojected(net)
    net, plan = in_eval_mode(net), plan.retracing(net._has_user_code)
    rows = checks.points(X, net.d)
    dtype, (n, d) = dtypes("X", rows.dtype)[1], rows.shape
    labels = None if y is None else jnp.asarray(y)
    problem = _Problem(net, on_device(rows).astype(dtype), net._first.astype(dtype), labels)
    unit = 3 * dtype.itemsize

    def matrix(plan: Plan) -> Metrics:
        data, units = (problem, net._origin()), unit * n * net.hidden
        return run_grid(
            _matrix_kernel, key, data, plan, d=d, rows=n + net.hidden, extra_bytes=units
        )

    def law(plan: Plan) -> Metrics:
        if isinstance(net, RadialNet):
            return _radial_law(key, problem, rows, plan)
        data = problem, *_factored(problem.w), _wishart.cells(plan.ks)
        return run_trials(_law_kernel, key, data, plan, unit * net.hidden * (n + d))

    found = route(plan, d, matrix, law)
    return found | {"error": without_isometries(found["error"], plan, d)}


@hardware.off_mesh
def network_errors(
    key: Array,
    net: Network,
    X: Points,
    *,
    ks: Iterable[int],
    trials: int | range,
    family: str = "gaussian",
    memory: int | None = None,
    sampling: str = "matrix",
    **options: Option,
) -> Float[Array, "trials ks"]:
    """The largest |net(x) − compress(net, S)(x)| over X and the outputs, for each trial and k.

    With `sampling="law"`, Gaussian cells have the right law but no matrix: a trial costs one
    forward pass, whatever k is. Cells with k > d are always drawn that way.
    """
    plan = Plan.checked(ks, trials, family, options, memory, sampling)
    return jnp.asarray(network_metrics(key, net, X, None, plan)["error"])
