"""Putting a given map in front of a layer."""

import warnings
from typing import Any

import numpy as np
from flax import nnx
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jlrp._backend.meshes import off_mesh
from jlrp._core import checks
from jlrp._core.conversion import as_points, to_rows
from jlrp._core.rows import dtypes
from jlrp._core.types import HostMatrix
from jlrp.network._base import check_unprojected
from jlrp.network._compression import ProjectedNet, narrowed_net, projected, refit, refitted_weights
from jlrp.network._shrink.calls import Call
from jlrp.network._shrink.refits import penalised_weights
from jlrp.network._shrink.sites import NamedLayer, check_needs_no_name, checked_param_dtype, site_of
from jlrp.projections._apply import project
from jlrp.projections._base import Projection, check_projection


def _check_width(S: Projection, d: int) -> None:
    if S.d != d:
        raise ValueError(f"S must have d = {d}, like the layer, got {S.d}")


def _warn_of_few_rows(S: Projection, rows: int, stacklevel: int) -> None:
    if min(S.k, S.d) > max(1, rows // 2):
        warnings.warn(
            f"least squares overfits with only {rows:,} rows for k = {S.k:,}; give more rows, or "
            "penalised=True",
            stacklevel=stacklevel,
        )


def _behind_first_layer(net: Any, S: Projection, fit_to: Any) -> ProjectedNet:
    """This works under `jit` and `vmap` too."""
    _check_width(S, net.d)
    if fit_to is None:
        return projected(net, S)
    rows = as_points(fit_to, net.d, name="fit_to")
    small = refit(net, S, to_rows(rows))
    _warn_of_few_rows(S, rows.shape[0], stacklevel=4)
    return small


@off_mesh
def _new_weights(S: Projection, w: Array, rows: HostMatrix | None, penalised: bool) -> ArrayLike:
    w = w.astype(dtypes("the kernel", w.dtype)[1])
    if rows is None:
        weights: Any = project(S, w)
    elif penalised:
        weights = penalised_weights(S, np.asarray(w, np.float32), rows)
    else:
        weights = refitted_weights(S, w, to_rows(rows))
    return weights if checks.is_traced(weights) else np.asarray(weights)  # to go on any mesh


def compress(
    net: nnx.Module,
    S: Projection,
    *,
    fit_to: Any = None,
    layer: str | None = None,
    call: Call | None = None,
    penalised: bool = False,
    param_dtype: DTypeLike | None = None,
) -> Any:
    """Put a projection in front of one layer, in a copy of a model.

    Each weight vector wᵢ of the layer is replaced by Swᵢ, which is the paper's equation (2) and is
    what `min_dim` covers. Radial centres that are far from 0 are projected about their mean, which
    becomes the result's `origin`.

    Without `fit_to`, the result also serves as the structure into which Orbax restores a model
    that was shrunk.

    Args:
        net: Any NNX module, with `layer`. Without it, a `SigmoidNet`, `DeepNet` or `RadialNet`,
            whose first layer is meant.
        S: A projection from the layer's d inputs to k.
        fit_to: Inputs of the model, as for `shrink`. If they are given, the new weights instead
            reproduce the layer's outputs on them by least squares. That keeps far more accuracy.
            `min_dim` does not cover such weights, but `shrink` can certify them.
        layer: The path of an `nnx.Linear` in the model, such as "blocks.2.up".
        call: A function `call(model, X)` that runs the model. By default it is `model(X)`.
        penalised: Whether to fit as `shrink` does, with a penalty once k is over 2,048 or over
            half the number of rows. Plain least squares overfits there, and warns. Defaults to
            False.
        param_dtype: The dtype of the new weights, such as `jnp.bfloat16`. By default it is at
            least float32, which is what `min_dim` covers.

    Returns:
        With `layer`, a copy of the model in which that layer is a `ProjectedLinear`. Otherwise a
        `ProjectedNet`. Either takes the original inputs.

    Raises:
        ValueError: If there is no such layer, S does not have its d, or a `RadialNet` is given
            `fit_to`.

    Examples:
        >>> import jax, jlrp
        >>> from flax import nnx
        >>> rngs = nnx.Rngs(0)
        >>> model = nnx.Sequential(nnx.Linear(4, 20, rngs=rngs), nnx.Linear(20, 3, rngs=rngs))
        >>> X = jax.random.normal(jax.random.key(1), (50, 4))
        >>> S = jlrp.draw(jax.random.key(0), "gaussian", d=20, k=5)
        >>> small = jlrp.network.compress(model, S, layer="layers.1", fit_to=X)
        >>> small.layers[1].linear.kernel.shape, bool(abs(small(X) - model(X)).max() < 1e-4)
        ((5, 3), True)
    """
    if layer is None:
        check_needs_no_name(net)
        check_unprojected(net)
    check_projection(S)
    if penalised and fit_to is None:
        raise ValueError("penalised=True is a way to fit, so it needs fit_to")
    dtype = checked_param_dtype(param_dtype)
    if layer is None and not penalised:
        small = _behind_first_layer(net, S, fit_to)
        return small if dtype is None else narrowed_net(small, dtype)
    site = site_of(net, layer, call)
    _check_width(S, site.d)
    rows = None if fit_to is None else site.fitting_rows(site.examples(fit_to, "fit_to"))
    if rows is not None and not penalised:
        _warn_of_few_rows(S, rows.shape[0], stacklevel=3)
    small = site.behind(S, _new_weights(S, site.weights, rows, penalised))
    return small if dtype is None else site.narrowed(small, dtype)


def layer_inputs(model: nnx.Module, X: Any, *, layer: str, call: Call | None = None) -> np.ndarray:
    """The rows that one layer of a model sees, to which a baseline such as PCA can be fitted.

    Args:
        model: Any NNX module. It is left as it is.
        X: Inputs of the model, as for `shrink`. They go through it in batches.
        layer: The path of an `nnx.Linear` in the model, such as "blocks.2.up".
        call: A function `call(model, X)` that runs the model. By default it is `model(X)`.

    Returns:
        A NumPy array of shape (rows, d), in at least float32. It has a row for each example, or
        for each token if the layer's input has more axes, and for each time the layer is called.

    Raises:
        ValueError: If there is no such layer, or the model never calls it.
        MemoryError: If the rows would not fit.

    Examples:
        >>> rngs = nnx.Rngs(0)
        >>> model = nnx.Sequential(nnx.Embed(9, 4, rngs=rngs), nnx.Linear(4, 2, rngs=rngs))
        >>> layer_inputs(model, np.zeros((5, 3), int), layer="layers.1").shape
        (15, 4)
    """
    site = NamedLayer(model, layer, call)
    examples = site.examples(X, "X")
    rows = site.all_inputs(examples)
    if len(examples) % site.caller.multiple:  # the rows of the padding cannot be told from others
        raise ValueError(
            f"the model shards its batch over {site.caller.multiple} devices, so X must have a "
            f"multiple of that many examples, got {len(examples):,}"
        )
    return rows
