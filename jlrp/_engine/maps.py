"""A grid of k as a trial function sees it: which ks share a draw, and how to go through them."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jlrp._backend.meshes import at_once
from jlrp._core import checks
from jlrp._core.pytrees import Static, pytree, static
from jlrp._engine.plan import Plan
from jlrp.projections import _bits
from jlrp.projections._apply import project
from jlrp.projections._base import MapSpec, Projection
from jlrp.projections._custom import for_shared_programs
from jlrp.projections._families import draw_from_spec
from jlrp.projections._functions import BLOCK

_MOST_NONZEROS = 2**16 - 1  # with a traced k, the square of this must fit 32 bits
_KEYS = 20  # that must give one map, before a family is said to ignore its key
_STEP_OVERHEAD = 48  # a step costs about as much as this many more rows


class Steps(NamedTuple):
    """A grid of k as equal blocks of rows, so that one `scan` serves the whole grid."""

    rows: np.ndarray  # (steps, width): the rows that each step adds; −1 is padding
    gains: np.ndarray  # (steps,): turns sums over the leading rows into those of a smaller map
    ends: np.ndarray  # (len(ks),): the step that completes each k

    def blocks(self, Y: Float[Array, "... n k"]) -> Float[Array, "... steps width n"]:
        Y = Y.swapaxes(-1, -2)
        if self.rows.size == Y.shape[-2]:
            return Y.reshape(*Y.shape[:-2], *self.rows.shape, Y.shape[-1])
        at = np.where(self.rows < 0, Y.shape[-2], self.rows)
        return jnp.take(Y, at, axis=-2, mode="fill", fill_value=0)


@pytree
class Maps:
    """The maps of one program. Those to the increasing `ks` are the leading rows of `draw`'s.

    If it `pads`, the maps only share a shape. A trial function gets each in turn, by `padded`.
    """

    wrapped_spec: Static[MapSpec]
    ks: tuple[int, ...] = static()
    pads: bool = static(default=False)
    is_widened: bool = static(default=False)  # its map is wider than its ks need, whatever they are
    height: Any = None  # the real k, if the map is padded with rows of zeros
    given: Projection | None = None  # the map, if it was drawn outside the program

    @property
    def spec(self) -> MapSpec:
        return self.wrapped_spec.value

    def draw(self, key: Array) -> Projection:
        if self.given is not None:
            return self.given
        if self.height is None:
            return draw_from_spec(key, self.spec)
        assert self.spec.traits.shorten is not None
        return self.spec.traits.shorten(self.spec, _bits.seed_of(key), self.height)

    def gain(self, k: int) -> float:
        """What turns inner products over the first k rows into those of the map to k."""
        return self.spec.gain(k) if self.height is None else 1.0

    def steps(self) -> Steps:
        """The cheapest steps through the ks. Each gap between two is padded to whole blocks."""
        starts = np.array((0, *self.ks[:-1]))
        gaps = np.diff((0, *self.ks))
        widths = np.unique([*gaps, *(2 ** np.arange(int(gaps.max()).bit_length()))])
        width = min(widths, key=lambda width: (-(-gaps // width)).sum() * (width + _STEP_OVERHEAD))
        counts = -(-gaps // width)
        spans = (
            start + np.arange(count * width) for start, count in zip(starts, counts, strict=True)
        )
        rows = np.concatenate(list(spans)).reshape(-1, width)
        limits = np.repeat(self.ks, counts)
        rows = np.where(rows < limits[:, None], rows, -1).astype(np.int32)
        return Steps(rows, np.array([self.gain(k) for k in limits]), np.cumsum(counts) - 1)

    def padded(self, k: Any) -> Self:
        """The one map to a k that may be traced, with rows of zeros up to the largest k."""
        return dataclasses.replace(self, ks=self.ks[-1:], pads=False, height=k)

    def holding(self, S: Projection) -> Self:
        return dataclasses.replace(self, given=S)


class LawGrid(NamedTuple):
    """Gaussian ks that need no matrix, as data: another grid of this length compiles nothing."""

    high: Array  # the two words of each k
    low: Array
    k: Array  # as a float

    @classmethod
    def of(cls, ks: Sequence[int]) -> "LawGrid":
        high, low = np.array([divmod(k, 2**32) for k in ks], np.uint32).T
        return cls(*jax.device_put((high, low, np.array(ks, np.float32))))

    def keys(self, key: Array) -> Array:
        """A key for each k that does not depend on the rest of the grid."""
        fold = jax.random.fold_in
        key = _bits.as_threefry(key)
        return jax.vmap(lambda high, low: fold(fold(key, high), low))(self.high, self.low)


def buckets(ks: Sequence[int], ratio: float) -> list[tuple[int, ...]]:
    """Increasing ks, in the fewest runs whose ends differ by less than `ratio`."""
    groups: list[tuple[int, ...]] = []
    for k in reversed(ks):
        if groups and k * ratio > groups[0][-1]:
            groups[0] = (k, *groups[0])
        else:
            groups.insert(0, (k,))
    return groups


def _width(k: int) -> int:
    return 64 if k <= 64 else max(256, k + -k % 64)


def map_groups(plan: Plan, d: int, nests: bool, padding: float, widens: bool) -> Iterator[Maps]:
    """The plan's increasing ks, in as few groups as can each share a program.

    Nested ks share a draw, if the measurement `nests`. Ks within the ratio `padding` may share
    a shape.
    If it `widens`, nested ks share a map whose width follows from each k alone, so that not even
    the rounding of a cell depends on the other ks.
    """

    def label(k: int) -> tuple[str, Any]:
        nest = plan.traits.nest(d, k)
        if widens and plan.traits.build and nest and nest == plan.traits.nest(d, _width(k)):
            return "widened", _width(k)
        if nests and nest is not None:
            return "nested", nest
        spec = plan.spec(d, k)
        if plan.traits.shorten and spec.cost.nonzero <= _MOST_NONZEROS and spec.is_worth_storing:
            return "padded", spec.options
        return "alone", k

    for (kind, width), group in itertools.groupby(plan.ks, label):
        if kind == "widened":
            yield Maps(Static(plan.spec(d, width)), tuple(group), is_widened=True)
            continue
        for ks in buckets(list(group), padding if kind == "padded" else math.inf):
            yield Maps(Static(plan.spec(d, ks[-1])), ks, pads=kind == "padded" and len(ks) > 1)


def is_traceable(spec: MapSpec) -> bool:
    """Whether a family can draw inside a program. A user's that calls NumPy or SciPy cannot."""
    if not spec.traits.has_user_code:
        return True
    try:
        jax.eval_shape(lambda: jax.tree.leaves(draw_from_spec(jax.random.key(0), spec)))
    except (TypeError, IndexError):  # as all of JAX's complaints about tracers are
        return False
    return True


