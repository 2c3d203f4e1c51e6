"""What the spectrum of the data says about refitting: the best map, and a random one's error."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from flax import nnx
from jax import Array
from scipy.optimize import brentq

from jlrp._backend.memory import require_memory
from jlrp._backend.meshes import off_mesh
from jlrp._core import checks
from jlrp._core.conversion import as_points
from jlrp._core.rows import dense, on_host, row_norms
from jlrp._core.types import HostMatrix, Points
from jlrp.baselines import fitted_family, leading_rows
from jlrp.network._base import Network, in_eval_mode
from jlrp.network._compression import check_refittable, outputs_of
from jlrp.network._decisions import Rule
from jlrp.network._shrink.calls import Call
from jlrp.network._shrink.sites import site_of
from jlrp.projections._base import Family, Traits, always
from jlrp.projections._keys import host_generator

_NOISE = 1e-12  # of the largest eigenvalue: smaller ones are rounding
_SAMPLES = 10_000  # of the noise, over all the rows


def _eigen(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues that are not 0, from the largest down, and their vectors as columns."""
    values, vectors = np.linalg.eigh(gram)
    kept = np.flatnonzero(values > _NOISE * values[-1])[::-1]
    return values[kept], vectors[:, kept]


def low_rank(
    net: nnx.Module, X: Any, *, layer: str | None = None, call: Call | None = None
) -> Family:
    """A baseline whose map to k gives the best layer of rank k on these inputs.

    The map is UᵀW, where W is the layer and U holds the k leading principal directions of its
    outputs. No other map to k lets least squares reproduce those more closely on X, while
    the bias stays as it is.

    Args:
        net: Any NNX module, with `layer`. Without it, a `SigmoidNet` or `DeepNet`, whose first
            layer is meant.
        X: The inputs of the model to fit to, as for `shrink`.
        layer: The path of an `nnx.Linear` in the model, such as "blocks.2.up".
        call: A function `call(model, X)` that runs the model. By default it is `model(X)`.

    Returns:
        A `Family` named "low_rank", which uses no key. Beyond the layer's rank its rows are zeros.

    Raises:
        ValueError: If the model has no such layer, or X does not fit it.

    Examples:
        >>> import jax, jlrp
        >>> net = jlrp.network.SigmoidNet.from_weights([[3.0, 4.0], [6.0, 8.0]], [1.0, 1.0])
        >>> S = jlrp.draw(jax.random.key(0), low_rank(net, np.eye(2)), d=2, k=1)
        >>> small = jlrp.network.compress(net, S, fit_to=np.eye(2))
        >>> bool(abs(small([0.1, -0.2]) - net([0.1, -0.2])) < 1e-5)
        True
    """
    site = site_of(net, layer, call)
    return best_of_each_rank(site.weights, site.fitting_rows(site.examples(X, "X")))


def best_of_each_rank(weights: Array | np.ndarray, rows: HostMatrix) -> Family:
    """`low_rank`, from a layer's weights and its inputs."""
    w = np.asarray(weights, float)
    products = rows @ w.T
    directions = _eigen(products.T @ products)[1].T @ w
    make = functools.partial(leading_rows, directions.astype(np.float32))
    return fitted_family("low_rank", rows, make, Traits(nest=always, rank=len(directions)), w)


def _principal_axes(X: HostMatrix) -> tuple[np.ndarray, Callable[[HostMatrix], np.ndarray]]:
    """The eigenvalues of XᵀX, and the function that puts rows in the basis of its eigenvectors."""
    n, d = X.shape
    require_memory(32 * min(n, d) * (n + min(n, d)), f"the spectrum of {n:,} rows of {d:,} numbers")
    if d <= n:
        values, axes = _eigen(dense(X.T @ X))
        return values, lambda rows: rows @ axes
    values, left = _eigen(dense(X @ X.T))
    return values, lambda rows: dense(X @ rows.T).T @ left / np.sqrt(values)


