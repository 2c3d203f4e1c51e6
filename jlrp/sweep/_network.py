"""The sweep of a network behind the paper's equation (2)."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from flax import nnx
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Float

from jlrp._backend.devices import map_trials
from jlrp._backend.linalg import matmul, qr
from jlrp._backend.meshes import off_mesh, scan
from jlrp._core import checks
from jlrp._core.checks import is_sparse
from jlrp._core.conversion import as_points, to_labels, to_rows
from jlrp._core.rows import Rows, dtypes, map_dense, rows_matmul
from jlrp._core.types import Matrix, Points
from jlrp._engine.maps import LawGrid, Maps
from jlrp._engine.measurement import Measurement, evaluate
from jlrp._engine.plan import Plan
from jlrp.network._base import Network, check_unprojected, in_eval_mode
from jlrp.network._models import RadialNet, centred_products
from jlrp.network._training import score
from jlrp.projections._apply import project
from jlrp.projections._base import Family, Projection
from jlrp.projections._bits import normals
from jlrp.sweep import _wishart

Metrics = dict[str, Array]


class _Problem(NamedTuple):
    net: Network
    points: Rows
    weights: Array  # of the first layer, as rows
    labels: Array | None


def _metrics_against(problem: _Problem, exact: Array) -> Callable[[Array], Metrics]:
    """The metrics of what the units see behind a map, given what they see without one."""
    dtype = problem.weights.dtype

    def head(products: Array) -> Array:
        return nnx.clone(problem.net)._outputs(products)  # a layer may change its own state

    reference = head(exact).astype(dtype)

    def metrics(products: Array) -> Metrics:
        outputs = head(products)
        values = {"error": jnp.max(jnp.abs(outputs.astype(dtype) - reference))}
        if problem.labels is not None:
            values["score"] = score(outputs, problem.labels)
        return values

    return metrics


def _from_maps(problem: _Problem, origin: Array | None, keys: Array, maps: Maps) -> Metrics:
    """Project the points and the weights once, and add up their products block by block."""
    exact = problem.net._products(problem.points, problem.weights)
    metrics = _metrics_against(problem, exact)
    steps = maps.steps()
    gains = jnp.asarray(steps.gains, exact.dtype)

    def sketches(S: Projection, rows: Rows) -> Array:
        if origin is None:
            return project(S, rows)
        return map_dense(lambda block: project(S, block - origin[None, :]), rows)

    def add_block(total: Array, block: tuple[Array, Array, Array]) -> tuple[Array, Metrics]:
        points, weights, gain = block
        total += problem.net._products(points.T, weights.T)
        return total, metrics(gain * total)

    def trial(key: Array) -> Metrics:
        S = maps.draw(key)
        points = steps.blocks(sketches(S, problem.points))
        weights = steps.blocks(sketches(S, problem.weights))
        _, per_k = scan(add_block, jnp.zeros_like(exact), (points, weights, gains))
        return jax.tree.map(lambda values: values[steps.ends], per_k)

    return map_trials(trial, keys)


class _Span(NamedTuple):
    """With Wᵀ = QC, what all the trials by law share."""

    Q: Array
    C: Array
    A: Array  # the points' coordinates on Q
    exact: Array  # their products with the weights


def _plain_product(points: Rows, B: Array) -> Array:
    """For a product that only scales an error. Its long sums need no blocks, which are slower."""
    return matmul(points, B) if isinstance(points, Array) else rows_matmul(points, B)


@jax.jit
def _span_of(points: Rows, weights: Array) -> _Span:
    Q, C = qr(weights.T)
    return _Span(Q, C, _plain_product(points, Q), rows_matmul(points, weights.T))


def _from_law(problem: _Problem, span: _Span, keys: Array, grid: LawGrid) -> Metrics:
    """A map is a Wishart on the weights' span, and normals off it. See docs/proofs.md."""
    Q, C, A, exact = span
    metrics = _metrics_against(problem, exact)

    def trial(key: Array) -> Metrics:
        Z = normals(key, *Q.shape).astype(Q.dtype)
        B = _plain_product(problem.points, Z) - matmul(A, matmul(Q.T, Z))

        def cell(F: Array, k: Array) -> Metrics:
            F = F.astype(Q.dtype)
            RC = C + matmul(F.T, C)
            on_span = matmul(F, RC) + matmul(F.T, C)
            off_span = RC * lax.rsqrt(k).astype(Q.dtype)
            return metrics(exact + (matmul(A, on_span) + matmul(B, off_span)))

        return _wishart.over_ks(cell, key, Q.shape[1], grid, _wishart.lean_bartlett)

    return map_trials(trial, keys)


