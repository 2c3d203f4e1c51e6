"""The two sweeps, against a loop over scikit-learn and against NumPy with the same nesting."""

from collections.abc import Iterator

import numpy as np
from flax import nnx
from sklearn.metrics import euclidean_distances
from sklearn.random_projection import GaussianRandomProjection

from experiments.benchmarks import compare
from experiments.harness import KEY
from jlrp import network, sweep

N, D, STEP, TRIALS = 1000, 784, 24, 8
KS = range(STEP, 769, STEP)
X = np.random.default_rng(0).standard_normal((N, D), np.float32) / np.float32(D**0.5)
NET = network.SigmoidNet(D, 64, rngs=nnx.Rngs(0))
W, V = np.array(NET.w[...]), np.array(NET.v[...])


def fitted() -> Iterator[GaussianRandomProjection]:
    return (GaussianRandomProjection(k, random_state=t).fit(X) for t in range(TRIALS) for k in KS)


def sklearn_network() -> list[float]:
    y = np.tanh(X @ W.T) @ V
    return [np.abs(np.tanh(S.transform(X) @ S.transform(W).T) @ V - y).max() for S in fitted()]


def sklearn_distances() -> list[float]:
    identity = np.eye(N, dtype=np.float32)
    true = euclidean_distances(X, squared=True) + identity
    found = (euclidean_distances(S.transform(X), squared=True) + identity for S in fitted())
    return [np.abs(squares / true - 1).max() for squares in found]


def nested_grams(other: np.ndarray | None) -> Iterator[tuple[int, np.ndarray]]:
    """k, and k times the projected products of X with `other` or with itself."""
    for t in range(TRIALS):
        S = np.random.default_rng([1, t]).standard_normal((KS[-1], D), np.float32)
        A = S @ X.T
        B = A.copy() if other is None else S @ other.T
        gram = np.zeros((N, B.shape[1]), np.float32)
        for k in KS:
            gram += A[k - STEP : k].T @ B[k - STEP : k]
            yield k, gram


def numpy_network() -> list[float]:
    y = np.tanh(X @ W.T) @ V
    return [np.abs(np.tanh(gram / k) @ V - y).max() for k, gram in nested_grams(W)]


def numpy_distances() -> list[float]:
    weights = 1 / (euclidean_distances(X, squared=True) + np.eye(N, dtype=np.float32))
    worst, ratios = [], np.empty((N, N), np.float32)
    for k, gram in nested_grams(None):
        halves = np.diagonal(gram) / 2
        np.subtract(halves[:, None], gram, out=ratios)
        ratios += halves
        ratios *= weights
        np.fill_diagonal(ratios, k / 2)
        worst.append(max(2 * ratios.max() / k - 1, 1 - 2 * ratios.min() / k))
    return worst


if __name__ == "__main__":
    sweeps = {
        "network": lambda ks=KS: sweep.network_errors(KEY, NET, X, ks=ks, trials=TRIALS),
        "distance": lambda ks=KS: sweep.distortions(KEY, X, ks=ks, trials=TRIALS),
    }
    compare("network sweep", sweeps["network"], sklearn=sklearn_network, numpy=numpy_network)
    compare("distance sweep", sweeps["distance"], sklearn=sklearn_distances, numpy=numpy_distances)
    for name, run in sweeps.items():
        compare(f"{name} sweep at k = 1e8", lambda f=run: f([10**8]), at_d=lambda f=run: f([D]))
