"""Adding rows to an index."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jlrp._core import checks
from jlrp._core.checks import is_sparse
from jlrp._core.conversion import as_array, as_points, check_mapped
from jlrp._core.rows import dense, on_host
from jlrp._core.types import HostMatrix, Points
from jlrp.codes._encoding import join
from jlrp.neighbors._index import Index, check_index, checksum_of, coded, projected, stamped
from jlrp.neighbors._points import (
    check_sizes,
    is_on_disk,
    needs_float64,
    normalize_rows,
    points_checksum,
    rounded,
    settled_stamp,
)


def _like_the_points(index: Index, rows: HostMatrix) -> HostMatrix:
    """Sparse if they are, normalised if they are, and in a dtype that also holds them."""
    rows = scipy.sparse.csr_array(rows) if is_sparse(index.points) else dense(rows)
    if index.metric == "cosine":
        units = normalize_rows("X", rows)  # which refuses a row of zeros
        rows = units if index.is_normalised else rows
    native = index.points.dtype.newbyteorder("=")
    if rows.dtype == native:
        return rows
    return rounded("X", rows, np.promote_types(native, index.centre.dtype))


def _joined(old: Any, new: HostMatrix) -> Any:
    if is_sparse(old):
        return scipy.sparse.vstack([old, new], format="csr")
    arrays = np if isinstance(old, np.ndarray) else jnp
    return arrays.concatenate([as_array(old).astype(new.dtype, copy=False), new])


def _check_file(index: Index, rows: HostMatrix, points: Any) -> None:
    if not index.is_in_file or not is_on_disk(points):
        raise ValueError("points= is a numpy.memmap, for an index that was built from one")
    check_mapped(points, "points")
    n = index.points.shape[0]
    has_shape = points.shape == (n + rows.shape[0], index.projection.d)
    if not (
        has_shape
        and points_checksum(points[:n], index.centre) == index.checksum
        and np.array_equal(points[n:], dense(rows))
    ):
        raise ValueError("points= must hold the index's own rows and then those of X, exactly")


def add(index: Index, X: Points, *, points: Any = None) -> Index:
    """Give a new index with more rows, and with the same map and centre.

    The new rows are numbered after the old ones, and only they are projected. The proved recall
    holds as before, provided that they do not depend on the map, as they would if the results of
    a search had chosen them. The points are copied and their checksum is taken again, so add many
    rows at a time.

    Args:
        index: What `build` returned. It is left as it is.
        X: The new points, as the rows of an (m, d) matrix, dense or sparse.
        points: For an index whose points stayed on disk, a `numpy.memmap` that holds its rows and
            then those of X. The new index reads that file. By default it has them all in memory.

    Returns:
        An `Index` of all the rows.

    Raises:
        ValueError: If X is not a finite matrix of d columns, `points` holds other rows, or the call
            is traced.

    Examples:
        >>> import jax, jlrp
        >>> X = jax.numpy.eye(50)
        >>> index = jlrp.neighbors.build(jax.random.key(0), X[:30], k=50, bits=2)
        >>> index = jlrp.neighbors.add(index, X[30:])
        >>> jlrp.neighbors.search(index, X[42], count=1, recall=0.999)[1].tolist()
        [42]
    """
    check_index(index)
    if checks.is_traced(index, X):
        raise ValueError("rows are added to an index outside jit")
    S = index.projection
    rows = on_host(as_points(X, S.d, least=0))
    if points is not None:
        _check_file(index, rows, points)
    if rows.shape[0] == 0:
        return index if points is None else dataclasses.replace(index, points=points)
    rows = _like_the_points(index, rows)
    whole = _joined(index.points, rows) if points is None else points
    stamp = settled_stamp(whole)
    grown = dataclasses.replace(index, points=whole, is_in_file=points is not None)
    if index.codes is None:
        assert index.images is not None
        more = projected(S, rows, index.centre).astype(index.images.dtype)
        images = jnp.concatenate([index.images, more])
        grown = dataclasses.replace(grown, images=images, needs_float64=needs_float64(whole))
    else:
        normalises = index.metric == "cosine" and not index.is_normalised
        centre = np.asarray(index.centre)
        C = join([index.codes, coded(S, rows, centre, index.codes.bits, normalises)])
        check_sizes("the points", np.asarray(C.norms))
        grown = dataclasses.replace(grown, codes=C)
    return stamped(dataclasses.replace(grown, checksum=checksum_of(grown)), stamp)
