"""The sweep of a network behind equation (2)."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jlrp import _checks
from jlrp._machine import each
from jlrp._trials import redraw, run_grid, run_trials, trial_range
from jlrp.measure._steps import plan
from jlrp.network import score
from jlrp.network._models import OneLayerNet, check_unprojected
from jlrp.projections import Projection, project
from jlrp.projections._rows import dtypes
from jlrp.sweep import _wishart
from jlrp.sweep._routes import route, without_isometries

Problem = tuple[OneLayerNet, Array, Array | None]  # the network, the points, and labels if any


def _setup(problem: Problem) -> tuple[Array, Array, Array, Callable[[Array], dict[str, Array]]]:
    net, x, y = problem
    w, origin = net.w[...].astype(x.dtype), net._origin()
    if origin is not None:
        x, w = x - origin[None, :], w - origin[None, :]
    exact = net._products(x, w, x, w)
    reference = net._outputs(exact)

    def metrics(products: Array) -> dict[str, Array]:
        outputs = net._outputs(products)
        found = {"error": jnp.max(jnp.abs(outputs - reference))}
        return found if y is None else found | {"score": score(outputs, y)}

    return x, w, exact, metrics


def _nested_kernel(keys: Array, data: tuple[Problem, Projection], ks: tuple[int, ...]) -> Any:
    (x, w, exact, metrics), steps = _setup(data[0]), plan(ks)

    def step(total: Array, block: tuple[Array, Array, Array]) -> tuple[Array, Any]:
        a, b, gain = block
        total += data[0][0]._products(a.T, b.T, a.T, b.T)
        return total, metrics(gain * total)

    def trial(key: Array) -> Any:
        S = redraw(key, data[1])
        blocks = steps.blocks(project(S, x)), steps.blocks(project(S, w))
        gains = jnp.asarray(steps.gains, x.dtype)
        found = lax.scan(step, jnp.zeros_like(exact), (*blocks, gains))[1]
        return jax.tree.map(lambda values: values[steps.ends], found)

    return each(trial, keys)


def _wishart_kernel(keys: Array, data: tuple[Problem, _wishart.Cells], _: None) -> Any:
    x, w, exact, metrics = _setup(data[0])

    def cell(F: Array) -> Any:
        # A sigmoidal unit ignores the dear product with x, so XLA then drops it.
        change = data[0][0]._products(x, w, _wishart.excess(F, x), _wishart.excess(F, w))
        return metrics(exact + change)

    return _wishart.over_cells(cell, keys, x.shape[1], data[1])


def network_metrics(
    key: Array,
    net: OneLayerNet,
    X: Any,
    y: Any,
    ks: tuple[int, ...],
    family: str,
    options: dict[str, Any],
    **batching: Any,
) -> dict[str, Any]:
    """The largest "error" for each trial and k, and the "score" if there are labels."""
    check_unprojected(net)
    X = _checks.points(X, net.d)
    dtype, (n, d) = dtypes("X", X.dtype)[1], X.shape
    problem = net, jax.device_put(X.astype(dtype, copy=False)), y
    row_bytes = 3 * jnp.dtype(dtype).itemsize * (n + net.hidden)

    def direct(ks: tuple[int, ...]) -> Any:
        grid = {"family": family, "d": d, "ks": ks, "options": options, "row_bytes": row_bytes}
        return run_grid(_nested_kernel, key, problem, **grid, **batching)

    def wishart(ks: tuple[int, ...]) -> Any:
        data, needed = (problem, _wishart.cells(ks)), d * (12 * d + row_bytes)
        return run_trials(_wishart_kernel, None, key, data, trial_bytes=needed, **batching)

    found = route(ks, family, d, options, direct, wishart)
    return found | {"error": without_isometries(found["error"], ks, family, d)}


def network_errors(
    key: Array,
    net: OneLayerNet,
    X: Any,
    *,
    ks: Iterable[int],
    trials: int | range,
    family: str = "gaussian",
    memory: int | None = None,
    **options: Any,
) -> Float[Array, "trials ks"]:
    """The largest |net(x) − compress(net, S)(x)| over X and the outputs, for each trial and k."""
    batching = {"trials": trial_range(trials), "memory": memory}
    found = network_metrics(key, net, X, None, _checks.grid(ks), family, options, **batching)
    return jnp.asarray(found["error"])
