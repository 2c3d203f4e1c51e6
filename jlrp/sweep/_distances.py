"""The sweep of all-pairs distortion."""

import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float

from jlrp._backend.devices import map_trials
from jlrp._backend.linalg import inner_products
from jlrp._backend.meshes import off_mesh
from jlrp._core import checks
from jlrp._core.checks import is_sparse
from jlrp._core.conversion import as_points
from jlrp._core.rows import dtypes, on_host
from jlrp._core.types import Matrix, Points
from jlrp._engine.maps import LawGrid
from jlrp._engine.measurement import Measurement, evaluate
from jlrp._engine.plan import Plan
from jlrp.measure._distortion import worst_distortions
from jlrp.measure._pairs import DensePairs, prepare_pairs, squared_distances
from jlrp.projections._base import Family
from jlrp.sweep import _wishart


def _from_law(pairs: DensePairs, keys: Array, grid: LawGrid) -> dict[str, Array]:
    X = pairs.tiles

    def worst(F: Array, _: Array) -> Array:
        XE = _wishart.excess(F, X)
        diagonal = jnp.sum(XE * X, axis=-1)

        def on_tile(i: Array, j: Array, weights: Array) -> Array:
            products = inner_products(XE[i], X[j])
            errors = squared_distances(diagonal[i], diagonal[j], products) * weights
            return jnp.max(jnp.abs(errors))

        def on_close(directions: Array, real: Array) -> Array:
            errors = jnp.sum(_wishart.excess(F, directions) * directions, axis=1)
            return jnp.max(jnp.where(real, jnp.abs(errors), 0))

        return pairs.largest(on_tile, on_close, jnp.zeros((), X.dtype))

    return {"worst": map_trials(lambda key: _wishart.over_ks(worst, key, pairs.d, grid), keys)}


def distortion_measurement(X: Matrix) -> Measurement:
    """The "worst" distortion of checked points, whose pairs are prepared at most once."""
    n, d = X.shape
    pairs = functools.cache(lambda: prepare_pairs(X))

    @functools.cache
    def from_law() -> Partial:
        fills_its_span = checks.is_traced(X) or (d <= n and not is_sparse(X))
        return Partial(
            _from_law,
            pairs() if fills_its_span else prepare_pairs(_wishart.in_own_span(on_host(X))),
        )

    return Measurement(
        d,
        rows=n,
        from_maps=lambda: Partial(worst_distortions, pairs()),
        from_law=from_law,
        zero_at_isometry=("worst",),
    )


@off_mesh
def distortions(
    key: Array,
    X: Points,
    *,
    ks: Iterable[int],
    trials: int | range,
    family: str | Family = "gaussian",
    memory: int | None = None,
    sampling: str = "matrix",
    **options: Any,
) -> Float[Array, "trials ks"]:
    """Measure the worst distortion of squared distances, for each trial and k.

    Gaussian cells with k > d are always drawn with no matrix. One then costs n·min(n, d)², whatever
    k is.

    Args:
        key: A PRNG key, such as `jax.random.key(0)`.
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
        `distortion(S, X).worst` for each map S, of shape (trials, len(ks)).

    Raises:
        ValueError: If the data is not finite or has the wrong shape, or an argument is out of
            range.

    Examples:
        >>> import jax
        >>> distortions(jax.random.key(0), jnp.eye(20), ks=[4, 16, 10**8], trials=5).shape
        (5, 3)
    """
    plan = Plan.checked(ks, trials, family, options, memory, sampling)
    rows = as_points(X, least=2)
    worst = evaluate(key, distortion_measurement(rows), plan)["worst"]
    return jax.device_put(worst.astype(dtypes("X", rows.dtype)[1]))
