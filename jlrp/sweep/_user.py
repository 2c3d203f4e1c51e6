"""Sweeps of a user's own metric."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import PyTree

from jlrp._backend.devices import map_trials, profile
from jlrp._backend.meshes import off_mesh
from jlrp._core import checks
from jlrp._core.conversion import as_points, to_rows
from jlrp._core.pytrees import Static
from jlrp._core.rows import Rows, dtypes, unmasked
from jlrp._core.types import Points
from jlrp._engine.maps import Maps, buckets
from jlrp._engine.measurement import Measurement, evaluate
from jlrp._engine.plan import Plan
from jlrp._engine.trials import concatenate
from jlrp.projections import _bits
from jlrp.projections._apply import project
from jlrp.projections._base import Family
from jlrp.projections._custom import for_shared_programs
from jlrp.projections._host import folded_in, hashed_matrices

Values = Array | dict[str, Array]
Metric = Callable[[Array, Any, PyTree], Any]
_HOST_PRODUCTS = 2**21  # of a hashed map, which SciPy takes a millisecond or two for
_EXPECTED = "a metric must return an array of real numbers, or a dict from names to such arrays"
_TRACED = (
    "a metric is traced by jax.jit, so it must use jax.numpy, and no NumPy, float() or `if` on its "
    "arguments; for any other code, give jit=False"
)


def _checked_array(value: Any, place: str = "") -> Any:
    value = unmasked(value)
    is_numeric = isinstance(value, Array | np.ndarray | np.generic | float | int)
    if not is_numeric or jnp.iscomplexobj(value):
        raise ValueError(f"{_EXPECTED}; got {getattr(value, 'dtype', type(value).__name__)}{place}")
    checks.real(f"a metric's result{place}", getattr(value, "dtype", float))
    return value if isinstance(value, Array) else np.asarray(value)


def _checked(returned: object) -> PyTree:
    if not isinstance(returned, Mapping):
        return _checked_array(returned)
    if not returned or not all(isinstance(name, str) for name in returned):
        raise ValueError(f"{_EXPECTED}; got the keys {list(returned)}")
    return {name: _checked_array(value, f" under {name!r}") for name, value in returned.items()}


def _metric_key(key: Array) -> Array:
    return jax.random.fold_in(_bits.as_threefry(key), 1)


def _traced(metric: Metric, key: Array, subject: PyTree, data: PyTree) -> Values:
    with checks.tracing(_TRACED):
        returned = metric(_metric_key(key), subject, data)
    return jax.tree.map(jnp.asarray, _checked(returned))


def _plain(metric: Metric, key: Array, subjects: Iterable[Any], data: Any) -> PyTree:
    """One trial of a metric that is plain Python, as a trial function's result."""
    (own_key,) = folded_in(_bits.as_threefry(key), [1])

    def cell(subject: Any) -> PyTree:
        returned = metric(own_key, subject, data)
        if isinstance(returned, Mapping):
            returned = {
                name: np.asarray(unmasked(v)) if isinstance(v, list) else v
                for name, v in returned.items()
            }
        elif isinstance(returned, list):
            returned = np.asarray(unmasked(returned))
        # A copy, since the metric may write its next result into the same array.
        return jax.tree.map(lambda value: np.array(value)[None, None], _checked(returned))

    return concatenate([cell(subject) for subject in subjects], axis=1)


def _of_maps(metric: Static[Metric], data: PyTree, keys: Array, maps: Maps) -> Values:
    metrics = map_trials(lambda key: _traced(metric.value, key, maps.draw(key), data), keys)
    return jax.tree.map(lambda cells: cells[:, None], metrics)


def _of_maps_in_python(metric: Metric, data: Any, keys: Sequence[Array], maps: Maps) -> PyTree:
    (key,) = keys
    return _plain(metric, key, [for_shared_programs(maps.draw(key))], data)


def _sketches(key: Array, maps: Maps, X: Rows) -> Array:
    return project(maps.draw(key), X, dtype=dtypes("X", X.dtype)[1])


