"""Training with optax, as pure functions that work under jit and vmap."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse
from flax import nnx
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree
from scipy.special import logsumexp

from jlrp._backend.meshes import scan
from jlrp._core import checks, terminal
from jlrp._core.checks import is_sparse
from jlrp._core.conversion import as_array, as_points, to_dense_rows, to_labels, to_rows
from jlrp._core.rows import Rows, SparseRows, map_dense, take_rows
from jlrp._core.types import Matrix, Points
from jlrp.network._activations import Activation
from jlrp.network._base import Network
from jlrp.network._compression import ProjectedNet
from jlrp.network._deep import new_network
from jlrp.projections._base import Family, Projection
from jlrp.projections._families import draw_from_spec, specify
from jlrp.projections._keys import is_batchable, quick_to_compile

Model = TypeVar("Model", bound=nnx.Module)

_MOST_PICKS = 2**24  # rows of batches that are picked ahead
_LOSSES = {
    "squared": lambda out, y: optax.squared_error(out, y.astype(out.dtype)),
    "logistic": lambda out, y: optax.sigmoid_binary_cross_entropy(
        out, (y.astype(out.dtype) > 0).astype(out.dtype)
    ),
    "softmax": lambda out, y: optax.softmax_cross_entropy_with_integer_labels(out, y.astype(int)),
}


def _paired(outputs: Array, y: Matrix) -> Array:
    """A last layer of width one gives a single output."""
    return outputs[..., 0] if outputs.shape == (*y.shape, 1) else outputs


def _natural_loss(outputs: tuple[int, ...], y: Matrix) -> str:
    if jnp.issubdtype(y.dtype, jnp.floating):
        return "squared"
    return "logistic" if outputs == y.shape else "softmax"


def _check_targets(outputs: tuple[int, ...], y: Matrix, loss: str) -> None:
    checks.choice("loss", loss, _LOSSES)
    expected = outputs[:-1] if loss == "softmax" and len(outputs) > 1 else outputs
    if y.shape != expected or (loss == "softmax" and len(outputs) < 2):
        raise ValueError(f"the {loss} loss cannot pair outputs {outputs} with y of shape {y.shape}")
    checks.finite("y", y)
    if loss != "squared":
        ends = (0, outputs[-1] - 1) if loss == "softmax" else (-1, 1)
        checks.within(f"the labels of the {loss} loss", y, *ends, "[]")


def check_labels(outputs: tuple[int, ...], y: Matrix) -> None:
    """Check that `score` can pair outputs of this shape with y."""
    paired = y.shape if outputs == (*y.shape, 1) else outputs
    _check_targets(paired, y, _natural_loss(paired, y))


def _is_one_hot(y: Array) -> Array:
    return jnp.all((y == 0) | (y == 1)) & jnp.all(jnp.count_nonzero(y, axis=-1) == 1)


def score(outputs: Array, y: ArrayLike) -> Array:
    """Accuracy for integer, boolean or one-hot labels, and R² for other float targets.

    A single output predicts the positive label when it is above 0; several predict their argmax.

    Args:
        outputs: A network's outputs, of shape (n,) or (n, classes).
        y: The labels or targets, with one row for each row of the outputs.

    Returns:
        The accuracy or R², as a scalar array.

    Raises:
        ValueError: If the labels cannot be paired with the outputs.

    Examples:
        >>> float(score(jnp.array([2.0, -1.0, 0.5, -3.0]), jnp.array([1, 0, 0, 0])))
        0.75
    """
    labels = as_array(y, "y")
    outputs = _paired(to_dense_rows(outputs, "outputs"), labels)
    loss = _natural_loss(outputs.shape, labels)
    _check_targets(outputs.shape, labels, loss)
    if loss == "softmax":
        return jnp.mean(jnp.argmax(outputs, axis=-1) == labels.astype(int), dtype=jnp.float32)
    if loss == "squared":
        quality = 1 - jnp.mean((outputs - labels) ** 2) / jnp.mean(jnp.var(labels, axis=0))
    else:
        quality = jnp.mean((outputs > 0) == (labels.astype(int) > 0), dtype=jnp.float32)
    if labels.ndim < 2 or labels.shape[-1] < 2:
        return quality
    accuracy = score(outputs, jnp.argmax(labels, axis=-1)).astype(quality.dtype)
    return jnp.where(_is_one_hot(labels), accuracy, quality)


def _most_entries(lengths: np.ndarray, batch: int) -> int:
    """Entries that so many random rows exceed with probability below 10⁻¹⁵, by Chernoff."""
    longest = max(int(lengths.max()), 1)
    tilts = np.geomspace(0.01, 30, 30) / longest
    bounds = [(batch * logsumexp(s * lengths, b=1 / len(lengths)) + 35) / s for s in tilts]
    return min(math.ceil(min(bounds)), batch * longest)


class Training(NamedTuple):
    """The arguments of `train`."""

    loss: str | None = None
    steps: int = 1000
    batch_size: int = 128
    learning_rate: float = 0.03
    weight_decay: float = 1e-4
    optimizer: optax.GradientTransformation | None = None
    batch_entries: int | None = None  # room for the non-zeros of a batch of sparse rows

    def for_rows(self, X: Matrix) -> "Training":
        if not scipy.sparse.issparse(X):
            return self
        lengths = np.diff(cast(scipy.sparse.csr_array, X).indptr)
        return self._replace(batch_entries=_most_entries(lengths, self.batch_size))

    def checked(self) -> "Training":
        checks.within("learning_rate", self.learning_rate, 0)
        checks.within("weight_decay", self.weight_decay, 0, ends="[)")
        return self._replace(
            steps=checks.size("steps", self.steps),
            batch_size=checks.size("batch_size", self.batch_size),
        )

    def transformation(self, learning_rate: float) -> optax.GradientTransformation:
        return self.optimizer or optax.adam(optax.cosine_decay_schedule(learning_rate, self.steps))


class _State(NamedTuple):
    params: nnx.State
    rest: nnx.State  # such as a batch norm's statistics, or the count of a dropout's keys
    moments: PyTree = None


def _descend(
    graph: nnx.GraphDef,
    how: Training,
    rates: tuple[float, float],
    state: _State,
    data: tuple[Rows, Array],
    keys: Array,
) -> _State:
    """A step for each key. The two rates are traced, so those of `how` are not used."""
    X, y = data
    learning_rate, weight_decay = rates
    tx = how.transformation(learning_rate)

    def objective(params: nnx.State, rest: nnx.State, rows: Array) -> tuple[Array, nnx.State]:
        model = nnx.merge(graph, params, rest, copy=True)
        losses = _LOSSES[str(how.loss)](
            _paired(model(take_rows(X, rows, how.batch_entries)), y[rows]), y[rows]
        )
        penalty = weight_decay / 2 * sum(jnp.sum(p * p) for p in jax.tree.leaves(params))
        return jnp.mean(losses) + penalty, nnx.state(model, nnx.Not(nnx.Param))

    def step(state: _State, rows: Array) -> tuple[_State, None]:
        gradient, rest = jax.grad(objective, has_aux=True)(state.params, state.rest, rows)
        with jax.numpy_dtype_promotion("standard"):  # optax raises floats to integer powers
            updates, moments = tx.update(gradient, state.moments, state.params)
        return _State(optax.apply_updates(state.params, updates), rest, moments), None

    if state.moments is None:
        state = state._replace(moments=tx.init(state.params))
    # All batches are picked at once, which is far cheaper than picking one inside each step.
    pick = functools.partial(jax.random.randint, shape=(how.batch_size,), minval=0, maxval=len(y))
    batches = jax.vmap(pick)(keys) if is_batchable(keys) else jax.lax.map(pick, keys)
    return scan(step, state, batches)[0]


_compiled_descend = jax.jit(_descend, static_argnums=(0, 1))


def projects_each_batch(k: int, nonzero_cost: float) -> bool:
    """Whether sparse rows meet a map batch by batch. A sparse map's results are mostly zeros."""
    return 16 * nonzero_cost <= k


