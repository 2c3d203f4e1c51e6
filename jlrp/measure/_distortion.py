"""How far a map moves distances: over all pairs, along a grid of k, or over a sample of pairs."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jlrp._backend.devices import map_trials, precision_for, profile
from jlrp._backend.linalg import blocked_matmul, inner_products
from jlrp._backend.memory import require_memory
from jlrp._backend.meshes import off_mesh, scan
from jlrp._core import checks
from jlrp._core.checks import is_sparse
from jlrp._core.conversion import as_points, to_dense_rows
from jlrp._core.rows import Rows, dense, dtypes, on_host
from jlrp._core.types import Matrix, Points
from jlrp._engine.maps import Maps
from jlrp.bounds._intervals import Rate, clopper_pearson
from jlrp.measure._pairs import Pairs, prepare_pairs, squared_distances
from jlrp.measure._points import unit_differences
from jlrp.projections._apply import project
from jlrp.projections._base import Projection, check_projection


class Distortion(NamedTuple):
    """How far a map moves squared distances, as ratios ‖Sa − Sb‖²/‖a − b‖².

    Attributes:
        low: The least ratio.
        high: The largest ratio.
        worst: The largest |ratio − 1|, which is the eps that the map achieves.
    """

    low: Array
    high: Array
    worst: Array


@jax.jit
def measure_pairs(S: Projection, pairs: Pairs, weights: Array | None = None) -> Distortion:
    Y = pairs.sketches(S)
    norms = jnp.sum(Y * Y, axis=-1)

    def extremes(ratio: Array, real: Array) -> Array:
        return jnp.stack([jnp.max(r, where=real, initial=-jnp.inf) for r in (-ratio, ratio)])

    def on_tile(i: Array, j: Array, weights: Array) -> Array:
        D = squared_distances(norms[i], norms[j], inner_products(Y[i], Y[j]))
        return extremes(jnp.maximum(D, 0) * weights, weights > 0)

    def on_close(directions: Rows, real: Array) -> Array:
        return extremes(jnp.sum(project(S, directions) ** 2, axis=1), real)

    ends = pairs.largest(on_tile, on_close, jnp.full(2, -jnp.inf, Y.dtype), weights)
    low, high = jnp.where(jnp.isneginf(ends), 1, jnp.abs(ends))  # 1 when all points are equal
    return Distortion(low, high, jnp.maximum(1 - low, high - 1))


@off_mesh
def distortion(S: Projection, X: Points) -> Distortion:
    """How far S moves the squared distances among the rows of X. Equal rows are not a pair.

    A NumPy float64 X is centred and differenced in float64, even when JAX is in float32. S may be
    traced. So may X, but then every pair is projected separately, which costs n²dk.
    Sparse rows stay sparse.

    Args:
        S: A projection from d to k dimensions.
        X: The points, as the rows of an (n, d) matrix, dense or sparse.

    Returns:
        A `Distortion`, with the `low` and `high` ratio and the `worst` error.

    Raises:
        ValueError: If X has fewer than two rows, is not finite, or does not have d columns.

    Examples:
        >>> import jlrp
        >>> S = jlrp.draw(jax.random.key(0), "orthogonal", d=8, k=8)
        >>> bool(distortion(S, jnp.eye(8)).worst < 1e-5)
        True
    """
    check_projection(S)
    rows = as_points(X, S.d, least=2)
    dtype = dtypes("X", rows.dtype)[1]
    pairs = prepare_pairs(rows)
    with precision_for(pairs):
        return Distortion(*(value.astype(dtype) for value in measure_pairs(pairs.beside(S), pairs)))


def worst_distortions(pairs: Pairs, keys: Array, maps: Maps) -> dict[str, Array]:
    """The "worst" distortion for each trial and k, from one draw at the largest k."""
    steps = maps.steps()
    # Up to its gain, the error of a pair is a running sum: each block adds its share of the
    # squared distance, less the share that was expected of it.
    shares = jnp.asarray(np.diff(1 / steps.gains, prepend=0), pairs.dtype)
    # A user's function may close over values of its trial, and then cannot be kept beyond it.
    keeps_maps = maps.spec.traits.build is not None

    def projected(key: Array) -> tuple[Projection | Array, Array, Array]:
        S = maps.draw(key)
        Y = steps.blocks(pairs.sketches(S))
        return S if keeps_maps else key, Y, jnp.sum(Y * Y, axis=-2)

    kept, Y, norms = map_trials(projected, keys)

    def on_tile(i: Array, j: Array, weights: Array) -> Array:
        def step(t: Array, errors: Array, s: Array) -> tuple[Array, Array]:
            products = blocked_matmul(Y[t, i, s].T, Y[t, j, s])
            added = squared_distances(norms[t, i, s], norms[t, j, s], products) * weights
            errors += jnp.where(weights > 0, added - shares[s], 0)
            return errors, jnp.max(jnp.abs(errors))

        zero = jnp.zeros_like(weights)
        order = jnp.arange(len(shares))
        return map_trials(lambda t: scan(partial(step, t), zero, order)[1], jnp.arange(len(keys)))

    def on_close(directions: Rows, real: Array) -> Array:
        def worst(map_or_key: Any) -> Array:
            S = map_or_key if keeps_maps else maps.draw(map_or_key)
            added = jnp.sum(steps.blocks(project(S, directions)) ** 2, axis=1)
            errors = jnp.cumsum(added - shares[:, None], axis=0)
            return jnp.max(jnp.where(real[None, :], jnp.abs(errors), 0), axis=1)

        return map_trials(worst, kept)

    largest = pairs.largest(on_tile, on_close, jnp.zeros((len(keys), len(shares)), shares.dtype))
    return {"worst": (largest * jnp.asarray(steps.gains, largest.dtype)[None, :])[:, steps.ends]}


def _row_basis(X: Matrix) -> tuple[Matrix, Array | np.ndarray]:
    """Orthonormal rows that span those of X, and which of them belong to that span."""
    is_fine = X.dtype.itemsize >= 8 or (X.dtype.kind in "iub" and not checks.is_traced(X))
    eps = jnp.finfo(float if is_fine else dtypes("X", X.dtype)[1]).eps
    rounding = max(16, min(X.shape)) * eps
    rows: Any = to_dense_rows(X) if checks.is_traced(X) else on_host(X)
    used = np.unique(rows.indices) if is_sparse(rows) and rows.nnz else slice(None)
    library: Any = jnp if checks.is_traced(X) else np
    if library is np:
        require_memory(32 * math.prod(rows[:, used].shape), f"a basis of {X.shape[0]:,} rows")
        rows = dense(rows[:, used]).astype(float)
    # An exact change of scale, after which no square overflows or underflows.
    rows = rows.astype(library.result_type(rows, 1.0))
    rows = library.ldexp(rows, -library.frexp(abs(rows).max(axis=1, keepdims=True))[1])
    lengths = library.linalg.norm(rows, axis=1, keepdims=True)
    _, values, basis = library.linalg.svd(
        rows / library.where(lengths > 0, lengths, 1), full_matrices=False
    )
    if isinstance(used, np.ndarray):
        starts = len(used) * np.arange(len(basis) + 1)
        basis = scipy.sparse.csr_array(
            (basis.ravel(), np.tile(used, len(basis)), starts), (len(basis), X.shape[1])
        )
    return basis, values > rounding * values[0]


@off_mesh
def subspace_distortion(S: Projection, X: Points) -> Distortion:
    """How far S moves the squared norm of any vector in the span of the rows of X.

    This is a measurement of one map. `subspace_dim` has what is proved.

    The rows are scaled to a length of 1. A direction is then left out as rounding if its singular
    value, over the largest, is below max(16, min(n, d)) times the precision of X. That is float32's
    for narrower floats, and float64's for integers. A traced X is also factored in its own
    precision, so pass nearly dependent rows untraced, and in float64.

    Args:
        S: A projection from d dimensions. It may be traced.
        X: Rows of shape (n, d), dense or sparse. They may depend on each other, and may be traced.

    Returns:
        A `Distortion`: the least and the largest ‖Sx‖²/‖x‖² over the span, and the worst error.

    Raises:
        ValueError: If X is not a matrix of finite real numbers with d columns.

    Examples:
        >>> import jlrp
        >>> S = jlrp.from_matrix([[2.0, 0.0, 0.0], [0.0, 1.0, 0.0]])
        >>> [round(float(x), 3) for x in subspace_distortion(S, [[1, 1, 0], [1, -1, 0]])]
        [1.0, 4.0, 3.0]
    """
    check_projection(S)
    basis, is_real = _row_basis(as_points(X, S.d))
    Y = project(S, basis)
    gram = inner_products(Y, Y)
    # A direction outside the span gets the ratio of one inside it, which moves no extreme.
    filler = jnp.where(is_real[0], gram[0, 0], 1) * jnp.eye(len(gram), dtype=gram.dtype)
    with jax.default_matmul_precision("highest"):
        ratios = jnp.linalg.eigvalsh(jnp.where(is_real[:, None] & is_real[None, :], gram, filler))
    low = jnp.maximum(ratios[0], 0)
    return Distortion(low, ratios[-1], jnp.maximum(1 - low, ratios[-1] - 1))


@off_mesh
def pair_failure_rate(
    key: Array,
    S: Projection,
    X: Points,
    eps: float,
    *,
    pairs: int = 100_000,
    confidence: float = 0.95,
) -> Rate:
    """The measured share of pairs of rows whose squared distance S moves by more than eps.

    The `pairs` are drawn at random and projected one by one, so the cost does not grow with n.
    Equal rows are not a pair. The interval covers the share among all pairs of these rows; to
    learn how a fitted map does on new points, pass rows that it was not fitted to.

    Args:
        key: A PRNG key, such as `jax.random.key(0)`.
        S: A projection from d to k dimensions.
        X: The points, as the rows of an (n, d) matrix, dense or sparse.
        eps: The relative error allowed in squared distances, in (0, 1).
        pairs: The number of pairs to sample. Defaults to 100000.
        confidence: The probability that the interval covers the true rate. Defaults to 0.95.

    Returns:
        A `Rate`, with the measured share and its interval.

    Raises:
        ValueError: If X has fewer than two distinct rows, or does not have d columns.

    Examples:
        >>> import jax, jlrp
        >>> key = jax.random.key(0)
        >>> S = jlrp.draw(key, "gaussian", d=256, k=200)
        >>> X = jlrp.data.synthetic().dense(100)
        >>> bool(jlrp.pair_failure_rate(key, S, X, 0.3, pairs=1000).high < 0.05)
        True
    """
    checks.key(key)
    check_projection(S)
    rows = on_host(as_points(X, S.d, least=2))
    eps = checks.number("eps", eps, 0)
    n = rows.shape[0]
    count = checks.size("pairs", pairs)
    width = S.k + (2 * rows.nnz // n if is_sparse(rows) else S.d)
    size = min(count, max(1, profile().product // width))
    failures = 0
    trials = 0
    for first in range(0, count, size):
        block_key = jax.random.fold_in(key, first)
        i, step = np.asarray(
            jax.random.randint(block_key, (size, 2), 0, np.array([[n, n - 1]])), np.int64
        ).T
        directions, distinct = unit_differences(rows, i, (i + step + 1) % n)
        sketches = np.asarray(project(S, directions.astype(np.float32)), float)
        errors = np.abs(np.sum(sketches**2, axis=1) - 1)[
            distinct & (np.arange(size) < count - first)
        ]
        failures = failures + np.sum(~(errors <= eps))
        trials = trials + len(errors)
    if not trials:
        raise ValueError("every pair that was drawn has equal rows, so there is nothing to measure")
    return clopper_pearson(failures, trials, confidence=confidence)