def check_family(plan: Plan, d: int) -> None:
    """Try out a user's family, where a mistake would otherwise give wrong numbers in silence."""
    most = plan.ks[-1]
    probe = np.random.default_rng(0).standard_normal((BLOCK, d), np.float32)

    def sketch(k: int, seed: int = 0) -> np.ndarray:
        with at_once():
            S = draw_from_spec(jax.random.key(seed), plan.spec(d, k))
            projected = project(for_shared_programs(S), probe)
        return (
            np.full((BLOCK, k), np.nan)
            if checks.is_traced(projected)
            else np.asarray(projected, float)
        )

    def differ(a: np.ndarray, b: np.ndarray) -> bool:
        return bool(np.linalg.norm(a - b) > 1e-3 * np.linalg.norm(a))

    name = plan.family.name
    largest = sketch(most)
    if np.isnan(largest).any():  # it closes over the caller's tracers
        return
    if differ(largest, sketch(most)):
        raise ValueError(
            f"{name} drew two maps from one key; it must take all its randomness from that"
        )
    # A run's later blocks have the ks of its first, so they need not all be drawn again.
    smaller = plan.ks[:-1] if plan.trials.start == 0 else plan.ks[:-1][:1]
    for k in smaller if plan.family.nested else ():
        if differ(sketch(k), largest[:, :k] * math.sqrt(most / k)):
            raise ValueError(
                f"{name} is not nested: its map to k = {k} is not the leading rows of that to "
                f"k = {most}, times √({most}/{k}); give it nested=False"
            )
    others = (sketch(most, seed) for seed in range(1, _KEYS))
    if plan.trials.stop > 1 and all(np.array_equal(largest, other) for other in others):
        warnings.warn(
            f"{name} ignores its key, so all its trials have one map; measure it with trials=1",
            stacklevel=5,
        )
