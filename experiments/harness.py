"""What the scripts share: where results go, the trained network, real patches, and a timer."""

import os
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd
from flax import nnx

import jlrp
from jlrp import data, network

T = TypeVar("T")
QUICK = os.environ.get("QUICK", "") not in ("", "0")
KEY = jax.random.key(0)
FAMILIES = ("gaussian", "sparse_jl", "srht2") if QUICK else jlrp.FAMILIES
# For networks.
EPS = 0.25
DELTA = 0.05


def sized(full: T, quick: T) -> T:
    return quick if QUICK else full


def stem() -> Path:
    """Where the script's results go: files with this stem, and runs in a folder of this name."""
    return Path("out", sized("figures", "figures-quick"), Path(sys.argv[0]).stem)


def main(compute: Callable[[], pd.DataFrame], draw: Callable[[pd.DataFrame, Path], None]) -> None:
    """Compute the script's table unless it is stored, then draw from the stored table."""
    stem().parent.mkdir(parents=True, exist_ok=True)
    if not (path := stem().with_suffix(".csv")).exists():
        compute().to_csv(partial := stem().with_suffix(".partial"), index=False)
        partial.replace(path)
    draw(pd.read_csv(path), stem())
    print(f"wrote {stem()}.*; delete those, and any folder {stem()}, to compute it again")


def in_batches(
    errors: Callable[..., Any], eps: float, batch: int
) -> Callable[..., dict[str, np.ndarray]]:
    """A sweep whose trial is a batch of draws, which is how a run holds a million of them."""

    def sweep(key: jax.Array, ks: list[int], trials: range, family: str) -> dict[str, np.ndarray]:
        draws = range(trials.start * batch, trials.stop * batch)
        found = np.asarray(errors(key, ks=ks, trials=draws, family=family), float)
        found = found.reshape(len(trials), batch, *found.shape[1:])
        return {
            "failures": np.sum(np.abs(found) > eps, axis=1),
            "square": np.mean(found**2, axis=1),
        }

    return sweep


def long(values: Any, ks: list[int], **columns: Any) -> pd.DataFrame:
    """A sweep's (trials, ks) array as rows of trial, k and value."""
    values = np.atleast_2d(values)
    trials = np.arange(len(values)).repeat(len(ks))
    grid = np.tile(ks, len(values))
    return pd.DataFrame({**columns, "trial": trials, "k": grid, "value": values.ravel()})


def digits(task: str = "parity", **options: Any) -> data.Task:
    return data.split(data.mnist(), task=task, points=sized(1000, 200), **options)


def trained(task: data.Task, seed: int = 0, **training: Any) -> network.SigmoidNet:
    d = task.train[0].shape[1]
    rngs = nnx.Rngs(2 * seed + 1)
    net = network.SigmoidNet(d, 32, outputs=task.outputs, rngs=rngs)
    training = {"steps": sized(1000, 100)} | training
    return network.train(jax.random.key(2 * seed + 2), net, *task.train, **training)


def patches(count: int, side: int = 37) -> np.ndarray:
    """Distinct colour patches of scikit-learn's two photographs, which are under CC BY 2.0.

    They are by the Flickr users danielbuechele and vultilion.
    """
    from sklearn.datasets import load_sample_images

    images = np.stack(load_sample_images().images)
    windows = np.lib.stride_tricks.sliding_window_view(images, (side, side), axis=(1, 2))
    places = np.random.default_rng(0).choice(np.prod(windows.shape[:3]), count, replace=False)
    return windows[np.unravel_index(places, windows.shape[:3])].reshape(count, -1) / np.float32(255)


def race(rounds: int = 5, **entrants: Callable[[], Any]) -> tuple[dict[str, float], ...]:
    """Each entrant's median seconds when warm, and the seconds of its first call.

    The entrants take turns, so that a change in the machine's load touches them all.
    """
    seconds: dict[str, list[float]] = {name: [] for name in entrants}
    for _ in range(rounds + 1):
        for name, run in entrants.items():
            time.sleep(sized(0.2, 0))  # the last entrant's threads may still be spinning
            start = time.perf_counter()
            jax.block_until_ready(run())
            seconds[name].append(time.perf_counter() - start)
    warm = {name: statistics.median(times[1:]) for name, times in seconds.items()}
    return warm, {name: times[0] for name, times in seconds.items()}


def recall(X: Any, queries: Any, *results: Any) -> list[float]:
    """For each array of indices, the share that are true neighbours, by float64 distances."""
    X = np.asarray(X, float)
    queries = np.asarray(queries, float)
    scores = np.sum(X * X, axis=1) - 2 * queries @ X.T
    limits = np.sort(scores, axis=1)[:, results[0].shape[1] - 1, None]
    return [np.mean(np.take_along_axis(scores, np.asarray(i), 1) <= limits) for i in results]
