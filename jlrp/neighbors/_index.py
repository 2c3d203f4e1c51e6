"""An index of points: their images or their codes, and the points themselves."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.spatial.distance import pdist, squareform

from jlrp._backend.memory import aligned_empty
from jlrp._core import checks
from jlrp._core.checks import is_sparse
from jlrp._core.pytrees import pytree, static
from jlrp._core.rows import dense, dtypes, on_host, row_norms
from jlrp._core.types import HostMatrix, Points
from jlrp.bounds._dimensions import min_eps
from jlrp.bounds._numerics import ROUNDING
from jlrp.codes._encoding import Codes, encode, join
from jlrp.projections._apply import project
from jlrp.projections._base import Family, Projection
from jlrp.projections._families import draw, specify

METRICS = ("euclidean", "cosine")
_SAMPLE = 255  # rows from which the centre is taken, and on which rounding is checked
_BATCH = 2**23  # numbers that are coded at a time
_SIZES = 1e-12, 1e12  # of rows about the centre, so that float32 holds their squares with room


@pytree
class Index:
    """The points with their images or codes, as `build` returns them.

    Attributes:
        projection: The map.
        points: The indexed rows, of shape (n, d). For the cosine they have a length of 1, unless
            they were left in a memory-mapped file.
        centre: The point that is subtracted before projecting, of shape (d,).
        images: The projected rows, of shape (n, k), or None if they are coded.
        is_built_in: Whether the map is from a built-in family, so that a bound may cover it.
        codes: The `Codes` of the rows about the centre, or None.
        metric: "euclidean" or "cosine".
    """

    projection: Projection
    points: Float[Array, "n d"]  # or a SciPy CSR array, or with codes a NumPy array
    centre: Float[Array, " d"]
    images: Float[Array, "n k"] | None  # about the centre, so that an offset costs no digits
    is_built_in: bool = static(default=True)  # the map's family; nothing is proved for any other
    codes: Codes | None = None
    metric: str = static(default="euclidean")

    def __getstate__(self) -> dict[str, Any]:
        """Without what its searches have kept."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}


