"""The two sweeps, against a loop over scikit-learn and against NumPy with the same nesting."""

from collections.abc import Iterator
from functools import partial
from timeit import timeit

import numpy as np
import scipy.sparse
from flax import nnx
from sklearn.metrics import euclidean_distances
from sklearn.random_projection import GaussianRandomProjection

from experiments.benchmarks import compare
from experiments.harness import KEY, race
from jlrp import network, sweep

N = 1000
D = 784
STEP = 24
TRIALS = 8
KS = range(STEP, 769, STEP)
X = np.random.default_rng(0).standard_normal((N, D), np.float32) / np.float32(D**0.5)
NET = network.SigmoidNet(D, 64, rngs=nnx.Rngs(0))
W = np.array(NET.w[...])
V = np.array(NET.v[...])


def fitted(X: np.ndarray = X, ks: range = KS, trials: int = TRIALS) -> Iterator:
    return (GaussianRandomProjection(k, random_state=t).fit(X) for t in range(trials) for k in ks)


def sklearn_network(X: np.ndarray = X, W: np.ndarray = W, *grid: object) -> list[float]:
    y = np.tanh(X @ W.T) @ V
    maps = fitted(X, *grid)
    return [np.abs(np.tanh(S.transform(X) @ S.transform(W).T) @ V - y).max() for S in maps]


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
    worst = []
    ratios = np.empty((N, N), np.float32)
    for k, gram in nested_grams(None):
        halves = np.diagonal(gram) / 2
        np.subtract(halves[:, None], gram, out=ratios)
        ratios += halves
        ratios *= weights
        np.fill_diagonal(ratios, k / 2)
        worst.append(max(2 * ratios.max() / k - 1, 1 - 2 * ratios.min() / k))
    return worst


def wide(d: int = 16_384, ks: range = range(128, 4097, 128)) -> None:
    """The loop is so slow here that one of its trials is timed, once."""
    X = np.random.default_rng(0).standard_normal((N, d), np.float32) / np.float32(d**0.5)
    net = network.SigmoidNet(d, 64, rngs=nnx.Rngs(0))
    run = partial(sweep.network_errors, KEY, net, X, ks=ks, trials=TRIALS)
    warm, cold = race(3, law=partial(run, sampling="law"), matrix=run)
    loop = TRIALS * timeit(partial(sklearn_network, X, np.array(net.w[...]), ks, 1), number=1)
    print(f"\nnetwork sweep at d = {d:,}: sklearn takes {loop:,.0f} s, {TRIALS} times one trial")
    for name, seconds in warm.items():
        times = f"{1000 * seconds:,.1f} ms warm, {cold[name]:.2f} s on the first call"
        print(f"  {loop / seconds:7.1f}x  by {name} ({times})")


def sparse(d: int = 200_000) -> None:
    net = network.SigmoidNet(d, 64, rngs=nnx.Rngs(0))
    few, many = (
        scipy.sparse.random_array((n, d), density=2e-3, format="csr", dtype="f4", rng=0)
        for n in (1000, 10_000)
    )
    run = partial(sweep.network_errors, KEY, net, ks=[1024], trials=2, family="countsketch")
    compare("sparse sweep", partial(run, few), 3, ten_times_the_nonzeros=partial(run, many))


if __name__ == "__main__":
    errors = partial(sweep.network_errors, KEY, NET, X, ks=KS, trials=TRIALS)
    distances = partial(sweep.distortions, KEY, X, ks=KS, trials=TRIALS)
    compare("network sweep", errors, 3, sklearn=sklearn_network, numpy=numpy_network)
    compare("network sweep by law", partial(errors, sampling="law"), 3, sklearn=sklearn_network)
    compare("distance sweep", distances, 3, sklearn=sklearn_distances, numpy=numpy_distances)
    for name, run in {"network": errors, "distance": distances}.items():
        compare(f"{name} sweep at k = 1e8", partial(run, ks=[10**8]), at_d=partial(run, ks=[D]))
    half = partial(errors, ks=KS[1::2])
    compare("sparse_jl sweep over 16 ks", partial(half, family="sparse_jl"), gaussian=half)
    sparse()
    wide()