def _kept_shares(values: np.ndarray, k: int) -> np.ndarray:
    """λ/(λ + κ) for each eigenvalue, with the κ at which these add up to k."""

    def shares(log_ridge: float) -> np.ndarray:
        return values / (values + math.exp(log_ridge))

    ends = math.log(values[-1]) - 40, math.log(values[0]) + 40
    return shares(brentq(lambda log_ridge: shares(log_ridge).sum() - k, *ends))


@off_mesh
def predicted_refit(
    key: Array,
    net: Network,
    X: Points,
    *,
    ks: Iterable[int],
    eps: float | None = None,
    fit_to: Points | None = None,
) -> dict[str, np.ndarray]:
    """A prediction, not a guarantee, of the error left by least squares behind a Gaussian map.

    It draws no map and fits nothing. Such a refit acts like ridge regression (Dereziński, Liang,
    Liao and Mahoney, 2020). We add normal noise to that mean, and pass both through the network.

    For the error on new points, give the training rows as `fit_to` and held-out rows as X. A
    network is surer of its training rows, so fewer of their predictions change.

    Args:
        key: A PRNG key, for the noise.
        net: A `SigmoidNet` or `DeepNet` with d inputs. It is used in evaluation mode.
        X: The rows at which to predict the error, of shape (n, d), dense or sparse.
        ks: The target dimensions.
        eps: If it is given, a prediction changes when some output moves by more than this. By
            default it changes when its class does.
        fit_to: The rows that the refit would use, of which there should be many more than k. By
            default they are those of X.

    Returns:
        A dict of arrays of shape (len(ks),). "rms" is the root mean square error of the outputs,
        and "changed" is the share of rows whose prediction changes.

    Raises:
        ValueError: If the network has no linear first layer, or an argument is invalid.

    Examples:
        >>> import jax
        >>> from flax import nnx
        >>> from jlrp.network import SigmoidNet
        >>> X = np.random.default_rng(0).standard_normal((500, 20))
        >>> net = SigmoidNet(20, 8, rngs=nnx.Rngs(0))
        >>> rms = predicted_refit(jax.random.key(0), net, X, ks=[5, 15, 20])["rms"]
        >>> bool(rms[0] > rms[1] > rms[2] == 0)
        True
    """
    checks.key(key)
    check_refittable(net)
    grid = checks.grid(ks)
    rule = Rule.checked(eps, None)
    rows = on_host(as_points(X, net.d)).astype(float)
    fitting = rows if fit_to is None else on_host(as_points(fit_to, net.d, name="fit_to"))
    values, in_axes = _principal_axes(fitting.astype(float))
    first = np.asarray(net._first, float)
    w = in_axes(first)
    points = in_axes(rows)
    unseen = np.maximum(row_norms(rows) ** 2 - row_norms(points) ** 2, 0)  # beyond their span
    head = outputs_of(in_eval_mode(net))
    repeats = (-(-_SAMPLES // len(points)), 1)
    before = head(np.tile(rows @ first.T, repeats))
    normals = host_generator(key).standard_normal((len(before), len(w)))

    def outputs(k: int) -> np.ndarray:
        if k >= len(values):  # the fit is exact on the span of its rows
            return before if fit_to is None else head(np.tile(points @ w.T, repeats))
        kept = _kept_shares(values, k)
        lost = np.sqrt((points**2 @ (1 - kept) ** 2 + unseen) / (k - kept @ kept))
        variances, directions = _eigen((w * kept**2) @ w.T)
        noise = normals[:, : len(variances)] @ (directions * np.sqrt(variances)).T
        mean = np.tile(points @ (w * kept).T, repeats)
        return head(mean + np.tile(lost[:, None], repeats) * noise)

    predictions = [
        (math.sqrt(np.mean((after - before) ** 2, dtype=float)), rule.changed(before, after).mean())
        for after in map(outputs, grid)
    ]
    return dict(zip(("rms", "changed"), np.transpose(predictions), strict=True))
