"""What a projection is, and what a family of them is."""

import dataclasses
import inspect
import itertools
import math
import traceback
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Float, Int

from jlrp._backend.blocks import fold_entries, map_rows, sum_over_columns
from jlrp._backend.devices import chunk_size, profile
from jlrp._core import checks
from jlrp._core.overlap import RowHashes
from jlrp._core.pytrees import Static, pytree, static
from jlrp._core.rows import SparseRows, map_dense
from jlrp._core.types import Points

MAX_SIZE = 2**30  # of d and k: indices are int32, and the Hadamard maps round d up
MAX_TREE_SIZE = 2**40  # of d, for a map that is not stored
Options = tuple[tuple[str, Any], ...]


def _no_array(S: object) -> NoReturn:
    """pandas and JAX's sparse arrays never leave `X @ S` to us, and try to make an array of S.

    SciPy tries that too, but then does leave it to us. So only those two are given an error.
    """
    for frame, _ in itertools.islice(traceback.walk_stack(inspect.currentframe()), 64):
        module = frame.f_globals.get("__name__", "")
        is_frame = module.startswith("pandas.") and frame.f_code.co_name == "dot"
        if is_frame or module == "jax.experimental.sparse.transform":
            raise ValueError(
                "a DataFrame or a sparse array of JAX cannot stand before @ with a map; write "
                "jlrp.project(S, X) for X @ S.T"
            )
    raise AttributeError("a map is no array; jlrp.to_matrix forms its matrix")


