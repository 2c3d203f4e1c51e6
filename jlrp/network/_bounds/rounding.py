"""What floating point may add to each step of a network. These are allowances, not theorems."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jlrp.bounds._numerics import ROUNDING
from jlrp.network._activations import Activation
from jlrp.network._base import Step

PRODUCT = ROUNDING / 2  # of an inner product or a distance, which are not squared
_TERM = 2.0**-25  # of a sum, for each term that is added to it in turn
_NOISES = 4  # an activation's noise is only sampled
_ULP = 2.0**-23


def trace(steps: list[Step], z: np.ndarray) -> list[np.ndarray]:
    """The input of each step, and lastly the outputs."""
    values = [z]
    for step in steps:
        if isinstance(step, Activation):
            z = step._values(z)
        else:
            z = (z if step.kernel is None else z @ step.kernel) + step.bias
        values.append(z)
    return values


def _share(step: Step, longest_sum: float) -> float:
    if isinstance(step, Activation):
        return PRODUCT
    return 0.0 if step.kernel is None else max(PRODUCT, _TERM * min(len(step.kernel), longest_sum))


def _sizes(
    steps: list[Step], values: list[np.ndarray], shares: list[float]
) -> Iterator[np.ndarray]:
    for at, (step, share) in enumerate(zip(steps, shares, strict=True)):
        z, result = values[at : at + 2]
        if isinstance(step, Activation):  # the few samples near 0 may all happen to be exact
            yield np.maximum(_NOISES * step._noise(z), _ULP * np.abs(result))
        elif step.kernel is None:
            yield np.broadcast_to(PRODUCT * np.abs(step.bias), result.shape)
        else:
            is_inner = at < len(steps) - 1  # the last bias is rounded with the output
            yield share * (np.abs(z) @ np.abs(step.kernel)) + PRODUCT * np.abs(step.bias) * is_inner


class Allowances(NamedTuple):
    """What rounding may add to a head's input and to each step. Arrays have a row for each point.

    The sizes are for the original's values. A map moves those, and a step may then lose its share
    of the move of each of its terms as well.
    """

    first: np.ndarray
    sizes: list[np.ndarray]
    shares: list[float]

    @classmethod
    def of(
        cls, steps: list[Step], values: list[np.ndarray], scale: np.ndarray, longest_sum: float
    ) -> "Allowances":
        """`values` is the head's `trace`, and `scale` holds each ‖wᵢ‖‖x‖."""
        shares = [_share(step, longest_sum) for step in steps]
        return cls(PRODUCT * scale, list(_sizes(steps, values, shares)), shares)

    def plus(self, first: np.ndarray, sizes: list[np.ndarray]) -> "Allowances":
        added = [size + more for size, more in zip(self.sizes, sizes, strict=True)]
        return Allowances(self.first + first, added, self.shares)

    def growth(self, steps: list[Step]) -> float:
        """The part by which the shares may raise a Lipschitz constant: ‖|V|‖₂ ≤ √rank·‖V‖₂."""
        kernels = (None if isinstance(step, Activation) else step.kernel for step in steps)
        ranks = (1 if kernel is None else min(kernel.shape) for kernel in kernels)
        return math.prod(1 + s * math.sqrt(r) for s, r in zip(self.shares, ranks, strict=True)) - 1


class Reserve(NamedTuple):
    """The part of eps that goes to the original's rounding, and to that of both outputs."""

    fixed: float
    share: float  # of the change itself, which is computed in at least float32

    @classmethod
    def of(cls, computed: np.ndarray, exact: np.ndarray, inner: float) -> "Reserve":
        """`inner` is allowed for the original's layers, unless they are seen to lose more."""
        info = jnp.finfo(computed.dtype)
        places = float(info.eps) * np.abs(exact) + float(info.smallest_subnormal) * (exact != 0)
        seen = np.max(np.abs(computed.astype(float) - exact) - places / 2)
        return cls(places.max() + max(inner, 2 * seen), _ULP)

    def left(self, eps: float) -> float:
        """How far the projected network may be from the exact original."""
        return eps * (1 - self.share) - self.fixed

    def needed(self, change: float) -> float:
        """The eps that leaves this much."""
        return (change + self.fixed) / (1 - self.share)
