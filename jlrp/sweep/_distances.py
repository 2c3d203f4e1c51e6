"""The sweep of all-pairs distortion."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jlrp import _checks
from jlrp._trials import run_trials, trial_range
from jlrp.measure._nested import worst_distortions
from jlrp.measure._pairs import Pairs, inner, largest, prepare, squared_distances
from jlrp.projections._rows import dtypes
from jlrp.sweep import _wishart
from jlrp.sweep._routes import route, without_isometries
from jlrp.sweep._wishart import Cells


def _wishart_kernel(keys: Array, data: tuple[Pairs, Cells], _: None) -> Float[Array, "trials ks"]:
    pairs, grid = data
    X = pairs.tiles

    def worst(F: Array) -> Array:
        XE = _wishart.excess(F, X)
        own = jnp.sum(XE * X, axis=-1)

        def on_tile(i: Array, j: Array, weights: Array) -> Array:
            return jnp.max(jnp.abs(squared_distances(own[i], own[j], inner(XE[i], X[j])) * weights))

        def on_close(directions: Array, real: Array) -> Array:
            errors = jnp.sum(_wishart.excess(F, directions) * directions, axis=1)
            return jnp.max(jnp.where(real, jnp.abs(errors), 0))

        return largest(pairs, on_tile, on_close, jnp.zeros((), X.dtype))

    return _wishart.over_cells(worst, keys, X.shape[-1], grid)


def pair_distortions(
    key: Array,
    pairs: Pairs,
    ks: tuple[int, ...],
    family: str,
    options: dict[str, Any],
    **batching: Any,
) -> Any:
    """`distortions` for points that are already prepared."""
    d = pairs.tiles.shape[-1]
    needed = 3 * pairs.tiles.dtype.itemsize * (d * d + pairs.tiles.size)

    def direct(ks: tuple[int, ...]) -> Any:
        return worst_distortions(key, pairs, family=family, ks=ks, options=options, **batching)

    def wishart(ks: tuple[int, ...]) -> Any:
        data = pairs, _wishart.cells(ks)
        return run_trials(_wishart_kernel, None, key, data, trial_bytes=needed, **batching)

    with pairs.precision():
        return without_isometries(route(ks, family, d, options, direct, wishart), ks, family, d)


def distortions(
    key: Array,
    X: Any,
    *,
    ks: Iterable[int],
    trials: int | range,
    family: str = "gaussian",
    memory: int | None = None,
    **options: Any,
) -> Float[Array, "trials ks"]:
    """`distortion(S, X).worst` for each trial and k.

    >>> import jax
    >>> distortions(jax.random.key(0), jnp.eye(20), ks=[4, 16, 10**8], trials=5).shape
    (5, 3)
    """
    X, ks, trials = _checks.points(X, least=2), _checks.grid(ks), trial_range(trials)
    worst = pair_distortions(key, prepare(X), ks, family, options, trials=trials, memory=memory)
    return jnp.asarray(worst.astype(dtypes("X", X.dtype)[1]))