@pytree
class Projection:
    """A linear map from d to k dimensions. It is an immutable pytree, so it can pass through `jit`.

    Get one from `draw`, `from_matrix` or `from_function`. It behaves like a matrix of shape (k, d),
    which is never formed. Its entries are float32 numbers with the scale included.

    - `S @ A` applies it to a vector or to the columns of a matrix, dense or sparse.
    - `X @ S.T` applies it to rows, as `project(S, X)` does. `S.T @ B` and `Y @ S` go the other way.
    - `R @ S` is the `Projection` that applies S and then R. No bound covers it.
    - `scipy.sparse.linalg.aslinearoperator(S)` hands it to SciPy's solvers.

    Attributes:
        family: The name of the family that it came from.
        d: The input dimension.
        k: The target dimension.
        options: The options of that family, as pairs of a name and a value.

    Examples:
        >>> import jax, jlrp
        >>> S = jlrp.draw(jax.random.key(0), "gaussian", d=100, k=16)
        >>> (S @ jax.numpy.ones((100, 3))).shape
        (16, 3)
    """

    family: str = static()
    d: int = static()
    k: int = static()
    options: Options = static()

    def __repr__(self) -> str:
        return _described(self.family, self.d, self.k, self.options)

    __array_ufunc__ = None  # so that NumPy leaves `X @ S` to us
    __array_interface__ = __jax_array__ = property(_no_array)

    @property
    def shape(self) -> tuple[int, int]:
        """(k, d)."""
        return self.k, self.d

    @property
    def dtype(self) -> np.dtype:
        """That of its entries, which is float32."""
        return np.dtype(np.float32)

    @property
    def T(self) -> "Projection":
        """The transpose, which is a `Projection` from k to d dimensions. No bound covers it."""
        from jlrp.projections._operators import transpose  # which imports this module

        return transpose(self)

    def __matmul__(self, A: "Projection | Points | ArrayLike") -> Any:
        """The product with a vector, with a matrix, dense or sparse, or with another map."""
        from jlrp.projections._operators import compose, times_columns

        return compose(self, A) if isinstance(A, Projection) else times_columns(self, A)

    def __rmatmul__(self, X: Points | ArrayLike) -> Array:
        from jlrp.projections._operators import rows_times

        return rows_times(X, self)

    def matvec(self, x: ArrayLike) -> np.ndarray:
        """`S @ x` for SciPy's `aslinearoperator`, which also calls `rmatvec` and `rmatmat`.

        Args:
            x: A vector of length d, or a matrix of d rows. With SciPy 1.18 or later, an array whose
                last axis is d long is a batch of vectors instead, as it is for SciPy itself.

        Returns:
            A NumPy array. Float64 is computed in float64, whatever JAX's setting is.

        Examples:
            >>> import jlrp
            >>> jlrp.from_matrix([[1.0, 2.0]]).matvec(np.array([1e-9, 1.0])).tolist()
            [2.000000001]
        """
        from jlrp.projections._operators import vectors_for_scipy

        return vectors_for_scipy(self, x)

    def rmatvec(self, y: ArrayLike) -> np.ndarray:
        """The same for `S.T @ y`."""
        return self.T.matvec(y)

    def matmat(self, x: ArrayLike) -> np.ndarray:
        """The same for the columns of x, in every version of SciPy."""
        from jlrp.projections._operators import for_scipy

        return for_scipy(self, x)

    def rmatmat(self, y: ArrayLike) -> np.ndarray:
        """The same for `S.T @ y`."""
        return self.T.matmat(y)

    @property
    def _column_cost(self) -> int:
        """Numbers handled to read one column, which sets the size of blocks."""
        return self.k

    @property
    def _row_cost(self) -> int:
        """Numbers handled for one row of input, or 0 if rows are best taken all at once."""
        return 0

    @property
    def _takes_parts(self) -> bool:
        """Whether a part of a vector costs only its share of the whole."""
        return True

    @property
    def _matches_paths(self) -> bool:
        """Whether it finds the leaves of a tree by their paths, and not by their order."""
        return False

    def _columns(self, j: Int[Array, " m"], dtype: DTypeLike) -> Float[Array, "m k"]:
        """Columns j of the matrix. A subclass must give this; the rest is for speed."""
        raise NotImplementedError

    def _project(self, rows: Float[Array, "n d"], precision: str) -> Float[Array, "n k"]:
        """The projection of whole dense rows."""

        def block(S: Projection, rows: Array) -> Array:
            return S._project_part(rows, 0, precision)

        return map_rows(block, self, rows, self._row_cost)

    def _project_part(
        self, x: Float[Array, "n m"], start: int | Array, precision: str
    ) -> Float[Array, "n k"]:
        """The projection of rows that are x from coordinate `start` on, and zero elsewhere.

        `start` may be traced.
        """

        def part(place: tuple[Projection, Array], block: Array, at: Array) -> Array:
            S, first = place
            columns = S._columns(first + at + jnp.arange(block.shape[1]), x.dtype)
            return jnp.matmul(block, columns, precision=precision)

        width = max(128, min(4 * profile().chunk, 2**26) // self._column_cost)
        return sum_over_columns(part, (self, start), x, width)

    def _restricted(self, start: int, size: int) -> "Projection":
        """The map of so many of its columns. Only some stored maps have this."""
        raise NotImplementedError

    def _project_sparse(self, rows: SparseRows) -> Float[Array, "n k"]:
        zeros = jnp.zeros((rows.n, self.k), rows.dtype)
        entries = rows.row_numbers(), rows.columns, rows.values
        return fold_entries(self._add_entries, zeros, entries, chunk_size(self._column_cost))

    def _add_entries(self, y: Float[Array, "n k"], i: Array, j: Array, x: Array) -> Array:
        """y plus the projection of the sparse rows that hold x at positions (i, j)."""
        return y.at[i].add(x[:, None] * self._columns(j, y.dtype), wrap_negative_indices=False)

    def _is_uncast(self) -> bool:
        """The kernels need that. A cast of a whole model may have reached the map's arrays."""
        return all(array.dtype.itemsize == 4 for array in jax.tree.leaves(self))


@pytree
class WholeRows(Projection):
    """A map that can only be applied to whole dense rows. A subclass gives `_project`."""

    @property
    def _column_cost(self) -> int:
        return max(self.d, self.k)

    @property
    def _takes_parts(self) -> bool:
        return False

    def _columns(self, j: Array, dtype: DTypeLike) -> Array:
        return self._project(jax.nn.one_hot(j, self.d, dtype=dtype), "highest")

    def _project_part(self, x: Array, start: int | Array, precision: str) -> Array:
        zeros = jnp.zeros_like(x, shape=(x.shape[0], self.d))
        rows = jax.lax.dynamic_update_slice_in_dim(zeros, x, start, axis=1)
        return self._project(rows, precision)

    def _project_sparse(self, rows: SparseRows) -> Array:
        return map_dense(lambda block: self._project(block, "highest"), rows).reshape(-1, self.k)


def _described(family: str, d: int, k: int, options: Options) -> str:
    listed = "".join(f", {name}={value!r}" for name, value in options)
    return f"Projection({family!r}, d={d}, k={k}{listed})"


def check_projection(S: object, any_size: bool = False) -> None:
    if not isinstance(S, Projection):
        raise ValueError(f"S must come from jlrp.draw or jlrp.load, got {type(S).__name__}")
    if S.d > MAX_SIZE and not any_size:
        raise ValueError(f"a map from d = {S.d:,}, which is over 2³⁰, is only for project_tree")


class Cost(NamedTuple):
    dense: float  # multiplications, or additions if they are more, for a dense row
    nonzero: float  # the same for each non-zero of a sparse row
    memory: float  # numbers of 4 bytes, when the map is stored


def dense_cost(spec: "MapSpec") -> Cost:
    return Cost(spec.k * spec.d, spec.k, spec.k * spec.d)


def no_options(d: int, k: int) -> dict[str, Any]:
    return {}


def never(d: int, k: int) -> None:
    return None


def always(d: int, k: int) -> bool:
    return True


class Traits(NamedTuple):
    """What the rest of jlrp may know about a family. Nothing is ever decided by its name.

    Its functions have names, so that a family can be pickled.
    """

    # From the spec, the seed, the scale and `stored`. A user's family has only its `draw`.
    build: Callable[["MapSpec", Array, Array, bool], Projection] | None = None
    cost: Callable[["MapSpec"], Cost] = dense_cost
    defaults: Callable[[int, int], dict[str, Any]] = no_options
    regenerates: bool = False  # it offers stored=False
    # Of two ks with one label, the smaller has the leading rows of the larger. None is no label.
    nest: Callable[[int, int], Hashable] = never
    rescales: bool = True  # those leading rows are multiplied by √(larger/smaller)
    # Or else the map to a traced k, padded with rows of zeros, so that ks can share a program.
    shorten: Callable[["MapSpec", Array, Array], Projection] | None = None
    hashes_columns: bool = False  # each column has a random sign in each of some bands of rows
    samples_rotation: bool = False  # k rows, none twice, of a Hadamard transform after random signs
    is_isometry: Callable[[int, int], bool | None] = never
    is_gaussian: bool = False  # SᵀS is Wishart, and can be drawn with no matrix
    is_haar: bool = False  # its rows are those of a random rotation, and an isometry from k = d on
    uses_key: bool = True
    only_k: int | None = None  # a run measures it at this k, whatever its ks are
    fitted_to: RowHashes | None = None  # a baseline's rows
    rank: int | None = None  # beyond this k, a fitted dense map has only rows of zeros
    proof: str | None = None  # the name under which `bounds` may have a row for it
    is_ours: bool = False  # it is built in, or is one of the baselines
    variant_of: "tuple[Family, Options] | None" = None  # another family, with some options fixed
    about: Callable[..., Any] | None = None  # the `draw` of which all this is true

    @property
    def has_user_code(self) -> bool:
        """Whether drawing calls a user's function. A baseline with no key is only ever fitted."""
        return self.build is None and self.uses_key


@dataclasses.dataclass(frozen=True, eq=False)
class Family:
    """A named way to draw maps. It is accepted wherever the name of a built-in family is.

    Nothing is proved for a family of your own, whatever you name it, so the bounds refuse it. Two
    families are equal if their arguments are. A family can be pickled if its function can.

    Args:
        name: The name under which it appears in tables and figures.
        draw: A function `draw(key, d, k, **options)` that gives a `Projection` or a (k, d) matrix.
            It must take all its randomness from the key. If it uses only JAX, its trials are
            batched.
        nested: Whether the map to k is the first k rows of the map to any larger K, times √(K/k). A
            sweep then draws once for all its ks. Defaults to False.

    Raises:
        ValueError: If the name is empty, or `draw` is not a function.

    Examples:
        >>> import jax, jlrp
        >>> def signs(key, d, k):
        ...     return jax.random.rademacher(key, (k, d)) / k**0.5
        >>> jlrp.draw(jax.random.key(0), jlrp.Family("signs", signs), d=8, k=3)
        Projection('signs', d=8, k=3)
    """

    name: str
    draw: Callable[..., Any]
    nested: bool = False
    _traits: Traits = dataclasses.field(default=Traits(), repr=False, kw_only=True)

    def __post_init__(self) -> None:
        checks.name("family", self.name)
        if not callable(self.draw):
            raise ValueError(
                f"draw must be a function of (key, d, k), got {type(self.draw).__name__}"
            )
        if self._traits.about is not self.draw:  # `dataclasses.replace` may have changed it
            object.__setattr__(self, "_traits", Traits(nest=always if self.nested else never))

    def __repr__(self) -> str:
        return f"Family({self.name!r})"

    def _identity(self) -> tuple[object, ...]:
        return self.name, Static(self.draw), self.nested, self._traits.is_ours

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Family) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def named(self, name: str) -> Self:
        """The same family under another name, as when a run compares two fits of one baseline.

        Args:
            name: The new name, for tables and figures.

        Returns:
            A `Family` that draws the same maps, and of which the same is proved.

        Examples:
            >>> import jlrp
            >>> jlrp.baselines.pca([[1.0, 2.0], [3.0, 5.0]]).named("pca of the training set")
            Family('pca of the training set')
        """
        return dataclasses.replace(self, name=name)


def family_with(
    name: str, draw: Callable[..., Any], traits: Traits, nested: bool = False
) -> Family:
    return Family(name, draw, nested, _traits=traits._replace(about=draw))


@dataclasses.dataclass(frozen=True)
class MapSpec:
    """All that decides a map, apart from its key and its scale. `specify` checks and makes it."""

    family: Family
    d: int
    k: int
    options: Options

    def __str__(self) -> str:
        return _described(*self.header)

    @property
    def header(self) -> tuple[str, int, int, Options]:
        """The leading fields of its `Projection`."""
        return self.family.name, self.d, self.k, self.options

    @property
    def traits(self) -> Traits:
        return self.family._traits

    @property
    def cost(self) -> Cost:
        return self.traits.cost(self)

    @property
    def stored_bytes(self) -> int:
        return math.ceil(4 * self.cost.memory)

    def gain(self, k: int) -> float:
        """What turns inner products over its first k rows into those of the nested map to k."""
        return self.k / k if self.traits.rescales else 1.0

    @property
    def is_worth_storing(self) -> bool:
        """A map of over 256 MB is regenerated, when the choice is ours."""
        return not self.traits.regenerates or self.stored_bytes <= 2**28