def _sampled(X: Any) -> slice:
    return slice(0, X.shape[0], -(-X.shape[0] // _SAMPLE))


def _blurs(sample: HostMatrix, dtype: Any) -> bool:
    """Whether rounding moves these rows by much, beside their spread or their nearest others."""
    rows = dense(sample[:, np.unique(sample.tocsr().indices)] if is_sparse(sample) else sample)
    rows = np.asarray(rows, float)
    errors = rows - rows.astype(dtype)
    if not errors.any():
        return False
    if abs(errors).max() > 1e-3 * np.ptp(rows, axis=0).max() > 0:
        return True
    gaps = squareform(pdist(rows[: max(16, 2**22 // rows.shape[1])]))  # fewer, if they are wide
    nearest = np.where(gaps > 0, gaps, np.inf).min(axis=1)
    return bool(np.median(row_norms(errors)[: len(gaps)] / nearest) > 0.01)


def as_floats(name: str, X: Any) -> Any:
    """Checked points in JAX's precision, unless that would blur them. Never a view of X."""
    dtype = dtypes(name, X.dtype)[0]
    if not checks.is_traced(X) and X.dtype.itemsize >= 4 and X.dtype != dtype:
        with np.errstate(over="ignore"):
            rounded = X.astype(dtype)
        checks.finite(f"{name}, in {dtype},", rounded)
        if name == "X" and _blurs(X[_sampled(X)], dtype):
            raise ValueError(f"{dtype} cannot tell these points apart; centre and scale them first")
        X = rounded
    if isinstance(X, np.ndarray):  # JAX may share its memory, which its owner can still change
        own = aligned_empty(X.shape, dtype)
        own[...] = X
        return jax.device_put(own)
    return X.astype(dtype) if is_sparse(X) else jnp.asarray(X, dtype)


def directions(name: str, X: Any, first_row: int = 0) -> Any:
    """Each row over its length, whatever its size."""
    if checks.is_traced(X):
        scaled = X / jnp.abs(X).max(axis=1, keepdims=True)
        return scaled / jnp.linalg.norm(scaled, axis=1, keepdims=True)
    rows = on_host(X).astype(float)
    peaks = abs(rows).max(axis=1)
    peaks = (peaks.toarray() if is_sparse(peaks) else peaks).reshape(-1, 1)
    if not peaks.all():
        row = first_row + np.argmin(peaks)
        raise ValueError(f"row {row} of {name} (counting from 0) is zero, so it has no cosines")
    rows = rows / peaks
    rows = rows / np.sqrt((rows * rows).sum(axis=1)).reshape(-1, 1)
    return rows.tocsr() if is_sparse(rows) else rows


def is_on_disk(X: object) -> bool:
    return isinstance(X, np.memmap) and X.filename is not None


def measured_rows(points: HostMatrix, picks: Any, metric: str) -> HostMatrix:
    """Rows of an index's points, in the form in which distances are measured."""
    rows = points[picks]
    if not is_on_disk(points):
        return rows
    first = (picks.start or 0) if isinstance(picks, slice) else 0
    checks.finite("X", rows, first)
    return directions("X", rows, first) if metric == "cosine" else np.asarray(rows)


def centre_of(points: Any, metric: str) -> Any:
    """A median, which one far point cannot move. Sparse rows would not stay sparse."""
    if is_sparse(points):
        return jnp.zeros(points.shape[1], dtypes("X", points.dtype)[1])
    sample = jnp.asarray(measured_rows(points, _sampled(points), metric))
    return jnp.sort(sample.astype(dtypes("X", sample.dtype)[1]), axis=0)[len(sample) // 2]


def about(centre: np.ndarray, rows: HostMatrix) -> HostMatrix:
    """In float32, which rounds only the difference."""
    if is_sparse(rows):
        return rows
    return np.subtract(rows, centre, dtype=np.promote_types(rows.dtype, centre.dtype)).astype(
        np.float32, copy=False
    )


def check_sizes(name: str, norms: np.ndarray) -> None:
    largest = np.max(norms, initial=0)
    if not largest < _SIZES[1] or 0 < largest < _SIZES[0]:
        raise ValueError(f"{name} lie up to {largest:.2g} from the centre; scale them towards 1")


def coded(S: Projection, points: HostMatrix, centre: np.ndarray, metric: str, bits: int) -> Codes:
    def batches() -> Iterator[Codes]:
        n = points.shape[0]
        size = -(-n // -(-n * max(S.k, 0 if is_sparse(points) else S.d) // _BATCH))
        for first in range(0, n, size):
            rows = measured_rows(points, slice(first, first + size), metric)
            yield encode(S, about(centre, rows), bits)

    C = join(batches())
    check_sizes("the points", np.asarray(C.norms))
    return C


def _check_angles(sample: HostMatrix, dtype: Any) -> None:
    if _blurs(sample, dtype):
        raise ValueError(
            f"these rows are so nearly parallel that {dtype} cannot rank their cosines"
        )


def _own_points(X: Points, metric: str, is_coded: bool) -> Any:
    if is_coded and is_on_disk(X):
        checks.points(X[:1])
        if metric == "cosine":
            _check_angles(measured_rows(X, _sampled(X), metric), np.dtype(np.float32))
        return X
    rows = checks.points(X)
    if is_coded and checks.is_traced(rows):
        raise ValueError("an index of codes is built outside jit; jlrp.codes.encode works inside")
    if metric == "cosine":
        dtype, rows = dtypes("X", rows.dtype)[1], directions("X", rows)
        if not checks.is_traced(rows):
            _check_angles(rows[_sampled(rows)], dtype)
        rows = rows.astype(dtype)
    rows = as_floats("X", rows)
    return on_host(rows) if is_coded else rows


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
            `numpy.memmap` is not copied but stays on disk, so its file must not change.
        k: The target dimension. For codes, k = d with the orthogonal family is a good start.
        family: The name of a built-in family, or a `Family`. Defaults to "gaussian".
        bits: The bits to keep of each coordinate, from 1 to 8. By default the images are floats.
        metric: "euclidean", or "cosine" for the distance 1 − cosine. Defaults to "euclidean".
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
    points = _own_points(X, metric, bits is not None)
    d = points.shape[1]
    own = {name: value for name, value in options.items() if name not in ("scale", "stored")}
    spec = specify(family, d, k, own)
    S = draw(key, family, d=d, k=k, **{"stored": spec.is_worth_storing} | options)
    centre = centre_of(points, metric)
    index = Index(S, points, centre, None, spec.traits.proof is not None, None, metric)
    if bits is not None:
        return dataclasses.replace(index, codes=coded(S, points, np.asarray(centre), metric, bits))
    images = project(S, points if is_sparse(points) else points - centre[None, :])
    return dataclasses.replace(index, images=images)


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
        ValueError: If nothing is proved for the index's family, or the index holds codes.

    Examples:
        >>> import jlrp
        >>> index = jlrp.neighbors.build(jax.random.key(0), jnp.eye(50), k=400)
        >>> round(approximation_factor(index), 2)
        1.28
    """
    if not index.is_built_in:
        raise ValueError(
            f"nothing is proved for {index.projection.family!r}, "
            "which is a baseline or a map of your own"
        )
    if index.images is None:
        raise ValueError("this factor is for an index of floats; for codes, search with recall=")
    S = index.projection
    pairs = len(index.images) * checks.size("queries", queries)
    n = math.isqrt(2 * pairs) + 2  # so many points have at least that many pairs
    eps = min_eps(n, S.k, delta, family=S.family, d=S.d, **dict(S.options)) + ROUNDING
    ratio = (1 + eps) / (1 - eps) if eps < 1 else math.inf
    return ratio if index.metric == "cosine" else math.sqrt(ratio)
