"""Small cases of jlrp's work, each beside the same work in plain NumPy and float64.

`jlrp check` runs them on the user's devices, and `make accelerators` compiles them.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse
from jax import Array
from scipy.spatial.distance import cdist, pdist

import jlrp
from jlrp import codes, neighbors, network, sweep

N, D, K = 2048, 1000, 256
_COUNT = 10  # neighbours
# Weighted sums of all the entries of each family's matrix, for the key 0, as every release drew it.
_KNOWN = {
    "gaussian": 0.2222554,
    "rademacher": 0.0007836,
    "achlioptas": -0.7461377,
    "uniform": -0.110841,
    "orthogonal": -0.076608,
    "very_sparse": -1.4469219,
    "sparse_jl": -0.5020706,
    "countsketch": -0.0480156,
    "srht": -0.9574058,
    "fjlt": 0.731936,
    "srht2": -0.4009538,
}


class Case(NamedTuple):
    work: Callable[..., Any]  # jlrp's, as a function of the inputs
    inputs: tuple[Any, ...]
    reference: Callable[[], np.ndarray]
    is_traceable: bool = True  # or else it has steps on the host


def _key() -> Array:
    """`jax.random.key(0)`, whatever JAX's settings are."""
    return jax.random.wrap_key_data(jnp.zeros(2, jnp.uint32), impl="threefry2x32")


def _normals(seed: int, *shape: int) -> np.ndarray:
    """In float64, but rounded so that float32 holds them."""
    return np.random.default_rng(seed).standard_normal(shape, np.float32).astype(float)


def _on_device(array: np.ndarray) -> Array:
    return jnp.asarray(array, jnp.float32)


def _drawn(family: str, **options: Any) -> tuple[jlrp.Projection, np.ndarray]:
    S = jlrp.draw(_key(), family, d=D, k=K, **options)
    return S, np.asarray(jlrp.to_matrix(S), float)


def _known_matrices() -> Case:
    """The other cases take their matrices from the device, and this one vouches for those."""

    def sums() -> np.ndarray:
        rows, columns = np.cos(np.arange(K)), np.cos(np.arange(D) ** 2) / np.sqrt(D)
        return np.array([rows @ _drawn(family)[1] @ columns for family in _KNOWN])

    return Case(sums, (), lambda: np.array(list(_KNOWN.values())), is_traceable=False)


def _projection(family: str, **options: Any) -> Case:
    (S, M), X = _drawn(family, **options), _normals(0, N, D)
    return Case(jlrp.project, (S, _on_device(X)), lambda: X @ M.T)


def _sparse_rows() -> Case:
    (S, M), X = _drawn("sparse_jl"), _normals(0, N, D)
    rows = scipy.sparse.csr_array(np.where(X > 2, X, 0))
    return Case(functools.partial(jlrp.project, x=rows.astype("f4")), (S,), lambda: rows @ M.T)


def _sweep() -> Case:
    X, trials = _normals(0, 200, D), 8
    keys = [jax.random.fold_in(_key(), trial) for trial in range(trials)]
    maps = [np.asarray(jlrp.to_matrix(jlrp.draw(key, "gaussian", d=D, k=K)), float) for key in keys]

    def reference() -> np.ndarray:
        squares = pdist(X, "sqeuclidean")
        return np.array([[abs(pdist(X @ M.T, "sqeuclidean") / squares - 1).max()] for M in maps])

    work = functools.partial(sweep.distortions, _key(), ks=[K], trials=trials)
    return Case(work, (X.astype("f4"),), reference, is_traceable=False)


def _training() -> Case:
    """Gradient descent behind a map. All the rows are the same, so every batch is too."""
    (S, M), x = _drawn("gaussian"), _normals(0, D) / 32
    first, second = _normals(1, 32, K) / 4, _normals(2, 32) / 4
    steps, rate, batch = 20, 2.0**-7, 128
    sgd = optax.sgd(rate)

    def work(S: jlrp.Projection, X: Array) -> Array:
        net = network.ProjectedNet(S, network.SigmoidNet.from_weights(first, second))
        y = jnp.full(batch, 9.0, jnp.float32)
        trained = network.train(_key(), net, X, y, steps=steps, weight_decay=0, optimizer=sgd)
        return trained.net(jnp.eye(K, dtype=jnp.float32))

    def reference() -> np.ndarray:
        w, v, bias, Y = first, second, 0.0, np.tile(M @ x, (batch, 1))
        for _ in range(steps):
            hidden = np.tanh(Y @ w.T)
            errors = 2 * (hidden @ v + bias - 9) / batch
            slopes = errors[:, None] * v * (1 - hidden**2)
            w, v = w - rate * slopes.T @ Y, v - rate * errors @ hidden
            bias -= rate * errors.sum()
        return np.tanh(w.T) @ v + bias

    return Case(jax.jit(work), (S, _on_device(np.tile(x, (batch, 1)))), reference)


def _refit() -> Case:
    (S, M), X = _drawn("gaussian"), _normals(0, N, D)
    first, second = _normals(1, 32, D) / 32, _normals(2, 32)

    def work(S: jlrp.Projection, X: Array) -> Array:
        return network.compress(network.SigmoidNet.from_weights(first, second), S, fit_to=X)(X)

    def reference() -> np.ndarray:
        Y = X @ M.T
        return np.tanh(Y @ np.linalg.lstsq(Y, X @ first.T)[0]) @ second

    return Case(work, (S, _on_device(X)), reference)


def _codes() -> Case:
    """One bit is a sign. Rows with a coordinate so near 0 that rounding decides it are left out."""
    (S, M), X, Q = _drawn("orthogonal"), _normals(0, N, D), _normals(1, 64, D)
    X = X[np.argsort(-abs(X @ M.T).min(axis=1))[: N // 2]]

    def work(S: jlrp.Projection, X: Array, Q: Array) -> Array:
        return codes.inner_products(codes.encode(S, X, bits=1), Q)

    def reference() -> np.ndarray:
        Y = X @ M.T
        return (Q @ M.T) @ np.sign(Y).T * (np.sum(X * X, axis=1) / abs(Y).sum(axis=1))

    return Case(work, (S, _on_device(X), _on_device(Q)), reference)


def _search(bits: int | None, **how: Any) -> Case:
    """A whole rotation keeps every distance, so only rounding could lose a neighbour."""
    X, Q = _normals(0, 8 * N, 64), _normals(1, 256, 64)
    index = neighbors.build(_key(), _on_device(X), k=64, family="orthogonal", bits=bits)

    def work(index: neighbors.Index, Q: Array) -> Array:
        distances, rows = neighbors.search(index, Q, count=_COUNT, **how)
        gaps = jnp.asarray(index.points)[rows] - Q[:, None]  # which checks the row numbers too
        return jnp.stack([distances, jnp.linalg.norm(gaps, axis=-1)])

    def reference() -> np.ndarray:
        return np.stack([np.sort(np.partition(cdist(Q, X), _COUNT)[:, :_COUNT])] * 2)

    return Case(work, (index, _on_device(Q)), reference, is_traceable=bits is None)


CASES: dict[str, Callable[[], Case]] = {
    **{f"project, {family}": functools.partial(_projection, family) for family in jlrp.FAMILIES},
    "project, not stored": functools.partial(_projection, "gaussian", stored=False),
    "project, sparse rows": _sparse_rows,
    "known matrices": _known_matrices,
    "sweep": _sweep,
    "training": _training,
    "refit": _refit,
    "codes": _codes,
    "search, floats": functools.partial(_search, None, candidates=_COUNT),
    "search, codes": functools.partial(_search, 2, recall=1 - 1e-9),
}