def _radial_from_law(problem: _Problem, keys: Array, grid: LawGrid) -> Metrics:
    x = problem.points
    w = problem.weights
    assert isinstance(x, Array)
    exact = problem.net._products(x, w)
    metrics = _metrics_against(problem, exact)

    def cell(F: Array, _: Array) -> Metrics:
        return metrics(exact + centred_products(x, w, _wishart.excess(F, x), _wishart.excess(F, w)))

    return map_trials(lambda key: _wishart.over_ks(cell, key, x.shape[1], grid), keys)


def _in_joint_span(problem: _Problem, X: Matrix) -> _Problem:
    """Radial units need norms too, so their Wishart is on the span of the points and centres."""
    n = X.shape[0]
    w = problem.weights
    rows: Matrix
    if checks.is_traced(problem):
        rows = jnp.vstack([map_dense(jnp.asarray, problem.points), w])
    elif is_sparse(X):
        rows = _wishart.in_own_span(scipy.sparse.vstack([X, np.asarray(w)], "csr", w.dtype))
    else:
        rows = _wishart.in_own_span(np.vstack([X, w]).astype(w.dtype))
    centred = jnp.asarray(rows - rows[n:].mean(axis=0, keepdims=True), w.dtype)
    return problem._replace(points=centred[:n], weights=centred[n:])


def network_measurement(net: Network, X: Points, y: Matrix | None = None) -> Measurement:
    """The largest "error" of an output, and the "score" if there are labels."""
    check_unprojected(net)
    net = in_eval_mode(net)
    rows = as_points(X, net.d)
    dtype = dtypes("X", rows.dtype)[1]
    labels = None if y is None else to_labels(y)
    problem = _Problem(net, to_rows(rows).astype(dtype), net._first.astype(dtype), labels)

    @functools.cache
    def from_law() -> Partial:
        if isinstance(net, RadialNet):
            return Partial(_radial_from_law, _in_joint_span(problem, rows))
        return Partial(_from_law, problem, _span_of(problem.points, problem.weights))

    # Trials share the points. Each has only what the units see, and a draw as large as the weights.
    trial_bytes = dtype.itemsize * net.hidden * (rows.shape[0] + net.d)
    return Measurement(
        net.d,
        rows=rows.shape[0] + net.hidden,
        from_maps=lambda: Partial(_from_maps, problem, net._origin()),
        from_law=from_law,
        zero_at_isometry=("error",),
        working_bytes=None if isinstance(net, RadialNet) else trial_bytes,
        has_user_code=net._has_user_code,
    )


@off_mesh
def network_errors(
    key: Array,
    net: Network,
    X: Points,
    *,
    ks: Iterable[int],
    trials: int | range,
    family: str | Family = "gaussian",
    memory: int | None = None,
    sampling: str = "matrix",
    **options: Any,
) -> Float[Array, "trials ks"]:
    """Measure the largest change of a network's outputs behind a map, for each trial and k.

    Gaussian cells with k > d are always drawn with no matrix. A trial then costs one forward pass,
    whatever k is.

    Args:
        key: A PRNG key, such as `jax.random.key(0)`.
        net: A `SigmoidNet`, `DeepNet` or `RadialNet` with d inputs.
        X: The points, as the rows of an (n, d) matrix, dense or sparse.
        ks: The target dimensions.
        trials: The number of draws, or a range of trial numbers. Trial t uses the map
            `draw(jax.random.fold_in(key, t), family, d=d, k=k)`.
        family: The name of a built-in family, or a `Family`. Defaults to "gaussian".
        memory: The bytes that a batch of trials may take on one device. By default it is 512 MB on
            a CPU, and a quarter of the memory of an accelerator.
        sampling: "matrix" draws each map. "law" gives Gaussian cells the right distribution without
            drawing a matrix. Defaults to "matrix".
        **options: The family's options, as for `draw`.

    Returns:
        The largest |net(x) − compress(net, S)(x)| over the rows of X and the outputs, of shape
        (trials, len(ks)).

    Raises:
        ValueError: If the data is not finite or has the wrong shape, or an argument is out of
            range.

    Examples:
        >>> import jax, jlrp
        >>> from flax import nnx
        >>> net = jlrp.network.SigmoidNet(20, 8, rngs=nnx.Rngs(0))
        >>> X = jax.random.normal(jax.random.key(1), (50, 20))
        >>> jlrp.sweep.network_errors(jax.random.key(0), net, X, ks=[4, 16], trials=3).shape
        (3, 2)
    """
    plan = Plan.checked(ks, trials, family, options, memory, sampling)
    return jax.device_put(evaluate(key, network_measurement(net, X), plan)["error"])
