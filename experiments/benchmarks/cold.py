"""Whole small runs, each in a new process with an empty cache, beside the loop they replace."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np

ROUNDS = 3
TRIALS = 20
DISTANCE_KS = [16, 32, 64, 128, 256]
SKETCH_KS = [50, 100, 200, 400, 800, 1600]
DEMO = "sweep network --data mnist --trials 400 --fit-trials 16"
Work = Callable[[str], object]  # of a scratch folder


def points() -> np.ndarray:
    return np.random.default_rng(0).random((500, 784), np.float32)


def columns() -> np.ndarray:
    """Twenty columns of a least-squares problem, and its target."""
    return np.random.default_rng(0).standard_normal((21, 10_000), np.float32)


def residual(library: Any, sketch: Any, whole: Any) -> Any:
    solution = library.linalg.lstsq(sketch[:-1].T, sketch[-1])[0]
    return library.linalg.norm(solution @ whole[:-1] - whole[-1])


def worst(Y: np.ndarray, true: np.ndarray) -> float:
    from scipy.spatial.distance import pdist

    return float(np.abs(pdist(Y, "sqeuclidean") / true - 1).max())


def distance_loop() -> Work:
    from scipy.spatial.distance import pdist
    from sklearn.random_projection import GaussianRandomProjection

    def work(_: str) -> object:
        X = points()
        true = pdist(X, "sqeuclidean")
        maps = (
            GaussianRandomProjection(k, random_state=t) for k in DISTANCE_KS for t in range(TRIALS)
        )
        return [worst(S.fit_transform(X), true) for S in maps]

    return work


def sketch_loop() -> Work:
    from scipy.linalg import clarkson_woodruff_transform

    def work(_: str) -> object:
        A = columns()
        sketches = (
            clarkson_woodruff_transform(A.T, k, t) for k in SKETCH_KS for t in range(TRIALS)
        )
        return [residual(np, sketch.T, A) for sketch in sketches]

    return work


def nearest_kept(Y: np.ndarray, true: np.ndarray) -> float:
    scores = np.sum(Y * Y, axis=1) - 2 * Y @ Y.T
    np.fill_diagonal(scores, np.inf)
    return float(np.mean(np.argmin(scores, axis=1) == true))


def circulant_loop() -> Work:
    def cell(X: np.ndarray, k: int, trial: int) -> float:
        rng = np.random.default_rng(trial)
        signs = rng.choice(np.float32([-1, 1]), X.shape[1])
        kernel = rng.standard_normal(X.shape[1], np.float32)
        Y = np.fft.irfft(np.fft.rfft(X * signs) * np.fft.rfft(kernel))[:, :k] / k**0.5
        return nearest_kept(Y, np.arange(len(X)))

    def work(_: str) -> object:
        X = points()
        return [cell(X, k, t) for k in DISTANCE_KS for t in range(2 * TRIALS)]

    return work


def draw_circulant(key: Any, d: int, k: int) -> Any:
    """The circulant map of the tutorial on your own maps."""
    import jax
    import jax.numpy as jnp

    import jlrp

    def apply(params: Any, rows: Any) -> Any:
        signs, kernel = params
        spectrum = jnp.fft.rfft(rows * signs) * jnp.fft.rfft(kernel)
        return jnp.fft.irfft(spectrum, d)[:, :k] / k**0.5

    first, second = jax.random.split(key)
    params = jax.random.rademacher(first, (d,), float), jax.random.normal(second, (d,))
    return jlrp.from_function(apply, params, d=d, k=k)


def circulant_run(nested: bool) -> Work:
    from jlrp import Family, runs, sweep

    def measure(key: Any, **cells: Any) -> Any:
        return sweep.over_images(
            key, lambda _, Y, true: nearest_kept(Y, true), X, np.arange(len(X)), jit=False, **cells
        )

    X = points()
    families = [Family("circulant", draw_circulant, nested)]
    return lambda out: runs.run(
        out, measure, ks=DISTANCE_KS, trials=2 * TRIALS, families=families, figure=False
    )


def our_run(problem: str, jit: bool, figure: bool) -> Work:
    import jax.numpy as jnp
    from scipy.spatial.distance import pdist

    from jlrp import runs, sweep

    def measure(key: Any, **cells: Any) -> Any:
        if problem == "least squares":
            library = jnp if jit else np
            return sweep.over_images(
                key, lambda _, Y, A: residual(library, Y, A), X, X, jit=jit, **cells
            )
        if jit:
            return sweep.distortions(key, X, **cells)
        return sweep.over_images(
            key, lambda _, Y, true: worst(Y, true), X, true, jit=False, **cells
        )

    X = points() if problem == "distances" else columns()
    true = None if jit else pdist(X, "sqeuclidean")
    ks, family = (DISTANCE_KS, "gaussian") if problem == "distances" else (SKETCH_KS, "countsketch")
    return lambda out: runs.run(
        out, measure, ks=ks, trials=TRIALS, families=[family], figure=figure
    )


def case(problem: str, way: str) -> Work:
    if problem == "own map":
        return circulant_loop() if way == "the loop" else circulant_run("not nested" not in way)
    if way == "the loop":
        return distance_loop() if problem == "distances" else sketch_loop()
    return our_run(problem, "jit=False" not in way, "no figure" not in way)


def new_process(*args: str) -> tuple[float, str]:
    """Its seconds and its output. The last argument is a new scratch folder."""
    with tempfile.TemporaryDirectory() as scratch:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{scratch}/cache"}
        start = time.perf_counter()
        line = [sys.executable, *args, f"{scratch}/run"]
        done = subprocess.run(line, env=environment, capture_output=True, text=True, check=True)
        return time.perf_counter() - start, done.stdout


def compare(problem: str, *ours: str) -> None:
    ways = "the loop", *ours
    times: dict[str, list[tuple[float, float]]] = {way: [] for way in ways}
    for _ in range(ROUNDS):
        for way in ways:
            # As a script, since this package would make even the loop import JAX.
            whole, work = new_process(__file__, problem, way)
            times[way].append((whole, float(work)))
    medians = {
        way: [statistics.median(t) for t in zip(*found, strict=True)]
        for way, found in times.items()
    }
    print(
        f"\n{problem}, cold: the whole process, and the work after its imports; ours over the loop"
    )
    for way, (whole, work) in medians.items():
        ratios = np.divide((whole, work), medians["the loop"])
        print(
            f"  {whole:5.1f} s {ratios[0]:5.1f}x   {work:5.2f} s {ratios[1]:5.1f}x  {way}",
            flush=True,
        )


if __name__ == "__main__" and len(sys.argv) > 1:
    chosen = case(*sys.argv[1:3])
    began = time.perf_counter()
    chosen(sys.argv[3])
    print(time.perf_counter() - began)
elif __name__ == "__main__":
    PLAIN = "runs.run, no figure, jit=False"
    for name in "distances", "least squares":
        compare(name, "runs.run", "runs.run, no figure", PLAIN)
    compare("own map", PLAIN, f"{PLAIN}, not nested")
    for line in DEMO, f"{DEMO} --rate 0.05 --rate-family srht2":
        print(f"\n{new_process('-m', 'jlrp', *line.split(), '--out')[0]:.1f} s  jlrp {line}")
