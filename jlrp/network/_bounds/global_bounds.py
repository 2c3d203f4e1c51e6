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
    gains: list[float]  # the Lipschitz constant of each step


def _gain(step: Step) -> float:
    if isinstance(step, Activation):
        return step.lipschitz
    return 1.0 if step.kernel is None else float(np.linalg.norm(step.kernel, 2))


def _pulled_back(steps: list[Step], hidden: int) -> list[np.ndarray]:
    """The c of the steps from each one on, and lastly that of no step."""
    kernels = [
        step.kernel for step in steps if isinstance(step, Affine) and step.kernel is not None
    ]
    products = [np.eye(kernels[-1].shape[1] if kernels else hidden)]
    for step in reversed(steps):
        matrix = step.kernel if isinstance(step, Affine) else None
        products.append(
            _gain(step) * products[-1] if matrix is None else np.abs(matrix) @ products[-1]
        )
    return products[::-1]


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


def reach(steps: list[Step], hidden: int) -> np.ndarray:
    """For each output, the most that two of its values can differ. It may be infinite."""
    c = _pulled_back(steps, hidden)
    bound = np.full(c[0].shape[1], np.inf)
    for f, later in zip(steps, c[1:], strict=True):
        if isinstance(f, Activation) and f.span is not None:
            bound = np.minimum(bound, f.span * later.sum(axis=0))
    return bound


def constants(steps: list[Step], hidden: int) -> Constants:
    c = _pulled_back(steps, hidden)
    gains = list(map(_gain, steps))
    beta: np.ndarray | None = np.zeros_like(c[0])
    for at, f in enumerate(steps):
        if isinstance(f, Activation):
            if beta is None or f.curvature is None:
                beta = None
            else:
                beta = beta + f.curvature * _bending(steps[:at], c[at + 1])
    cuts = zip(np.cumprod([1.0, *gains]), c, strict=True)
    norms = [gain * np.linalg.norm(later, axis=0) for gain, later in cuts]
    return Constants(c[0], np.min(norms, axis=0), beta, reach(steps, hidden), gains)


def spread(
    steps: list[Step],
    gains: list[float],
    first: np.ndarray,
    added: list[np.ndarray] | None = None,
    capped: bool = True,
) -> list[np.ndarray]:
    """How far each step's input can move, and lastly the outputs, with a row for each point.

    The head's input moves by at most `first`, and each step's result by `added` more. Unless the
    moves are `capped` by the activations' spans, they bound the derivatives along them too.
    """
    boxes = [first]
    radius = np.linalg.norm(first, axis=1, keepdims=True)
    for at, (step, gain) in enumerate(zip(steps, gains, strict=True)):
        box = boxes[-1]
        if isinstance(step, Activation):
            box = np.minimum(gain * box, step.span if capped and step.span else np.inf)
        elif step.kernel is not None:
            box = np.minimum(
                box @ np.abs(step.kernel), radius * np.linalg.norm(step.kernel, axis=0)
            )
        radius = np.minimum(gain * radius, np.linalg.norm(box, axis=1, keepdims=True))
        if added is not None:
            box = box + added[at]
            radius = radius + np.linalg.norm(added[at], axis=1, keepdims=True)
        boxes.append(box)
    return boxes


def remainder(steps: list[Step], moves: list[np.ndarray]) -> np.ndarray:
    """Taylor's remainder of each output of a smooth head, along an uncapped `spread`."""
    c = _pulled_back(steps, moves[0].shape[1])
    bound = np.zeros_like(moves[-1])
    for f, move, later in zip(steps, moves, c[1:], strict=False):
        if isinstance(f, Activation):
            assert f.curvature is not None
            bound += f.curvature / 2 * (move**2 @ later)
    return bound
