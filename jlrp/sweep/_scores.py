"""Held-out accuracy against k, for each way of compressing a network."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Float

from jlrp._backend.devices import map_trials, profile
from jlrp._backend.linalg import nested_least_squares, with_fewer_rows
from jlrp._backend.meshes import off_mesh
from jlrp._core import checks
from jlrp._core.checks import is_sparse
from jlrp._core.conversion import as_points, to_labels, to_rows
from jlrp._core.pytrees import Static
from jlrp._core.rows import Rows, SparseRows, dtypes, on_host, rows_matmul
from jlrp._core.types import Option, Points
from jlrp._engine.maps import Maps
from jlrp._engine.measurement import Measurement, evaluate
from jlrp._engine.plan import Plan
from jlrp.network._base import Network, check_unprojected, in_eval_mode
from jlrp.network._compression import ProjectedNet, check_refittable, refit
from jlrp.network._models import RadialNet
from jlrp.network._training import (
    Training,
    check_labels,
    fit,
    fit_behind,
    keys_behind,
    score,
    training_of,
)
from jlrp.projections._apply import project
from jlrp.projections._base import Family
from jlrp.svd import principal_axes
from jlrp.sweep._network import network_measurement

METHODS = ("projected", "least_squares", "trained")
Labelled = tuple[Points, ArrayLike]


def _scored(small: ProjectedNet, test: tuple[Rows, Array]) -> dict[str, Array]:
    X, y = test
    return {"score": score(in_eval_mode(small)(X), y)[None]}


def _by_least_squares(
    net: Network, X: Rows, test: tuple[Rows, Array], keys: Array, maps: Maps
) -> dict[str, Array]:
    # A solve fills a chip alone, and a batch of them is slow to compile.
    return jax.lax.map(lambda key: _scored(refit(net, maps.draw(key), X), test), keys)


def _by_nested_least_squares(
    net: Network, X: Rows, test: tuple[Rows, Array], keys: Array, maps: Maps
) -> dict[str, Array]:
    """All the ks of a trial share one draw and one factorisation."""
    w = net._first.astype(net._working(net._first.dtype))
    rows = X.astype(w.dtype)
    targets = rows_matmul(rows, w.T)
    size = jnp.linalg.norm(rows.values if isinstance(rows, SparseRows) else rows)
    column = size / math.sqrt(maps.spec.gain(1))  # of the projected rows, whatever the other ks are

    def trial(key: Array) -> Array:
        S = maps.draw(key)
        solve = nested_least_squares(project(S, rows), targets, column)
        sketches = project(S, test[0], dtype=w.dtype)

        def cell(k: Array) -> Array:
            return score(in_eval_mode(net._with(solve(k).T))(sketches), test[1])

        return jax.lax.map(cell, np.array(maps.ks, np.int32))

    return {"score": jax.lax.map(trial, keys)}


def _by_training(
    net: Network,
    how: Static[Training],
    train: tuple[Rows, Array],
    test: tuple[Rows, Array],
    keys: Array,
    maps: Maps,
) -> dict[str, Array]:
    def trial(key: Array) -> dict[str, Array]:
        return _scored(fit_behind(key, maps.draw(key), net._fresh, *train, how.value), test)

    def widened_trial(key: Array) -> dict[str, Array]:
        """Each k in turn, in one shape. A weight of zero on an input of zeros stays at zero."""
        S = maps.draw(key)
        sketches = [project(S, X, dtype=dtypes("X", X.dtype)[1]) for X, _ in (train, test)]
        init_key, batch_key = keys_behind(key)
        start = net._fresh(S.k, nnx.Rngs(init_key))

        def cell(k: Array) -> Array:
            gain = jnp.sqrt(S.k / k.astype(sketches[0].dtype))
            factors = jnp.where(jnp.arange(S.k, dtype=k.dtype) < k, gain, 0)[None, :]
            small = fit(batch_key, start._narrowed(k), sketches[0] * factors, train[1], how.value)
            return score(in_eval_mode(small)(sketches[1] * factors), test[1])

        return {"score": jax.lax.map(cell, np.array(maps.ks, np.int32))}

    return map_trials(widened_trial if maps.is_widened else trial, keys)


def _labelled(net: Network, data: Labelled) -> tuple[Any, Array]:
    X = as_points(data[0], net.d)
    y = to_labels(data[1])
    one = jax.eval_shape(lambda: nnx.clone(net)(jnp.zeros((1, net.d))))
    check_labels((X.shape[0], *one.shape[1:]), y)  # before they are traced
    return X, y


def score_measurement(
    net: Network, train: Labelled, test: Labelled, method: str, how: Training
) -> Measurement:
    """The "score" on `test` of the network that `method` puts behind a map."""
    checks.choice("method", method, METHODS)
    check_unprojected(net)
    X, y = _labelled(net, train)
    X_test, y_test = _labelled(net, test)
    if method == "projected":
        return network_measurement(net, X_test, y_test)
    rows = to_rows(X)
    held_out = to_rows(X_test), y_test
    nests = method == "least_squares" and profile().is_host  # a chip is slow to compile a QR
    if method == "least_squares":
        check_refittable(net)
        rows = with_fewer_rows(rows) if isinstance(rows, Array) else rows
        solve = _by_nested_least_squares if nests else _by_least_squares
        trial_fn = Partial(solve, net, rows, held_out)
    else:
        trial_fn = Partial(_by_training, net, Static(how.for_rows(X)), (rows, y), held_out)
    held = how.batch_size if method == "trained" and is_sparse(X) else rows.shape[0]
    count = held + X_test.shape[0] + 2 * net.hidden
    return Measurement(
        net.d,
        count,
        lambda: trial_fn,
        nests=nests,
        padding=4 if nests else 1,
        # Another optimiser might notice the zeros, and sparse rows meet a map batch by batch.
        widens=method == "trained" and how.optimizer is None and not is_sparse(X),
        has_user_code=net._has_user_code or how.optimizer is not None,
    )


@off_mesh
def scores(
    key: Array,
    net: Network,
    train: Labelled,
    test: Labelled,
    *,
    ks: Iterable[int],
    trials: int | range,
    method: str = "projected",
    family: str | Family = "gaussian",
    memory: int | None = None,
    options: Mapping[str, Option] | None = None,
    **training: Any,
) -> Float[Array, "trials ks"]:
    """Measure held-out accuracy after compressing a network, for each trial and k.

    Args:
        key: A PRNG key, such as `jax.random.key(0)`.
        net: A `SigmoidNet`, `DeepNet` or `RadialNet` with d inputs.
        train: The pair (X, y) to fit to.
        test: The held-out pair (X, y) to score on.
        ks: The target dimensions.
        trials: The number of draws, or a range of trial numbers. Trial t uses the map
            `draw(jax.random.fold_in(key, t), family, d=d, k=k)`.
        method: "projected" replaces each wᵢ by Swᵢ. "least_squares" fits the first layer to the
            training inputs. "trained" trains a new network of the same shape. All three use the
            same maps. Defaults to "projected".
        family: The name of a built-in family, or a `Family`. Defaults to "gaussian".
        memory: The bytes that a batch of trials may take on one device. By default it is 512 MB on
            a CPU, and a quarter of the memory of an accelerator.
        options: The family's options, as a dict.
        **training: Arguments of `network.train`, for the method "trained".

    Returns:
        `network.score` on the held-out pair, of shape (trials, len(ks)).

    Raises:
        ValueError: If the data is not finite or has the wrong shape, or an argument is out of
            range.

    Examples:
        >>> import jax, jlrp
        >>> from flax import nnx
        >>> net = jlrp.network.SigmoidNet(20, 8, rngs=nnx.Rngs(0))
        >>> X = jax.random.normal(jax.random.key(1), (50, 20))
        >>> pair = X, X[:, 0] > 0
        >>> jlrp.sweep.scores(jax.random.key(0), net, pair, pair, ks=[4, 16], trials=3).shape
        (3, 2)
    """
    plan = Plan.checked(ks, trials, family, options or {}, memory)
    measurement = score_measurement(net, train, test, method, training_of(training))
    return jax.device_put(evaluate(key, measurement, plan)["score"])


@off_mesh
def pca_scores(
    net: Network, train: Labelled, test: Labelled, *, ks: Iterable[int]
) -> Float[Array, " ks"]:
    """Score a network that sees only the k leading principal components of its input.

    Args:
        net: A `SigmoidNet`, `DeepNet` or `RadialNet` with d inputs.
        train: The pair (X, y) to fit to.
        test: The held-out pair (X, y) to score on.
        ks: The target dimensions.

    Returns:
        `network.score` on the held-out pair, of shape (len(ks),).

    Raises:
        ValueError: If the data or the labels do not fit the network.

    Examples:
        >>> import jlrp
        >>> net = jlrp.network.SigmoidNet.from_weights([[0.0, 1.0]], [1.0])  # it reads column 1
        >>> X = np.array([[9.0, 1.0], [9.0, -1.0], [-9.0, 1.0], [-9.0, -1.0]])
        >>> pair = X, X[:, 1] > 0
        >>> pca_scores(net, pair, pair, ks=[1, 2]).tolist()
        [0.5, 1.0]
    """
    check_unprojected(net)
    net = in_eval_mode(net)
    X = on_host(_labelled(net, train)[0])
    X_test, y_test = _labelled(net, test)
    grid = checks.grid(ks)
    mean = np.asarray(X.mean(axis=0, dtype=float))
    axes = principal_axes(X, max(grid))
    components = on_host(X_test) @ axes.T - axes @ mean
    dtype = dtypes("X", X_test.dtype)[1]
    weights = np.asarray(net._first, float)

    def outputs(k: int) -> Array:
        if isinstance(net, RadialNet):
            return net((components[:, :k] @ axes[:k] + mean).astype(dtype))
        # Only what the units see is rebuilt, since wide rows would not fit.
        products = components[:, :k] @ (axes[:k] @ weights.T) + weights @ mean
        return net._outputs(jnp.asarray(products, dtype))

    return jnp.asarray(np.array([score(outputs(k), y_test) for k in grid]))
