"""Whatever a model takes, a batch at a time: an array, a dict of arrays, or sparse rows."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jlrp._core.checks import is_sparse
from jlrp._core.conversion import as_numpy, as_points, is_pandas, with_plain_columns
from jlrp._core.overlap import RowHashes
from jlrp._core.rows import dense

_HASHED = 2**22  # numbers at a time


def _arrays(X: Any, name: str) -> PyTree:
    """A JAX array or a DataFrame stays as it is, since a model may treat NumPy's differently."""
    if isinstance(X, Mapping):
        return {key: _arrays(part, f"{name}[{key!r}]") for key, part in X.items()}
    if isinstance(X, tuple) and all(part is None or hasattr(part, "shape") for part in X):
        parts = [_arrays(part, f"{name}[{at}]") for at, part in enumerate(X)]
        return jax.tree.unflatten(jax.tree.structure(X, lambda part: part is not X), parts)
    if is_sparse(X) or hasattr(X, "matvec"):
        return as_points(X, name=name)
    if is_pandas(X):
        return with_plain_columns(X)
    return X if X is None or isinstance(X, jax.Array) else as_numpy(X, name)


def _picked(leaf: Any, picks: np.ndarray) -> Any:
    if not (isinstance(leaf, jax.Array) and len(leaf.devices()) > 1):
        return getattr(leaf, "iloc", leaf)[picks]
    return jax.device_put(np.asarray(leaf)[picks], leaf.sharding)


def _numbers(leaf: Any) -> np.ndarray:
    """A row for each example, without any text."""
    if isinstance(leaf, pd.DataFrame):
        categorical = leaf.select_dtypes("category").items()
        leaf = leaf.astype({name: np.asarray(column).dtype for name, column in categorical})
        leaf = leaf.select_dtypes(["number", "bool"]).astype(float)
    array = dense(leaf)
    if array.dtype.kind not in "biufV" or not array.size:
        return np.zeros((len(array), 1), np.float32)
    return array.reshape(len(array), -1).astype(np.float32)


@dataclasses.dataclass(frozen=True)
class Examples:
    """Some of the examples of a user's input. None is copied until it is loaded."""

    tree: PyTree
    picks: np.ndarray
    keeps_sparse: bool  # only jlrp's own networks take sparse rows

    @classmethod
    def of(cls, X: Any, name: str, keeps_sparse: bool = False) -> Self:
        tree = _arrays(X, name)
        shapes = [leaf.shape for leaf in jax.tree.leaves(tree)]
        if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in ((), (0,)):
            raise ValueError(
                f"{name} must be an array, or a dict or tuple of them, with the same examples "
                f"along each first axis; got the shapes {shapes}"
            )
        return cls(tree, np.arange(shapes[0][0]), keeps_sparse)

    def __len__(self) -> int:
        return len(self.picks)

    def __getitem__(self, some: slice | np.ndarray) -> Self:
        return dataclasses.replace(self, picks=self.picks[some])

    @property
    def numbers(self) -> int:
        """In one example."""
        return sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(self.tree))

    @property
    def devices(self) -> int:
        """The most over which one of its arrays lies."""
        arrays = (leaf for leaf in jax.tree.leaves(self.tree) if isinstance(leaf, jax.Array))
        return max((len(array.devices()) for array in arrays), default=1)

    def load(self) -> PyTree:
        def picked(leaf: Any) -> Any:
            rows = _picked(leaf, self.picks)
            return dense(rows) if is_sparse(rows) and not self.keeps_sparse else rows

        if isinstance(self.tree, dict):  # in the user's order of keys, which JAX would sort
            parts = self.tree.items()
            return {key: dataclasses.replace(self, tree=part).load() for key, part in parts}
        return jax.tree.map(picked, self.tree)

    def batches(self, most: int, multiple: int = 1) -> Iterator[Self]:
        """Of even sizes, so that a model often needs to compile only once."""
        size = math.ceil(len(self) / math.ceil(len(self) / most))
        size += -size % multiple
        return (self[first : first + size] for first in range(0, len(self), size))

    def hashes(self) -> RowHashes:
        if is_sparse(self.tree):
            return RowHashes.of(self.tree[self.picks])

        def as_rows(batch: Examples) -> np.ndarray:
            return np.hstack([_numbers(leaf) for leaf in jax.tree.leaves(batch.load())])

        unplaced = jax.tree.map(
            lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, self.tree
        )

        batches = dataclasses.replace(self, tree=unplaced).batches(max(1, _HASHED // self.numbers))
        return RowHashes.joined([RowHashes.of(as_rows(batch)) for batch in batches])
