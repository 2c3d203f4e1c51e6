"""A grid of k as equal blocks of rows, so that one `scan` serves the whole grid."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

_OVERHEAD = 48  # a step costs about as much as this many more rows


class Steps(NamedTuple):
    rows: np.ndarray  # (steps, width): the rows that each step adds; −1 is padding
    gains: np.ndarray  # (steps,): turns sums over the leading rows into those of a smaller map
    ends: np.ndarray  # (len(ks),): the step that completes each k

    def blocks(self, Y: Float[Array, "... n k"]) -> Float[Array, "... steps width n"]:
        Y = Y.swapaxes(-1, -2)
        if self.rows.size == Y.shape[-2]:
            return Y.reshape(*Y.shape[:-2], *self.rows.shape, Y.shape[-1])
        at = np.where(self.rows < 0, Y.shape[-2], self.rows)
        return jnp.take(Y, at, axis=-2, mode="fill", fill_value=0)


def steps_for(ks: tuple[int, ...]) -> Steps:
    """The cheapest steps for increasing ks. Each gap between two ks is padded to whole blocks."""
    starts, gaps = np.array((0, *ks[:-1])), np.diff((0, *ks))
    widths = np.unique([*gaps, *(2 ** np.arange(int(gaps.max()).bit_length()))])
    width = min(widths, key=lambda width: (-(-gaps // width)).sum() * (width + _OVERHEAD))
    counts = -(-gaps // width)
    rows = np.concatenate(
        [s + np.arange(c * width).reshape(c, width) for s, c in zip(starts, counts, strict=True)]
    )
    limits = np.repeat(ks, counts)
    rows = np.where(rows < limits[:, None], rows, -1).astype(np.int32)
    return Steps(rows, ks[-1] / limits, np.cumsum(counts) - 1)
