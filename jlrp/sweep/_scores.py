"""Held-out accuracy against k, for each way of compressing a network."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jlrp import _checks
from jlrp._machine import each
from jlrp._trials import join, redraw, run_trials, trial_range
from jlrp.network import SigmoidNet, compress, score, train_behind
from jlrp.projections._families import specify
from jlrp.sweep._network import network_metrics

METHODS = ("projected", "least_squares", "trained")
Labelled = tuple[Any, Any]


def _kernel(keys: Array, data: Any, static: tuple[str, Any]) -> Float[Array, "trials 1"]:
    (net, spec, (X, y), (X_test, y_test)), (method, training) = data, static

    def trial(key: Array) -> Array:
        if method == "least_squares":
            small = compress(net, redraw(key, spec), fit_to=X)
        else:
            shape = {"hidden": net.hidden, "outputs": net.v.shape[1] if net.v.ndim > 1 else None}
            units = {"activation": net.activation, "bias": net.b is not None}
            small = train_behind(
                key, X, y, k=spec.k, family=spec.family, **shape, **units, **dict(training)
            )
        return score(small(X_test), y_test)[None]

    return each(trial, keys)


def _labelled(net: SigmoidNet, data: Labelled) -> Labelled:
    X, y = jnp.asarray(_checks.points(data[0], net.d)), jnp.asarray(data[1])
    score(net(X), y)  # labels are checked here, before they are traced
    return X, y


def scores(
    key: Array,
    net: SigmoidNet,
    train: Labelled,
    test: Labelled,
    *,
    ks: Iterable[int],
    trials: int | range,
    method: str = "projected",
    family: str = "gaussian",
    memory: int | None = None,
    **training: Any,
) -> Float[Array, "trials ks"]:
    """`network.score` on `test` after compressing `net`. `train` and `test` are pairs (X, y).

    The method is "projected" (equation (2)), "least_squares" (fitted to the training inputs) or
    "trained" (a new network of the same shape, with `training` passed to `network.train`). All
    three use the same maps. The last two compile once for each k.
    """
    _checks.choice("method", method, METHODS)
    ks, (X, y), test = _checks.grid(ks), _labelled(net, train), _labelled(net, test)
    batching: dict[str, Any] = {"trials": trial_range(trials), "memory": memory}
    if method == "projected":
        return jnp.asarray(network_metrics(key, net, *test, ks, family, {}, **batching)["score"])
    if method == "least_squares":
        X = jnp.linalg.qr(X, mode="r")  # the same least-squares problem in at most d rows
    static = method, tuple(sorted(training.items()))

    def column(k: int) -> Any:
        data = net, specify(family, net.d, k, {}), (X, y), test
        needed = 16 * k * (net.d + len(X) + len(test[0]))
        return run_trials(_kernel, static, key, data, trial_bytes=needed, **batching)

    return jnp.asarray(join([column(k) for k in ks], 1))


def pca_scores(
    net: SigmoidNet, train: Labelled, test: Labelled, *, ks: Iterable[int]
) -> Float[Array, " ks"]:
    """The deterministic baseline: `net` sees only k principal components of its input."""
    X, (X_test, y_test) = np.asarray(_labelled(net, train)[0], float), _labelled(net, test)
    mean = X.mean(axis=0)
    axes = np.linalg.svd(X - mean, full_matrices=False)[2]
    components = (np.asarray(X_test) - mean) @ axes.T
    kept = (components[:, :k] @ axes[:k] + mean for k in _checks.grid(ks))
    return jnp.stack([score(net(X.astype(X_test.dtype)), y_test) for X in kept])
