"""An index of points: the points themselves, and their projections or their codes."""

import dataclasses
import math
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jlrp._backend.meshes import is_tracing, off_explicit_mesh
from jlrp._core import checks
from jlrp._core.checks import is_sparse
from jlrp._core.conversion import as_array
from jlrp._core.pytrees import Static
from jlrp._core.rows import dtypes, on_host, row_norms
from jlrp._core.types import HostMatrix, Points
from jlrp.bounds._dimensions import min_eps
from jlrp.bounds._numerics import ROUNDING
from jlrp.codes._encoding import Codes, encode, join
from jlrp.neighbors._points import (
    Stamp,
    centered,
    centre_of,
    check_sizes,
    checked_file,
    file_stamp,
    is_on_disk,
    measured_rows,
    needs_float64,
    own_points,
    points_checksum,
    sampled,
    settled_stamp,
)
from jlrp.projections._apply import project
from jlrp.projections._base import Family, Projection
from jlrp.projections._families import draw, specify

DISTANCES = ("euclidean", "cosine")
METRICS = (*DISTANCES, "inner_product")
_BATCH = 2**23  # numbers that are coded at a time
_AGREEMENT = 0.02  # of a projected row's length, which allows for half precision
_LEAVES = "projection", "points", "centre", "images", "codes"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Index:
    """The points with their projections or codes, as `build` returns them. It is a pytree.

    Attributes:
        projection: The map.
        points: The indexed rows, of shape (n, d).
        centre: The point that is subtracted before projecting, of shape (d,).
        images: The projected rows, of shape (n, k), or None if they are coded.
        is_built_in: Whether the map is from a built-in family, so that a bound may cover it.
        codes: The `Codes` of the rows about the centre, or None.
        metric: "euclidean", "cosine" or "inner_product".
        is_normalised: Whether the points have been given a length of 1. For the cosine they have,
            unless they were left in a memory-mapped file.
        checksum: With codes, a checksum of all the points and the centre. A search refuses any
            others. Without codes, it checks a sample of the points against their projections.
        is_in_file: Whether the points were left in a memory-mapped file, which `save` leaves out.
        needs_float64: Whether an index of floats has points that float32 could not tell apart.
    """

    projection: Projection
    points: Any  # a JAX array, a SciPy CSR array, or with codes a NumPy array
    centre: Any  # with codes a NumPy array, so that it keeps its precision
    images: Float[Array, "n k"] | None  # about the centre, so that an offset costs no digits
    is_built_in: bool = True  # the map's family; nothing is proved for any other
    codes: Codes | None = None
    metric: str = "euclidean"
    is_normalised: bool = False
    checksum: int | None = None
    is_in_file: bool = False
    needs_float64: bool = False

    def __getstate__(self) -> dict[str, Any]:
        """Without what its searches have kept."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}


def _flatten(index: Index) -> tuple[Any, Any]:
    """Sparse points and those in a file are no leaves, since they belong on the host."""
    fields = index.__getstate__()
    leaves = {name: fields.pop(name) for name in _LEAVES}
    stays = is_sparse(index.points) or is_on_disk(index.points)
    kept = Static(leaves["points"] if stays else None)
    if stays:
        leaves["points"] = None
    children = [(jax.tree_util.GetAttrKey(name), leaf) for name, leaf in leaves.items()]
    return children, (tuple(fields.items()), kept)


def _unflatten(facts: Any, children: Iterable[Any]) -> Index:
    fields, kept = facts
    leaves = dict(zip(_LEAVES, children, strict=True))
    if kept.value is not None:
        leaves["points"] = kept.value
    return Index(**leaves, **dict(fields))


jax.tree_util.register_pytree_with_keys(Index, _flatten, _unflatten)


def stamped(index: Index, stamp: Stamp) -> Index:
    """The index, noted to agree with its points for as long as its file has this stamp."""
    vars(index)["_stamp"] = stamp
    return index


def checksum_of(index: Index) -> int | None:
    """An index of floats has none, or `jit` would compile again for each."""
    return None if index.codes is None else points_checksum(index.points, index.centre)


def _agrees_on_a_sample(index: Index) -> bool:
    """Whether some points, under the index's metric and centre, give what it has stored of them."""
    picks = sampled(index.points)
    normalises = index.metric == "cosine" and not index.is_normalised
    rows = measured_rows(on_host(as_array(index.points[picks])), slice(None), normalises)
    centre: Any = np.asarray(index.centre)
    if index.codes is None:
        assert index.images is not None
        stored = np.asarray(index.images[picks], float)
        again = np.asarray(projected(index.projection, rows, centre), float)
    else:
        stored = np.asarray(index.codes.norms, float)[picks, None]
        again = row_norms(centered(centre, rows).astype(float))[:, None]
    with np.errstate(invalid="ignore"):  # a projection may have overflowed
        sizes, gaps = row_norms(stored), row_norms(stored - again)
        return not np.any(gaps > _AGREEMENT * (sizes + np.median(sizes)))


