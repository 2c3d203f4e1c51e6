"""Held-out accuracy against k, for each way of compressing a network."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree
from scipy.sparse import sparray

from jlrp import hardware
from jlrp.base import (
    HostMatrix,
    Option,
    Points,
    Static,
    checks,
    dense,
    dtypes,
    is_sparse,
    on_device,
    on_host,
)
from jlrp.engine import Maps, Plan, in_order, join, run_grid
from jlrp.network import (
    Network,
    RadialNet,
    Training,
    check_unprojected,
    compress,
    fit_behind,
    in_eval_mode,
    prepared,
    score,
    training_of,
)
from jlrp.sweep._network import network_metrics

METHODS = ("projected", "least_squares", "trained")
Labelled = tuple[Points, ArrayLike]


class _Refit(NamedTuple):
    net: Network
    X: PyTree
    y: Array
    test: tuple[Array, Array]
    training: Static[Training] | None  # None is least squares


def _kernel(keys: Array, maps: Maps, work: _Refit) -> Float[Array, "trials 1"]:
    net, X, y, (X_test, y_test), training = work

    def trial(key: Array) -> Array:
        if training is None:
            small = compress(net, maps.draw(key), fit_to=X)
        else:
            small = fit_behind(key, maps.draw(key), net._fresh, X, y, training.value)
        return score(in_eval_mode(small)(X_test), y_test)[None]

    # A solve fills a chip alone, and a batch of them is slow to compile.
    return jax.lax.map(trial, keys) if training is None else hardware.each(trial, keys)


def _labelled(net: Network, data: Labelled) -> tuple[Any, Array]:
    X, y = checks.points(data[0], net.d), jnp.asarray(data[1])
    one = jax.eval_shape(lambda: nnx.clone(net)(jnp.zeros((1, net.d))))
    score(jnp.zeros((X.shape[0], *one.shape[1:])), y)  # labels are checked before they are traced
    return X, y


@jax.jit
def _triangle(X: Array) -> Array:
    """The same least-squares problem in at most d rows."""
    return jnp.linalg.qr(X.astype(jnp.promote_types(X.dtype, jnp.float32)), mode="r")


@hardware.off_mesh
def scores(
    key: Array,
    net: Network,
    train: Labelled,
    test: Labelled,
    *,
    ks: Iterable[int],
    trials: int | range,
    method: str = "projected",
    family: str = "gaussian",
    memory: int | None = None,
    options: Mapping[str, Option] | None = None,
    **training: Any,
) -> Float[Array, "trials ks"]:
    """`network.score` on `test` after compressing `net`. `train` and `test` are pairs (X, y).

    The method is "projected" (equation (2)), "least_squares" (fitted to the training inputs) or
    "trained" (a new network of the same shape, with `training` passed to `network.train`). All
    three use the same maps, with the family's `options`. The last two compile once for each k.
    """
    checks.choice("method", method, METHODS)
    check_unprojected(net)
    plan, how = Plan.checked(ks, trials, family, options or {}, memory), training_of(training)
    (X, y), (X_test, y_test) = _labelled(net, train), _labelled(net, test)
    if method == "projected":
        return jnp.asarray(network_metrics(key, net, X_test, y_test, plan)["score"])
    held_out, fitted = (on_device(X_test), y_test), method == "least_squares"
    rows, plan = on_device(X), plan.retracing(net._has_user_code)
    # A TPU would take minutes to compile the QR, and has products to spare.
    if fitted and not is_sparse(X) and len(rows) > net.d and hardware.current().is_host:
        rows = _triangle(rows)

    def column(k: int) -> np.ndarray:
        data = rows if fitted or not is_sparse(X) else prepared(X, plan.spec(net.d, k), how)
        work = _Refit(net, data, y, held_out, None if fitted else Static(how))
        held = data.shape[0] if hasattr(data, "dtype") else how.batch_size  # rows of images
        count = held + X_test.shape[0] + 2 * net.hidden
        return run_grid(_kernel, key, work, plan.at([k]), d=net.d, rows=count)

    return jnp.asarray(in_order(plan, lambda plan: join([column(k) for k in plan.ks], 1)))


def _sparse_components(X: sparray, *others: HostMatrix) -> list[np.ndarray]:
    """Rows of each of `others` on the principal axes of X, from its smaller Gram matrix."""
    (n, d), mean = X.shape, X.mean(axis=0)
    hardware.require_memory(32 * min(n, d) ** 2, f"PCA of {n:,} rows of {d:,} numbers")
    if d <= n:
        axes = np.linalg.eigh((X.T @ X).toarray() - n * np.outer(mean, mean))[1]
        return [(rows @ axes)[:, ::-1] for rows in others]

    def products(rows: HostMatrix) -> np.ndarray:
        found = dense(rows @ X.T)
        return found - found.mean(axis=1, keepdims=True)

    gram = products(X)
    values, vectors = np.linalg.eigh(gram - gram.mean(axis=0))
    kept = values > 1e-12 * values[-1]
    weights = (vectors[:, kept] / np.sqrt(values[kept]))[:, ::-1]
    return [products(rows) @ weights for rows in others]


@hardware.off_mesh
def pca_scores(
    net: Network, train: Labelled, test: Labelled, *, ks: Iterable[int]
) -> Float[Array, " ks"]:
    """The deterministic baseline: `net` sees only k principal components of its input."""
    net = in_eval_mode(net)
    X, (X_test, y_test) = on_host(_labelled(net, train)[0]).astype(float), _labelled(net, test)
    X_test, mean, grid = on_host(X_test), X.mean(axis=0), checks.grid(ks)
    if is_sparse(X) and not isinstance(net, RadialNet):  # rebuild only what the units see
        w = np.asarray(net._first, float)
        points, centre, weights = _sparse_components(X, X_test, mean[None], w)
        seen = ((points - centre)[:, :k] @ weights[:, :k].T + w @ mean for k in grid)
        return jnp.stack([score(net._outputs(jnp.asarray(z)), y_test) for z in seen])
    hardware.require_memory(24 * X.shape[0] * X.shape[1], "PCA of dense rows")
    axes = np.linalg.svd(X - mean, full_matrices=False)[2]
    components = (X_test - mean) @ axes.T
    kept = (components[:, :k] @ axes[:k] + mean for k in grid)
    return jnp.stack(
        [score(net(rows.astype(dtypes("X", X_test.dtype)[0])), y_test) for rows in kept]
    )
