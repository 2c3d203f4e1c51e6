"""Underflow and overflow: what the first may cost, and the scales at which nothing is proved."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jlrp.network._activations import Activation
from jlrp.network._base import Step
from jlrp.network._bounds.global_bounds import spread
from jlrp.network._bounds.rounding import PRODUCT, Allowances
from jlrp.projections._base import MAX_SIZE

_SWAMPED = 1000  # underflow is refused at this multiple of rounding, and is allowed for below it
_STRETCH = 2.0**10  # no map stretches a product or a squared norm by more, in practice


class Scales(NamedTuple):
    """The norms that a map is applied to, and the range of the type that it computes in."""

    x: np.ndarray  # (n, 1)
    w: np.ndarray  # (hidden,)
    d: int
    dtype: np.dtype

    @property
    def tiny(self) -> float:
        """XLA flushes what is smaller to 0. For float64, the bounds' own squares must fit too."""
        return max(float(np.finfo(self.dtype).tiny), 1e-120)

    @property
    def largest(self) -> float:
        return min(float(np.finfo(self.dtype).max), 1e120)

    @property
    def lost_from_sketch(self) -> float:
        """The norm of what is flushed from Sx: each of k entries has d products and d sums."""
        return 2 * self.d * math.sqrt(MAX_SIZE) * self.tiny

    @property
    def lost_from_sum(self) -> float:
        """The same for an inner product of two projected vectors."""
        return 2 * MAX_SIZE * self.tiny

    def refusal(self, fault: str, where: str) -> ValueError:
        return ValueError(
            f"nothing is proved at this scale, since {self.dtype} may {fault} in {where}: the "
            f"points have norms up to {self.x.max():.3g}, and the first layer's weights up to "
            f"{self.w.max():.3g}; rescale the points and the layers to be nearer to 1"
        )

    def check_underflow(self, lost: np.ndarray, rounded: np.ndarray, where: str) -> None:
        """It goes by the largest of each, so a stray tiny row or a decayed unit is no obstacle."""
        if lost.max() > _SWAMPED * rounded.max():
            raise self.refusal("underflow", where)

    def check_overflow(self, sizes: np.ndarray, where: str) -> None:
        if not np.all(sizes < self.largest):
            raise self.refusal("overflow", where)

    def check_first(self, products: np.ndarray) -> None:
        # A map may divide by √k only after it has taken its sums.
        sketches = max(self.x.max(), self.w.max()) * math.sqrt(_STRETCH * MAX_SIZE)
        self.check_overflow(np.maximum(sketches, _STRETCH * products), "the first layer")


def lost_from_products(scales: Scales) -> np.ndarray:
    """What underflow may take from each Swᵢ·Sx. A zero vector loses nothing."""
    products = scales.x * scales.w
    lost = (scales.lost_from_sum + scales.lost_from_sketch * (scales.x + scales.w)) * (products > 0)
    scales.check_first(products)
    scales.check_underflow(lost, PRODUCT * products, "the first layer")
    return lost


def lost_from_distances(scales: Scales, gamma: np.ndarray) -> np.ndarray:
    """The same for each √γᵢ‖Sx − Swᵢ‖."""
    lengths = scales.x + scales.w
    lost = (math.sqrt(scales.lost_from_sum) + 2 * scales.lost_from_sketch) * (lengths > 0)
    root = np.sqrt(gamma)
    scales.check_first(lengths**2)
    scales.check_underflow(root * lost, root * PRODUCT * lengths, "the squared distances")
    lost = root * np.where(gamma < scales.tiny, math.sqrt(_STRETCH) * lengths, lost)
    scales.check_underflow(lost, root * PRODUCT * lengths, "gamma")
    return lost


def _flushed(
    steps: list[Step], values: list[np.ndarray], moves: list[np.ndarray], tiny: float
) -> Iterator[np.ndarray]:
    """What each step may lose. One that no map can move loses the same in both networks."""
    for step, z, before, after in zip(steps, values, moves, moves[1:], strict=False):
        if isinstance(step, Activation):
            lost = tiny * (1 + step.lipschitz)
        elif step.kernel is None:
            lost = 2 * tiny
        else:
            kernel = np.abs(step.kernel)
            lost = tiny * (2 * len(kernel) + 1 + kernel.sum(axis=0))
            if (subnormal := kernel * (kernel < tiny)).any():
                lost = lost + (np.abs(z) + before) @ subnormal
        yield lost * (after > 0)


def with_underflow(
    steps: list[Step],
    gains: list[float],
    values: list[np.ndarray],
    allowed: Allowances,
    lost: np.ndarray,
    scales: Scales,
) -> Allowances:
    """A head's allowances with what it may flush, if its input has `lost` so much already."""
    moves = spread(steps, gains, allowed.first / PRODUCT)
    for step, z, move in zip(steps, values, moves, strict=False):
        sizes = np.abs(z) + _STRETCH * move
        if not isinstance(step, Activation) and step.kernel is not None:
            sizes = sizes @ np.abs(step.kernel) + np.abs(step.bias)
        scales.check_overflow(sizes, "a later layer")
    flushed = list(_flushed(steps, values, moves, scales.tiny))
    scales.check_underflow(
        spread(steps, gains, lost, flushed, capped=False)[-1],
        spread(steps, gains, allowed.first, allowed.sizes, capped=False)[-1],
        "the layers",
    )
    return allowed.plus(lost, flushed)
