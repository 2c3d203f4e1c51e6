"""The share of true neighbours that projected rows or codes find on their own."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Float

from jlrp._backend.blocks import in_row_blocks
from jlrp._backend.linalg import inner_products
from jlrp._backend.meshes import off_mesh
from jlrp._core import checks
from jlrp._core.checks import is_sparse
from jlrp._core.conversion import as_points, to_rows
from jlrp._core.pytrees import Static
from jlrp._core.rows import Rows, dense, on_host, row_norms
from jlrp._core.types import Points
from jlrp._engine.maps import Maps
from jlrp._engine.measurement import Measurement, evaluate
from jlrp._engine.plan import Plan
from jlrp.bounds._codes import MOST_BITS
from jlrp.codes._encoding import encode
from jlrp.codes._estimates import prepared
from jlrp.neighbors._coded import nearest_by_codes, query_block
from jlrp.neighbors._index import DISTANCES
from jlrp.neighbors._points import centre_of, check_sizes, normalize_rows
from jlrp.projections._apply import project
from jlrp.projections._base import Family

_TIE = 1e-9  # of a distance: a row that is this close to the last true neighbour is as good
_FAR, _TOO_FAR = 10, 20_000  # a query's distance from the centre, over that from its neighbours


def _nearest(
    bits: Static[int | None],
    count: Static[int],
    cancels: Static[bool],
    X: Rows,
    Q: Rows,
    keys: Array,
    maps: Maps,
) -> Array:
    n = X.shape[0]

    def trial(key: Array) -> Array:
        S = maps.draw(key)
        if bits.value is not None:
            C = encode(S, X, bits.value)
            return in_row_blocks(
                lambda some: nearest_by_codes(C, some, count.value), prepared(S, Q), n // 2 + 1
            )
        sketches = project(S, X)
        halves = jnp.sum(sketches**2, axis=1)[None, :] / 2

        def nearest(some: Array) -> Array:
            return lax.top_k(inner_products(some, sketches) - halves, count.value)[1]

        def by_differences(sketch: Array) -> Array:
            return lax.top_k(-jnp.sum((sketches - sketch[None, :]) ** 2, axis=1), count.value)[1]

        if cancels.value:
            return lax.map(by_differences, project(S, Q))
        return in_row_blocks(nearest, project(S, Q), n // 2 + 1)

    return lax.map(trial, keys)[:, None]


class Neighbours:
    """Points and queries, with each query's true neighbours in float64."""

    def __init__(self, X: Points, Q: Points, count: int, metric: str) -> None:
        checks.choice("metric", metric, DISTANCES)
        if checks.is_traced(X, Q):
            raise ValueError(
                "recalls finds the true neighbours on the host, so it cannot be traced"
            )
        points = on_host(as_points(X))
        queries = on_host(as_points(Q, points.shape[1], name="Q"))
        queries = scipy.sparse.csr_array(queries) if is_sparse(points) else dense(queries)
        if metric == "cosine":
            points, queries = normalize_rows("X", points), normalize_rows("Q", queries)
        self._count = checks.size("count", count, high=points.shape[0])
        centre = np.asarray(centre_of(points), float)
        self._points, self._queries = (
            rows.astype(float) if is_sparse(rows) else rows - centre for rows in (points, queries)
        )
        check_sizes("the points", row_norms(self._points))
        self._rows = [to_rows(rows).astype(jnp.float32) for rows in (self._points, self._queries)]
        self._limits = self._distances(self._true_neighbours()).max(axis=1) * (1 + _TIE)
        lengths = row_norms(self._queries)
        # Far from the centre, inner products lose the digits that tell neighbours apart.
        self._cancels = bool(np.any(lengths > _FAR * self._limits))
        if np.mean((lengths > _TOO_FAR * self._limits) & (self._limits > 0)) > 0.01:
            raise ValueError(
                f"queries lie over {_TOO_FAR:,} times as far from the centre as from their "
                "neighbours, which float32 cannot then rank; sweep each cluster on its own"
            )

    def _true_neighbours(self) -> np.ndarray:
        halves = row_norms(self._points) ** 2 / 2
        size = query_block(len(halves))

        def some(first: int) -> np.ndarray:
            scores = halves - dense(self._queries[first : first + size] @ self._points.T)
            return np.argpartition(scores, self._count - 1, axis=1)[:, : self._count].copy()

        return np.concatenate([some(first) for first in range(0, self._queries.shape[0], size)])

    def _distances(self, rows: np.ndarray) -> np.ndarray:
        each = [row_norms(self._points[column] - self._queries) for column in rows.T]
        return np.stack(each, axis=1)

    def recalls(self, key: Array, plan: Plan, bits: int | None) -> np.ndarray:
        bits = None if bits is None else checks.size("bits", bits, high=MOST_BITS)
        settings = map(Static, (bits, self._count, self._cancels))
        trial_fn = Partial(_nearest, *settings, *self._rows)
        n, d = self._points.shape
        measurement = Measurement(d, n, lambda: trial_fn, nests=False, padding=1)
        results = evaluate(key, measurement, plan)
        cells = results.reshape(-1, *results.shape[2:])
        shares = [np.mean(self._distances(rows) <= self._limits[:, None]) for rows in cells]
        return np.reshape(shares, results.shape[:2])


@off_mesh
def recalls(
    key: Array,
    X: Points,
    Q: Points,
    *,
    ks: Iterable[int],
    trials: int | range,
    family: str | Family = "gaussian",
    bits: int | None = None,
    count: int = 10,
    metric: str = "euclidean",
    memory: int | None = None,
    **options: Any,
) -> Float[np.ndarray, "trials ks"]:
    """Measure the share of true neighbours that are found with no second ranking.

    Rows are centred as in `neighbors.build`, and ranked by their distance in the projected space.
    A row that ties with the last true neighbour counts as one.

    Args:
        key: A PRNG key, such as `jax.random.key(0)`.
        X: The points, as the rows of an (n, d) matrix, dense or sparse.
        Q: The queries, as the rows of another such matrix.
        ks: The target dimensions.
        trials: The number of draws, or a range of trial numbers. Trial t uses the map
            `draw(jax.random.fold_in(key, t), family, d=d, k=k)`.
        family: The name of a built-in family, or a `Family`. Defaults to "gaussian".
        bits: The bits to keep of each coordinate, from 1 to 8. By default they stay in floats.
        count: The number of neighbours of each query. Defaults to 10.
        metric: "euclidean" or "cosine". Defaults to "euclidean".
        memory: The bytes that a batch of trials may take on one device. By default it is 512 MB on
            a CPU, and a quarter of the memory of an accelerator.
        **options: The family's options, as for `draw`.

    Returns:
        The mean recall over the queries, as a NumPy array of shape (trials, len(ks)).

    Raises:
        ValueError: If the rows are not finite, float32 cannot rank them, or an argument is out of
            range.

    Examples:
        >>> import jax
        >>> X = np.random.default_rng(0).standard_normal((200, 32))
        >>> found = recalls(jax.random.key(0), X[9:], X[:9], ks=[8, 256], trials=1, bits=2)
        >>> bool(found[0, 0] < 0.5 < found[0, 1])
        True
    """
    plan = Plan.checked(ks, trials, family, options, memory)
    return Neighbours(X, Q, count, metric).recalls(key, plan, bits)
