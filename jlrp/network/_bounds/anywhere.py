"""How far a head of known steps can move and bend, anywhere. docs/proofs.md derives these."""

import math
from typing import NamedTuple

import numpy as np

from jlrp.network._activations import Activation
from jlrp.network._base import Affine, Step


class Constants(NamedTuple):
    """For a change u in the head's input. Arrays have a column for each output."""

    c: np.ndarray  # it moves by at most Σcᵢ|uᵢ|
    norm: np.ndarray  # and by at most norm·‖u‖
    beta: np.ndarray | None  # its second derivative along u is at most Σβᵢuᵢ², if that is known
    reach: np.ndarray  # no two of its values differ by more


def _gain(step: Step) -> float:
    if isinstance(step, Activation):
        return step.lipschitz
    return 1.0 if step.kernel is None else float(np.linalg.norm(step.kernel, 2))


def _pulled_back(steps: list[Step], hidden: int) -> list[np.ndarray]:
    """The c of the steps from each one on, and lastly that of no step."""
    kernels = [
        step.kernel for step in steps if isinstance(step, Affine) and step.kernel is not None
    ]
    found = [np.eye(kernels[-1].shape[1] if kernels else hidden)]
    for step in reversed(steps):
        matrix = step.kernel if isinstance(step, Affine) else None
        found.append(_gain(step) * found[-1] if matrix is None else np.abs(matrix) @ found[-1])
    return found[::-1]


def _bending(before: list[Step], weights: np.ndarray) -> np.ndarray:
    """β with Σⱼ weightsⱼ·(Ju)ⱼ² ≤ Σβᵢuᵢ², wherever J is the Jacobian of the steps `before`."""
    gain = 1.0
    for at, step in reversed(list(enumerate(before))):
        if isinstance(step, Affine) and step.kernel is not None:
            gain *= math.prod(map(_gain, before[:at]))
            scaled = (step.kernel * np.sqrt(column) for column in weights.T)
            return np.array([[(gain * np.linalg.norm(matrix, 2)) ** 2 for matrix in scaled]])
        gain *= _gain(step)
    return gain**2 * weights  # J is diagonal


def constants(steps: list[Step], hidden: int) -> Constants:
    c = _pulled_back(steps, hidden)
    gains = np.cumprod([1.0, *map(_gain, steps)])
    beta: np.ndarray | None = np.zeros_like(c[0])
    reach = np.full(c[0].shape[1], np.inf)
    for at, f in enumerate(steps):
        if isinstance(f, Activation):
            if beta is None or f.curvature is None:
                beta = None
            else:
                beta = beta + f.curvature * _bending(steps[:at], c[at + 1])
            reach = reach if f.span is None else np.minimum(reach, f.span * c[at + 1].sum(axis=0))
    norms = [gain * np.linalg.norm(later, axis=0) for gain, later in zip(gains, c, strict=True)]
    return Constants(c[0], np.min(norms, axis=0), beta, reach)
