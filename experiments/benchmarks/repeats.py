"""Repeating a finished run, as its grid grows tenfold."""

import contextlib
import io
import tempfile
import time

import numpy as np

from jlrp import runs


def sweep(key: object, *, ks: list[int], trials: range, family: str, level: int) -> np.ndarray:
    return np.add.outer(np.array(trials), ks) + level


def seconds_to_repeat(combinations: int) -> float:
    cells = {"ks": [2, 4], "trials": 4, "grid": {"level": range(combinations)}, "figure": False}
    with tempfile.TemporaryDirectory() as out, contextlib.redirect_stderr(io.StringIO()):
        runs.run(out, sweep, **cells)
        start = time.perf_counter()
        runs.run(out, sweep, **cells)
        return time.perf_counter() - start


if __name__ == "__main__":
    small, large = map(seconds_to_repeat, (400, 4000))
    print(f"\nRepeating a run: {small:.1f} s for 400 combinations, and {large:.1f} s for 4,000")
    print(f"  {large / small:.1f}x for ten times the cells")
