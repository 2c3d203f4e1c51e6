"""Lowering the excess of every pair's error, by Adam."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jaxtyping import Float, PyTree

from jlrp._backend.linalg import inner_products, matmul
from jlrp.measure._pairs import Pairs, squared_distances
from jlrp.projections._apply import project
from jlrp.projections._dense import fitted

_AIM = 0.9  # of eps: a pair that is pushed only to eps itself never quite arrives
_RATE = 0.05  # of the root mean square entry
_STEPS = 25
_ROUNDS = 16


class _Sums(NamedTuple):
    by_sketches: Array
    by_matrix: Array
    low: Array  # the extreme ratios
    high: Array


def _survey(
    W: Float[Array, "d k"], pairs: Pairs, weights: Array | None, aim: Array
) -> tuple[Array, Array]:
    """The gradient of the summed squared excess over `aim`, and the eps of W once rescaled."""
    Y, pull = jax.vjp(lambda W: pairs.sketches(fitted("descent", W)), W)
    norms = jnp.sum(Y * Y, axis=-1)

    def counted(sums: _Sums, ratios: Array, real: Array) -> tuple[_Sums, Array]:
        ratios = jnp.where(real, ratios, 1)
        low = jnp.minimum(sums.low, ratios.min())
        high = jnp.maximum(sums.high, ratios.max())
        return sums._replace(low=low, high=high), ratios - jnp.clip(ratios, 1 - aim, 1 + aim)

    def on_tile(sums: _Sums, i: Array, j: Array, weights: Array) -> _Sums:
        D = squared_distances(norms[i], norms[j], inner_products(Y[i], Y[j]))
        sums, excess = counted(sums, D * weights, weights > 0)
        C = excess * weights
        first = C.sum(axis=1)[:, None] * Y[i] - matmul(C, Y[j])
        second = C.sum(axis=0)[:, None] * Y[j] - matmul(C.T, Y[i])
        return sums._replace(by_sketches=sums.by_sketches.at[i].add(first).at[j].add(second))

    def on_close(sums: _Sums, directions: Array, real: Array) -> _Sums:
        Z, back = jax.vjp(lambda W: project(fitted("descent", W), directions), W)
        sums, excess = counted(sums, jnp.sum(Z * Z, axis=1), real)
        return sums._replace(by_matrix=sums.by_matrix + back(excess[:, None] * Z)[0])

    one = jnp.ones((), Y.dtype)
    sums = pairs.fold(
        on_tile, on_close, _Sums(jnp.zeros_like(Y), jnp.zeros_like(W), one, one), weights
    )
    return pull(sums.by_sketches)[0] + sums.by_matrix, (sums.high - sums.low) / (
        sums.high + sums.low
    )


class _State(NamedTuple):
    W: Array
    moments: PyTree
    best: Array  # the matrix of least eps so far
    eps: Array
    step: Array


def _adam(rate: Array | float) -> optax.GradientTransformation:
    # The gradient fades as pairs pass, so its size must be forgotten quickly.
    return optax.adam(rate, b2=0.95, eps=1e-12)


@jax.jit
def _round(state: _State, pairs: Pairs, weights: Array | None, eps: Array, rate: Array) -> _State:
    def step(state: _State) -> _State:
        gradient, distortion = _survey(state.W, pairs, weights, _AIM * eps)
        updates, moments = _adam(rate).update(gradient, state.moments)
        best = jnp.where(distortion < state.eps, state.W, state.best)
        least = jnp.minimum(distortion.astype(state.eps.dtype), state.eps)
        return _State(optax.apply_updates(state.W, updates), moments, best, least, state.step + 1)

    stop = state.step + _STEPS
    return lax.while_loop(lambda state: (state.eps > eps) & (state.step < stop), step, state)


def descend(W: Array, pairs: Pairs, weights: Array | None, eps: float) -> Array:
    """The best matrix on the way from W. It stops when all pairs pass, or it has little hope."""
    rate = _RATE * jnp.sqrt(jnp.mean(W * W))
    state = _State(W, _adam(0.0).init(W), W, jnp.float32(jnp.inf), jnp.int32(0))
    gaps = []
    for left in range(_ROUNDS - 1, -1, -1):
        state = _round(state, pairs, weights, jnp.float32(eps), rate * (left + 1) / _ROUNDS)
        gaps.append(float(state.eps) - eps)
        if gaps[-1] <= 0 or (len(gaps) > 3 and (gaps[-4] - gaps[-1]) * left < 1.5 * gaps[-1]):
            break
    return state.best