def _of_sketches(
    metric: Static[Metric], padding: Static[float], X: Rows, data: PyTree, keys: Array, maps: Maps
) -> Values:
    def trial(key: Array) -> Values:
        Y = _sketches(key, maps, X)

        def cell(k_and_gain: tuple[Array, Array], width: int) -> Values:
            k, gain = k_and_gain
            factors = jnp.where(jnp.arange(width) < k, gain, 0)
            return _traced(
                metric.value, key, (Y[:, :width] * factors[None, :]).astype(X.dtype), data
            )

        def bucket(ks: tuple[int, ...]) -> Values:
            gains = np.sqrt([maps.gain(k) for k in ks]).astype(Y.dtype)
            return lax.map(lambda item: cell(item, ks[-1]), (np.array(ks, np.int32), gains))

        return concatenate([bucket(ks) for ks in buckets(maps.ks, padding.value)], axis=0)

    return map_trials(trial, keys)


_compiled_sketches = jax.jit(_sketches)


def _is_quicker_on_host(key: Array, maps: Maps, X: Rows) -> bool:
    spec = maps.spec
    is_small = isinstance(X, Array) and len(X) * spec.cost.dense <= _HOST_PRODUCTS
    return spec.traits.hashes_columns and is_small and profile().is_host and _bits.is_threefry(key)


def _sketches_on_host(key: Array, maps: Maps, X: Rows) -> Iterator[np.ndarray]:
    """For each of the ks. Nothing is compiled that would serve only one trial."""
    spec = maps.spec
    if _is_quicker_on_host(key, maps, X):
        columns = np.ascontiguousarray(np.asarray(X).T, dtypes("X", X.dtype)[1])
        matrices = hashed_matrices(key, spec.d, maps.ks, int(spec.cost.nonzero))
        return ((S @ columns).T for S in matrices)
    if maps.pads:
        each = (dataclasses.replace(maps.padded(np.int32(k)), ks=()) for k in maps.ks)
        sketches = (np.asarray(_compiled_sketches(key, one, X)) for one in each)
        return (Y[:, :k] for Y, k in zip(sketches, maps.ks, strict=True))
    if spec.traits.build is None:
        Y = np.asarray(_sketches(key, maps.holding(for_shared_programs(maps.draw(key))), X))
    else:  # without its ks, one program serves them all
        Y = np.asarray(_compiled_sketches(key, dataclasses.replace(maps, ks=()), X))
    return (Y[:, :k] * math.sqrt(maps.gain(k)) for k in maps.ks)


def _of_sketches_in_python(
    metric: Metric, X: Rows, data: Any, keys: Sequence[Array], maps: Maps
) -> PyTree:
    (key,) = keys
    sketches = (np.array(Y, X.dtype, order="C") for Y in _sketches_on_host(key, maps, X))
    return _plain(metric, key, sketches, data)


def _evaluated(key: Array, measurement: Measurement, plan: Plan) -> Values:
    metrics = evaluate(key, measurement, plan)
    # NumPy's results stay as they are, since JAX would round float64.
    return jax.device_put(metrics) if measurement.is_compiled else metrics


