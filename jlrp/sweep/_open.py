"""Sweeps of a user's own metric."""

import inspect
from collections.abc import Callable, Iterable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jlrp import hardware
from jlrp.base import Option, Points, Static, checks, dtypes, on_device
from jlrp.engine import Maps, Plan, buckets, in_order, join, run_grid
from jlrp.hardware import each
from jlrp.projections import Projection, as_threefry, project

Cells = Array | dict[str, Array]
MapMetric = Callable[[Array, Projection, PyTree], Cells]
ImageMetric = Callable[[Array, Array, PyTree], Cells]
_EXPECTED = "a metric must return an array of real numbers, or a dict from names to such arrays"
_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def _check_arguments(metric: Callable[..., Cells], subject: str, data: PyTree) -> None:
    try:
        inspect.signature(metric).bind(None, None, None)
    except TypeError as error:
        raise ValueError(f"metric must be a function of (key, {subject}, data): {error}") from None
    except ValueError:
        pass  # a built-in function may have no signature
    for path, leaf in jax.tree.leaves_with_path(data):
        try:
            jax.typeof(leaf)
        except TypeError:
            raise ValueError(
                f"data must be a pytree of arrays, but data{jax.tree_util.keystr(path)} is of type "
                f"{type(leaf).__name__}; bind that to the metric with functools.partial"
            ) from None


def _array(value: object, place: str = "") -> Array:
    numeric = isinstance(value, Array | np.ndarray | np.generic | float | int)
    if not numeric or jnp.iscomplexobj(value):
        raise ValueError(f"{_EXPECTED}; got {getattr(value, 'dtype', type(value).__name__)}{place}")
    checks.real(f"a metric's result{place}", getattr(value, "dtype", float))
    return jnp.asarray(value)


def _measure(metric: Callable[..., Cells], key: Array, subject: PyTree, data: PyTree) -> Cells:
    try:
        found = metric(jax.random.fold_in(as_threefry(key), 1), subject, data)
    except _NEEDS_VALUES as error:
        raise ValueError(
            "a metric is traced by jax.jit, so it must use jax.numpy, and no NumPy, float() or "
            "`if` on its arguments; for other code, give jlrp.runs.run a loop of your own"
        ) from error
    if not isinstance(found, Mapping):
        return _array(found)
    if not found or not all(isinstance(name, str) for name in found):
        raise ValueError(f"{_EXPECTED}; got the keys {list(found)}")
    return {name: _array(value, f" under {name!r}") for name, value in found.items()}


def _map_kernel(keys: Array, maps: Maps, work: tuple[Static[MapMetric], PyTree]) -> PyTree:
    metric, data = work
    found = each(lambda key: _measure(metric.value, key, maps.draw(key), data), keys)
    return jax.tree.map(lambda cells: cells[:, None], found)


def _image_kernel(
    keys: Array, maps: Maps, work: tuple[Static[ImageMetric], Static[int], Array, PyTree]
) -> PyTree:
    metric, ratio, X, data = work
    result, working = dtypes("X", X.dtype)

    def trial(key: Array) -> PyTree:
        Y = project(maps.draw(key), X.astype(working))

        def cell(gains: Array) -> Cells:
            images = (Y[:, : len(gains)] * gains[None, :]).astype(result)
            return _measure(metric.value, key, images, data)

        def bucket(ks: Array, width: int) -> PyTree:
            at, gains = jnp.arange(width), jnp.sqrt(maps.spec.k / ks.astype(working))
            return lax.map(lambda c: cell(jnp.where(at < c[0], c[1], 0)), (ks, gains))

        return join([bucket(jnp.array(ks), ks[-1]) for ks in buckets(maps.ks, ratio.value)], axis=0)

    return each(trial, keys)


@hardware.off_mesh
def over_maps(
    key: Array,
    metric: MapMetric,
    data: PyTree = None,
    *,
    d: int,
    ks: Iterable[int],
    trials: int | range,
    family: str = "gaussian",
    memory: int | None = None,
    **options: Option,
) -> Cells:
    """`metric(key, S, data)` for each trial and k. It compiles once for each k.

    The metric is a JAX function that returns an array, or a dict of arrays. Each comes back with
    the shape (trials, len(ks), ...). `data` is any pytree, and is never baked into the program.
    The metric's key is `fold_in(fold_in(key, t), 1)`: one for each trial, independent of its maps.

    >>> def stretch(key, S, x):
    ...     return jnp.linalg.norm(project(S, x))
    >>> over_maps(jax.random.key(0), stretch, jnp.ones(9), d=9, ks=[2, 4], trials=5).shape
    (5, 2)
    """
    _check_arguments(metric, "S", data)
    work = Static(metric), jax.device_put(data)

    def run(plan: Plan) -> PyTree:
        cells = [run_grid(_map_kernel, key, work, plan.at([k]), d=d, rows=1) for k in plan.ks]
        return join(cells, axis=1)

    found = in_order(Plan.checked(ks, trials, family, options, memory).retracing(), run)
    return jax.tree.map(jnp.asarray, found)


@hardware.off_mesh
def over_images(
    key: Array,
    metric: ImageMetric,
    X: Points,
    data: PyTree = None,
    *,
    ks: Iterable[int],
    trials: int | range,
    family: str = "gaussian",
    memory: int | None = None,
    pad: bool = False,
    **options: Option,
) -> Cells:
    """`metric(key, Y, data)` for each trial and k, where Y is `project(S, X)`; see `over_maps`.

    A nested family projects once for the whole grid. With `pad`, Y may end in columns of zeros, fewer than
    k, so that similar ks share a program. Distances, inner products and linear layers do not
    notice, but `Y.shape[1]` and a mean over columns do.

    >>> def largest(key, Y, data):
    ...     return {"norm": jnp.linalg.norm(Y, axis=1).max()}
    >>> over_images(jax.random.key(0), largest, jnp.eye(9), ks=[2, 3], trials=5)["norm"].shape
    (5, 2)
    """
    _check_arguments(metric, "Y", data)
    rows = on_device(checks.points(X))
    ratio = 2 if pad else 1
    (n, d), work = rows.shape, (Static(metric), Static(ratio), rows, jax.device_put(data))

    def run(plan: Plan) -> PyTree:
        return run_grid(_image_kernel, key, work, plan, d=d, rows=n, ratio=ratio)

    found = in_order(Plan.checked(ks, trials, family, options, memory).retracing(), run)
    return jax.tree.map(jnp.asarray, found)