def _projects_once(net: ProjectedNet, X: Rows) -> bool:
    return not (isinstance(X, SparseRows) and projects_each_batch(net.S.k, net.S._column_cost))


def fit(
    key: Array,
    net: Model,
    X: Rows,
    y: Array,
    how: Training,
    progress: Callable[[int, int], None] | None = None,
) -> Model:
    """`train`, for checked arguments and rows."""
    if isinstance(net, ProjectedNet) and _projects_once(net, X):
        # The projection is fixed, so it is applied once and not at every step.
        inner = fit(key, net.net, net._sketches(X), y, how, progress)
        return cast(Model, ProjectedNet(net.S, inner, origin=net.origin))
    graph, params, rest = nnx.split(net, nnx.Param, ...)  # type: ignore[misc]

    def sample(state: _State, X: Rows) -> Array:
        rows = jnp.zeros(how.batch_size, int)
        return _paired(
            nnx.merge(graph, state.params, state.rest, copy=True)(
                take_rows(X, rows, how.batch_entries)
            ),
            y[rows],
        )

    state = _State(params, rest)
    rates = (how.learning_rate, how.weight_decay)
    count = X.shape[0] if isinstance(X, SparseRows) else len(jax.tree.leaves(X)[0])
    outputs = (count, *jax.eval_shape(sample, state, X).shape[1:])
    how = how._replace(loss=how.loss or _natural_loss(outputs, y), learning_rate=0, weight_decay=0)
    _check_targets(outputs, y, str(how.loss))
    keys = jax.random.split(key, how.steps)
    size = min(-(-how.steps // (20 if progress else 1)), -(-_MOST_PICKS // how.batch_size))
    if size < how.steps:  # or the first part would compile apart
        state = state._replace(moments=how.transformation(rates[0]).init(params))
    descend = _compiled_descend
    # An optimiser's schedule is a user's code too. JAX has to trace a new function anew.
    if getattr(net, "_has_user_code", True) or how.optimizer is not None:
        descend = jax.jit(lambda *given: _descend(*given), static_argnums=(0, 1))
    for first in range(0, how.steps, size):
        state = descend(graph, how, rates, state, (X, y), keys[first : first + size])
        if progress:
            jax.block_until_ready(state)
            progress(min(first + size, how.steps), how.steps)
    return nnx.merge(graph, state.params, state.rest, copy=True)


def train(
    key: Array,
    net: Model,
    X: Points,
    y: ArrayLike,
    *,
    loss: str | None = None,
    steps: int = 1000,
    batch_size: int = 128,
    learning_rate: float = 0.03,
    weight_decay: float = 1e-4,
    optimizer: optax.GradientTransformation | None = None,
    progress: terminal.Shown | None = None,
) -> Model:
    """Train a copy of a network. On the result of `compress` this is fine-tuning: S stays as it is.

    `min_dim` does not cover weights that were trained behind the projection that they are used
    with.

    Args:
        key: A PRNG key, which picks the batches.
        net: Any NNX module that maps a batch of rows to outputs.
        X: The inputs, as the rows of an (n, d) matrix. Sparse rows stay sparse. For a model of your
            own, they may also be an array with more axes, or a dict of arrays.
        y: The labels or targets, with one row for each row of X.
        loss: "squared", "logistic" (for labels 0 and 1, or ±1) or "softmax". By default it follows
            the dtype of y and the shape of the output.
        steps: The number of steps. Defaults to 1000.
        batch_size: The number of rows in each step. Defaults to 128.
        learning_rate: The initial learning rate, which falls to 0 along a cosine. Defaults to 0.03.
        weight_decay: The loss gains this times half the squared norm of the weights. Defaults to
            0.0001.
        optimizer: An optax optimiser, to use in place of Adam and its learning rate.
        progress: Whether to show progress on stderr, or a function to call now and then with the
            steps done and their total. By default nothing is shown.

    Returns:
        The trained copy.

    Raises:
        ValueError: If the labels do not fit the outputs or the loss.

    Examples:
        >>> import jax, jlrp
        >>> from flax import nnx
        >>> net = jlrp.network.SigmoidNet(20, 8, rngs=nnx.Rngs(0))
        >>> X = jax.random.normal(jax.random.key(1), (50, 20))
        >>> trained = jlrp.network.train(jax.random.key(0), net, X, X[:, 0] > 0, steps=100)
        >>> float(jlrp.network.score(trained(X), X[:, 0] > 0))
        1.0
    """
    if not isinstance(net, nnx.Module):
        raise ValueError(
            f"net must be an nnx.Module, got {type(net).__name__}; wrap a Linen module with "
            "nnx.bridge.ToNNX, or train it in a loop of your own"
        )
    is_ours = isinstance(net, Network | ProjectedNet)
    given = X if isinstance(X, Mapping) else as_array(X)
    are_rows = is_ours or not (isinstance(given, Mapping) or given.ndim > 2)
    rows = as_points(given) if are_rows else jax.tree.map(as_array, given)
    how = Training(loss, steps, batch_size, learning_rate, weight_decay, optimizer).checked()
    # Any module but ours expects dense batches.
    is_wrapped = is_sparse(rows) and not is_ours
    model: Any = _Densified(net) if is_wrapped else net
    with terminal.progress("training steps", shown=progress or False) as advance:
        told = advance if progress else None
        inputs = to_rows(rows) if are_rows else checks.arrays("X", rows)
        trained = fit(key, model, inputs, to_labels(y), how.for_rows(rows), told)
    return trained.net if is_wrapped else trained


class _Densified(nnx.Module):
    def __init__(self, net: Any) -> None:
        self.net = net

    def __call__(self, batch: SparseRows) -> Array:
        return self.net(map_dense(jnp.asarray, batch))


def keys_behind(key: Array) -> Array:
    """Those for the initial weights and for the batches."""
    return jax.random.split(quick_to_compile(key) if checks.is_traced(key) else key)


def fit_behind(
    key: Array,
    S: Projection,
    make: Callable[[int, nnx.Rngs], Network],
    X: Rows,
    y: Array,
    how: Training,
) -> ProjectedNet:
    """Train the network `make(k, rngs)` behind S."""
    init_key, batch_key = keys_behind(key)
    return fit(batch_key, ProjectedNet(S, make(S.k, nnx.Rngs(init_key))), X, y, how)


def training_of(given: Mapping[str, Any]) -> Training:
    for name in given:
        checks.choice("training argument", name, Training._fields[:-1])
    return Training(**given).checked()


def train_behind(
    key: Array,
    X: Points,
    y: ArrayLike,
    *,
    k: int,
    hidden: int | Sequence[int],
    family: str | Family = "gaussian",
    outputs: int | None = None,
    activation: str | Activation = "tanh",
    bias: bool = False,
    **training: Any,
) -> ProjectedNet:
    """Train a new network behind a frozen random projection.

    `jax.vmap` over keys trains many seeds at once. No theorem covers the result, so measure it.

    Args:
        key: A PRNG key. The map is `draw(key, family, d=d, k=k)`.
        X: The points, as the rows of an (n, d) matrix, dense or sparse.
        y: The labels or targets, with one row for each row of X.
        k: The target dimension.
        hidden: The number of hidden units, or a list of them for several layers.
        family: The name of a built-in family, or a `Family`. Defaults to "gaussian".
        outputs: The number of outputs. By default there is one, with no axis of its own.
        activation: An `Activation`, or a name such as "tanh", "bipolar_logistic", "logistic" or
            "relu". Defaults to "tanh".
        bias: Whether the hidden units have biases. Defaults to False.
        **training: Arguments of `train`, such as `steps`.

    Returns:
        A `ProjectedNet` around a `SigmoidNet`, or around a `DeepNet` if there are several layers.

    Raises:
        ValueError: If the labels do not fit the outputs, or a training argument is unknown.

    Examples:
        >>> X = jnp.eye(20)
        >>> train_behind(jax.random.key(0), X, jnp.arange(20) % 2, k=8, hidden=4, steps=5)(X).shape
        (20,)
    """

    def make(k: int, rngs: nnx.Rngs) -> Network:
        return new_network(k, hidden, outputs, activation, bias, rngs)

    checks.key(key)
    rows = as_points(X)
    how = training_of(training)
    S = draw_from_spec(key, specify(family, rows.shape[1], k, {}))
    return fit_behind(key, S, make, to_rows(rows), to_labels(y), how.for_rows(rows))