def check_index(index: object, *, again: bool = False) -> None:
    """Refuse points that are not those it was built from. They are read once, unless `again`."""
    if not isinstance(index, Index):
        raise ValueError(f"index must come from build or jlrp.load, got {type(index).__name__}")
    rows = len(index.codes or ()) if index.images is None else len(index.images)
    if index.points.shape != (rows, index.projection.d):
        raise ValueError(
            f"the index was built from {rows:,} rows of {index.projection.d:,} numbers, but its "
            f"points have the shape {index.points.shape}; build another"
        )
    if index.needs_float64 and dtypes("X", index.points.dtype)[0] != np.float64:
        raise ValueError("float32 cannot tell this index's points apart; set jax_enable_x64")
    is_checked = not again and vars(index).get("_stamp") == file_stamp(index.points)
    if is_checked or is_tracing() or checks.is_traced(index):
        return
    stamp = settled_stamp(index.points)
    if index.checksum is not None and checksum_of(index) != index.checksum:
        raise ValueError(
            "these are not the points that the index was built from: they or their file have "
            "changed, or a copy through JAX has rounded float64 to float32"
        )
    if not _agrees_on_a_sample(index):
        raise ValueError(
            "these are not the points, the centre or the metric that the index was built from; "
            "build another"
        )
    stamped(index, stamp)


