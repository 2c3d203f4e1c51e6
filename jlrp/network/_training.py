"""Training with optax, as pure functions that work under jit and vmap."""

import functools
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jax import Array, lax

from jlrp import _checks
from jlrp.network._activations import Activation
from jlrp.network._models import ProjectedNet, SigmoidNet
from jlrp.projections import draw

Model = TypeVar("Model", bound=nnx.Module)

_LOSSES = {
    "squared": lambda out, y: optax.squared_error(out, y.astype(out.dtype)),
    "logistic": lambda out, y: optax.sigmoid_binary_cross_entropy(out, (y > 0).astype(out.dtype)),
    "softmax": lambda out, y: optax.softmax_cross_entropy_with_integer_labels(out, y.astype(int)),
}


def _natural_loss(outputs: tuple[int, ...], y: Any) -> str:
    if jnp.issubdtype(y.dtype, jnp.floating):
        return "squared"
    return "logistic" if outputs == y.shape else "softmax"


def _check_targets(outputs: tuple[int, ...], y: Any, loss: str) -> None:
    _checks.choice("loss", loss, _LOSSES)
    expected = outputs[:-1] if loss == "softmax" and len(outputs) > 1 else outputs
    if y.shape != expected or (loss == "softmax" and len(outputs) < 2):
        raise ValueError(f"the {loss} loss cannot pair outputs {outputs} with y of shape {y.shape}")
    _checks.finite("y", y)
    if loss != "squared":
        ends = (0, outputs[-1] - 1) if loss == "softmax" else (-1, 1)
        _checks.within(f"the labels of the {loss} loss", y, *ends, "[]")


def score(outputs: Array, y: Any) -> Array:
    """Accuracy for integer or boolean labels, and R² for float targets.

    A single output predicts the positive label when it is above 0; several predict their argmax.
    """
    y = y if hasattr(y, "dtype") else np.asarray(y)
    loss = _natural_loss(outputs.shape, y)
    _check_targets(outputs.shape, y, loss)
    if loss == "squared":
        return 1 - jnp.mean((outputs - y) ** 2) / jnp.mean(jnp.var(y, axis=0))
    right = (outputs > 0) == (y > 0) if loss == "logistic" else jnp.argmax(outputs, axis=-1) == y
    return jnp.mean(right, dtype=jnp.float32)


@functools.partial(jax.jit, static_argnames=("graph", "loss", "steps", "batch_size", "optimizer"))
def _descend(
    key: Array,
    state: tuple[Any, Any],
    data: tuple[Array, Array],
    rates: tuple[float, float],
    *,
    graph: Any,
    loss: str,
    steps: int,
    batch_size: int,
    optimizer: Any,
) -> Any:
    (params, rest), (X, y), (learning_rate, weight_decay) = state, data, rates
    tx = optimizer or optax.adam(optax.cosine_decay_schedule(learning_rate, steps))

    def objective(params: Any, rows: Array) -> Array:
        outputs = nnx.merge(graph, params, rest, copy=True)(X[rows])
        penalty = weight_decay / 2 * sum(jnp.sum(p * p) for p in jax.tree.leaves(params))
        return jnp.mean(_LOSSES[loss](outputs, y[rows])) + penalty

    def step(carry: Any, key: Array) -> tuple[Any, None]:
        params, moments = carry
        rows = jax.random.randint(key, (batch_size,), 0, len(X))
        updates, moments = tx.update(jax.grad(objective)(params, rows), moments, params)
        return (optax.apply_updates(params, updates), moments), None

    return lax.scan(step, (params, tx.init(params)), jax.random.split(key, steps))[0][0]


def train(
    key: Array,
    net: Model,
    X: Any,
    y: Any,
    *,
    loss: str | None = None,
    steps: int = 1000,
    batch_size: int = 128,
    learning_rate: float = 0.03,
    weight_decay: float = 1e-4,
    optimizer: optax.GradientTransformation | None = None,
) -> Model:
    """A trained copy of `net`. On the result of `compress` this is fine-tuning: S stays as it is.

    `loss` is "squared", "logistic" (labels 0 and 1, or ±1) or "softmax"; by default it follows
    the dtype of y and the shape of the output. `weight_decay` adds that times ‖θ‖²/2 to the loss.
    The default optimiser is Adam, with a cosine decay from `learning_rate`.

    No theorem covers weights that were trained behind the projection that they are used with.
    """
    X, y = jnp.asarray(_checks.points(X)), jnp.asarray(y)
    _checks.within("learning_rate", learning_rate, 0)
    _checks.within("weight_decay", weight_decay, 0, ends="[)")
    # The projection is fixed, so it is applied once and not at every step.
    inner, X = (net.net, net._images(X)) if isinstance(net, ProjectedNet) else (net, X)
    graph, params, rest = nnx.split(inner, nnx.Param, ...)  # type: ignore[misc]
    outputs = jax.eval_shape(lambda *state: nnx.merge(graph, *state)(X), params, rest).shape
    loss = loss or _natural_loss(outputs, y)
    _check_targets(outputs, y, loss)
    params = _descend(
        key,
        (params, rest),
        (X, y),
        (learning_rate, weight_decay),
        graph=graph,
        loss=loss,
        steps=_checks.size("steps", steps),
        batch_size=_checks.size("batch_size", batch_size),
        optimizer=optimizer,
    )
    trained: Any = nnx.merge(graph, params, rest, copy=True)
    if isinstance(net, ProjectedNet):
        trained = ProjectedNet(net.S, trained, origin=net.origin)
    return cast(Model, trained)


def train_behind(
    key: Array,
    X: Any,
    y: Any,
    *,
    k: int,
    hidden: int,
    family: str = "gaussian",
    outputs: int | None = None,
    activation: str | Activation = "tanh",
    bias: bool = False,
    **training: Any,
) -> ProjectedNet:
    """Train a new `SigmoidNet` behind `draw(key, family, d=d, k=k)`; `training` goes to `train`.

    `jax.vmap` over keys trains many seeds at once. No theorem covers the result: measure it.
    """
    X = _checks.points(X)
    S, (init_key, batch_key) = draw(key, family, d=X.shape[1], k=k), jax.random.split(key)
    rngs = nnx.Rngs(init_key)
    net = SigmoidNet(S.k, hidden, outputs=outputs, activation=activation, bias=bias, rngs=rngs)
    return train(batch_key, ProjectedNet(S, net), X, y, **training)
