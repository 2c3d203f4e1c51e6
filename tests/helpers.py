"""Independent calculations in float64, and ways to run things as a user would."""

import os
import re
import socket
import subprocess
import sys

import jax
import numpy as np
from scipy.spatial.distance import pdist

import jlrp
from jlrp.neighbors._coded import _lower_bounds

Z = 4.5  # standard errors allowed in a Monte Carlo check: one false alarm in 150,000


def matrix(S):
    return np.asarray(jlrp.to_matrix(S), np.float64)


def trial_matrix(key, t, family, d, k):
    return matrix(jlrp.draw(jax.random.fold_in(key, t), family, d=d, k=k))


def ratios(M, X):
    """‖Ma − Mb‖²/‖a − b‖² for all distinct pairs, each from its own difference."""
    X = np.asarray(X, np.float64)
    i, j = np.triu_indices(len(X), 1)
    differences = (X[i] - X[j])[pdist(X, "chebyshev") > 0]
    differences /= np.abs(differences).max(axis=1, keepdims=True)
    return np.sum((differences @ M.T) ** 2, axis=1) / np.sum(differences**2, axis=1)


def assert_mean(samples, expected, slack=1e-5):
    samples = np.asarray(samples, np.float64)
    error = samples.std(axis=0) / np.sqrt(len(samples))
    assert np.all(np.abs(samples.mean(axis=0) - expected) <= Z * error + slack)


def assert_rate(events, expected):
    error = np.sqrt(expected * (1 - expected) / len(events))
    assert np.all(np.abs(np.mean(events, axis=0) - expected) <= Z * error)


def rows_in_doubt(searcher, queries, found, recall):
    """For each query, the rows whose bounds in JAX lie below the cost of its last result."""
    probes, numbers = searcher.costs.probes(queries), searcher._at(recall, False).numbers
    sketches, lengths = searcher._sketches(probes), np.float32(probes.norms)
    bounds = np.asarray(_lower_bounds(searcher._codes, numbers, sketches, lengths))
    return np.sum(bounds + probes.shifts[:, None] < found.costs[:, -1:], axis=1)


def lowered(f, *args):
    """The program for CUDA and TPU, whose every product must be in full precision."""
    text = jax.export.export(jax.jit(f), platforms=("cuda", "tpu"))(*args).mlir_module()
    for product in re.findall(r"stablehlo\.dot_general.*", text):
        assert "precision = [HIGHEST, HIGHEST]" in product
    return text


def start(*args, **env):
    command = [sys.executable, *map(str, args)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, env=os.environ | env, text=True, **pipes)


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def finish(process, status=0):
    try:
        out, err = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == status, err
    assert "Traceback" not in err
    return out + err


FOUR_DEVICES = {"JAX_NUM_CPU_DEVICES": "4"}
