"""The sweep of all-pairs distortion."""

import functools
from collections.abc import Callable, Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jlrp import hardware
from jlrp.base import Matrix, Option, Points, checks, dtypes, inner, is_sparse, on_host
from jlrp.engine import Plan, route, run_trials, without_isometries
from jlrp.hardware import each
from jlrp.measure import DensePairs, prepare, squared_distances, worst_distortions
from jlrp.sweep import _wishart
from jlrp.sweep._span import in_own_span
from jlrp.sweep._wishart import Cells


def _law_kernel(keys: Array, data: tuple[DensePairs, Cells]) -> Float[Array, "trials ks"]:
    pairs, grid = data
    X = pairs.tiles

    def worst(F: Array, _: Array) -> Array:
        XE = _wishart.excess(F, X)
        own = jnp.sum(XE * X, axis=-1)

        def on_tile(i: Array, j: Array, weights: Array) -> Array:
            return jnp.max(jnp.abs(squared_distances(own[i], own[j], inner(XE[i], X[j])) * weights))

        def on_close(directions: Array, real: Array) -> Array:
            errors = jnp.sum(_wishart.excess(F, directions) * directions, axis=1)
            return jnp.max(jnp.where(real, jnp.abs(errors), 0))

        return pairs.largest(on_tile, on_close, jnp.zeros((), X.dtype))

    return each(lambda key: _wishart.over_cells(worst, key, pairs.d, grid), keys)


def distortion_sweep(X: Matrix) -> Callable[[Array, Plan], np.ndarray]:
    """`distortions` of checked points, which are prepared once however often it is called."""
    n, d = X.shape
    own = functools.cache(lambda: prepare(X))
    plain = checks.is_traced(X) or (d <= n and not is_sparse(X))
    spanned = own if plain else functools.cache(lambda: prepare(in_own_span(on_host(X))))

    def sweep(key: Array, plan: Plan) -> np.ndarray:
        def matrix(plan: Plan) -> np.ndarray:
            with own().precision():
                return worst_distortions(key, own(), plan)

        def law(plan: Plan) -> np.ndarray:
            with (pairs := spanned()).precision():
                needed = 3 * pairs.dtype.itemsize * pairs.d * (pairs.d + n) + pairs.tile_bytes
                return run_trials(_law_kernel, key, (pairs, _wishart.cells(plan.ks)), plan, needed)

        worst = without_isometries(route(plan, d, matrix, law), plan, d)
        return worst.astype(dtypes("X", X.dtype)[1])

    return sweep


@hardware.off_mesh
def distortions(
    key: Array,
    X: Points,
    *,
    ks: Iterable[int],
    trials: int | range,
    family: str = "gaussian",
    memory: int | None = None,
    sampling: str = "matrix",
    **options: Option,
) -> Float[Array, "trials ks"]:
    """`distortion(S, X).worst` for each trial and k.

    With `sampling="law"`, Gaussian cells have the right law but no matrix. One then costs
    n·min(n, d)², whatever k is. Cells with k > d are always drawn that way.

    >>> import jax
    >>> distortions(jax.random.key(0), jnp.eye(20), ks=[4, 16, 10**8], trials=5).shape
    (5, 3)
    """
    plan = Plan.checked(ks, trials, family, options, memory, sampling)
    return jnp.asarray(distortion_sweep(checks.points(X, least=2))(key, plan))