def coded(
    S: Projection, points: HostMatrix, centre: np.ndarray, bits: int, normalises: bool
) -> Codes:
    def batches() -> Iterator[Codes]:
        n = points.shape[0]
        size = -(-n // -(-n * max(S.k, 0 if is_sparse(points) else S.d) // _BATCH))
        for first in range(0, n, size):
            rows = measured_rows(points, slice(first, first + size), normalises)
            yield encode(S, centered(centre, rows), bits)

    return join(batches())


def projected(S: Projection, points: Any, centre: Array) -> Array:
    return project(S, points if is_sparse(points) else points - centre[None, :])


def _of_floats(S: Projection, X: Points, metric: str, is_built_in: bool) -> Index:
    points = own_points(X, metric)
    centre = centre_of(points)
    index = Index(
        S,
        points,
        centre,
        projected(S, points, centre),
        is_built_in,
        metric=metric,
        is_normalised=metric == "cosine",
        needs_float64=needs_float64(points),
    )
    return stamped(index, ())


def _of_codes(S: Projection, X: Points, metric: str, is_built_in: bool, bits: int) -> Index:
    if checks.is_traced(X):
        raise ValueError("an index of codes is built outside jit; jlrp.codes.encode works inside")
    stays_on_disk = is_on_disk(X)
    points = checked_file(X, metric) if stays_on_disk else on_host(own_points(X, metric))
    normalises = metric == "cosine" and stays_on_disk
    stamp = settled_stamp(points)
    centre = np.asarray(centre_of(points, normalises))
    C = coded(S, points, centre, bits, normalises)
    check_sizes("the points", np.asarray(C.norms))
    index = Index(
        S,
        points,
        centre,
        None,
        is_built_in,
        C,
        metric,
        is_normalised=metric == "cosine" and not stays_on_disk,
        checksum=points_checksum(points, centre),
        is_in_file=stays_on_disk,
    )
    return stamped(index, stamp)


def build(
    key: Array,
    X: Points,
    *,
    k: int,
    family: str | Family = "gaussian",
    bits: int | None = None,
    metric: str = "euclidean",
    **options: Any,
) -> Index:
    """Project the rows of X to k dimensions, and keep a copy of X for the exact ranking.

    Sparse rows stay sparse. They are ranked on the host, as coded ones are, so their search cannot
    be traced. Dense rows are projected about a centre, which is the median of each column over a
    sample. The copy is in JAX's precision, so the neighbours are those of the rounded rows and
    queries. X is refused if a sample shows that this would blur them.

    Args:
        key: A PRNG key, such as `jax.random.key(0)`.
        X: The points, as the rows of an (n, d) matrix, dense or sparse. With `bits`, a
            `numpy.memmap` is not copied but stays on disk, and is refused if its file changes.
        k: The target dimension. For codes, k = d with the orthogonal family is a good start.
        family: The name of a built-in family, or a `Family`. Defaults to "gaussian".
        bits: The bits to keep of each coordinate, from 1 to 8. By default they stay in floats.
        metric: "euclidean", "cosine" for the distance 1 − cosine, or "inner_product" for the
            largest q·x first. Defaults to "euclidean".
        **options: The family's options, as for `draw`.

    Returns:
        An `Index`, for `search`.

    Raises:
        ValueError: If X is not a finite matrix, rounding would blur its rows, the family or an
            option is unknown, or the cosine of a row of zeros is asked for.

    Examples:
        >>> build(jax.random.key(0), jnp.eye(50), k=16).images.shape
        (50, 16)
        >>> build(jax.random.key(0), jnp.eye(50), k=16, bits=2, metric="cosine").codes.nbytes
        800
    """
    checks.choice("metric", metric, METRICS)
    rows = X if is_on_disk(X) else off_explicit_mesh(as_array(X))
    if len(np.shape(rows)) != 2 or 0 in np.shape(rows):
        raise ValueError(f"X must have shape (n, d) with n ≥ 1, got {np.shape(rows)}")
    d = np.shape(rows)[1]
    of_family = {name: value for name, value in options.items() if name not in ("scale", "stored")}
    spec = specify(family, d, k, of_family)
    S = draw(key, family, d=d, k=k, **{"stored": spec.is_worth_storing} | options)
    is_built_in = spec.traits.proof is not None
    if bits is None:
        return _of_floats(S, rows, metric, is_built_in)
    return _of_codes(S, rows, metric, is_built_in, bits)


def approximation_factor(index: Index, *, queries: int = 1, delta: float = 0.05) -> float:
    """A proved c: the j-th result is at most c times as far as the true j-th neighbour.

    It holds for every j and all of `queries` queries chosen without seeing the projection, with
    probability 1 − delta. It is √((1 + eps)/(1 − eps)), and infinite if k is too small for eps < 1.
    The indexed points must not depend on the projection either. Its scale does not matter. For
    the cosine, whose distance is a square, c is the square of that.

    Args:
        index: What `build` returned.
        queries: The number of queries that the guarantee must cover. Defaults to 1.
        delta: The probability of failure allowed. Defaults to 0.05.

    Returns:
        The factor c.

    Raises:
        ValueError: If nothing is proved for the index's family, or the index holds codes or
            ranks inner products.

    Examples:
        >>> import jlrp
        >>> index = jlrp.neighbors.build(jax.random.key(0), jnp.eye(50), k=400)
        >>> round(approximation_factor(index), 2)
        1.28
    """
    check_index(index)
    if not index.is_built_in:
        raise ValueError(
            f"nothing is proved for {index.projection.family!r}, "
            "which is a baseline or a map of your own"
        )
    if index.metric not in DISTANCES:
        raise ValueError("this factor is for distances; for inner products, search with recall=")
    if index.images is None:
        raise ValueError("this factor is for an index of floats; for codes, search with recall=")
    S = index.projection
    pairs = len(index.images) * checks.size("queries", queries)
    n = math.isqrt(2 * pairs) + 2  # so many points have at least that many pairs
    eps = min_eps(n, S.k, delta, family=S.family, d=S.d, **dict(S.options)) + ROUNDING
    ratio = (1 + eps) / (1 - eps) if eps < 1 else math.inf
    return ratio if index.metric == "cosine" else math.sqrt(ratio)