@off_mesh
def over_maps(
    key: Array,
    metric: Metric,
    data: PyTree = None,
    *,
    d: int,
    ks: Iterable[int],
    trials: int | range,
    family: str | Family = "gaussian",
    memory: int | None = None,
    jit: bool = True,
    **options: Any,
) -> Values:
    """Measure your own metric of the map itself, for each trial and k. It compiles once for each k.

    Args:
        key: A PRNG key, such as `jax.random.key(0)`.
        metric: A function `metric(key, S, data)` that gives an array or a dict of arrays. Its key
            is `fold_in(fold_in(key, t), 1)`, which is independent of the trial's maps.
        data: Any pytree of arrays for the metric. It is never baked into the program, as an array
            that the metric closes over would be.
        d: The input dimension.
        ks: The target dimensions.
        trials: The number of draws, or a range of trial numbers. Trial t uses the map
            `draw(jax.random.fold_in(key, t), family, d=d, k=k)`.
        family: The name of a built-in family, or a `Family`. Defaults to "gaussian".
        memory: The bytes that a batch of trials may take on one device. By default it is 512 MB on
            a CPU, and a quarter of the memory of an accelerator.
        jit: Whether the metric is a JAX function. If not, it may be any Python function. Defaults
            to True.
        **options: The family's options, as for `draw`.

    Returns:
        The metric's array, or its dict of arrays, each of shape (trials, len(ks), ...).

    Raises:
        ValueError: If the metric cannot be traced or gives something else, or an argument is out of
            range.

    Examples:
        >>> def stretch(key, S, x):
        ...     return jnp.linalg.norm(S @ x)
        >>> over_maps(jax.random.key(0), stretch, jnp.ones(9), d=9, ks=[2, 4], trials=5).shape
        (5, 2)
    """
    checks.call(metric, "metric", "key", "S", "data")
    plan = Plan.checked(ks, trials, family, options, memory)
    if jit:
        trial_fn = Partial(_of_maps, Static(metric), checks.arrays("data", data))
    else:
        trial_fn = Partial(_of_maps_in_python, metric, data)
    measurement = Measurement(
        checks.size("d", d),
        1,
        lambda: trial_fn,
        nests=False,
        padding=1,
        has_user_code=True,
        is_compiled=jit,
    )
    return _evaluated(key, measurement, plan)


@off_mesh
def over_images(
    key: Array,
    metric: Metric,
    X: Points,
    data: PyTree = None,
    *,
    ks: Iterable[int],
    trials: int | range,
    family: str | Family = "gaussian",
    memory: int | None = None,
    pad: bool = False,
    jit: bool = True,
    **options: Any,
) -> Values:
    """Measure your own metric of the projected points, for each trial and k.

    The name is from mathematics, where a projected point is an image under the map. A nested
    family projects once and compiles once for the whole grid.

    Args:
        key: A PRNG key, such as `jax.random.key(0)`.
        metric: A function `metric(key, Y, data)`, where Y is `project(S, X)`, of shape (n, k). It
            gives an array or a dict of arrays. Its key is `fold_in(fold_in(key, t), 1)`, which is
            independent of the trial's maps.
        X: The points, as the rows of an (n, d) matrix, dense or sparse.
        data: Any pytree of arrays for the metric. It is never baked into the program, as an array
            that the metric closes over would be.
        ks: The target dimensions.
        trials: The number of draws, or a range of trial numbers. Trial t uses the map
            `draw(jax.random.fold_in(key, t), family, d=d, k=k)`.
        family: The name of a built-in family, or a `Family`. Defaults to "gaussian".
        memory: The bytes that a batch of trials may take on one device. By default it is 512 MB on
            a CPU, and a quarter of the memory of an accelerator.
        pad: Whether Y may end in up to k − 1 columns of zeros, so that similar ks share a program.
            Distances, inner products and linear layers do not notice them, but `Y.shape[1]` does.
            Defaults to False.
        jit: Whether the metric is a JAX function. If not, it may be any Python function, and Y is a
            NumPy array. Defaults to True.
        **options: The family's options, as for `draw`.

    Returns:
        The metric's array, or its dict of arrays, each of shape (trials, len(ks), ...).

    Raises:
        ValueError: If the metric cannot be traced or gives something else, or an argument is out of
            range.

    Examples:
        >>> def largest(key, Y, data):
        ...     return {"norm": jnp.linalg.norm(Y, axis=1).max()}
        >>> over_images(jax.random.key(0), largest, jnp.eye(9), ks=[2, 3], trials=5)["norm"].shape
        (5, 2)
    """
    checks.call(metric, "metric", "key", "Y", "data")
    plan = Plan.checked(ks, trials, family, options, memory)
    rows = to_rows(as_points(X))
    n, d = rows.shape
    if jit:
        padding = 2.0 if pad else 1.0
        trial_fn = Partial(
            _of_sketches, Static(metric), Static(padding), rows, checks.arrays("data", data)
        )
    else:
        padding = math.inf  # it is cut off again before the metric sees Y
        trial_fn = Partial(_of_sketches_in_python, metric, rows, data)
    measurement = Measurement(
        d, n, lambda: trial_fn, padding=padding, has_user_code=True, is_compiled=jit
    )
    return _evaluated(key, measurement, plan)
