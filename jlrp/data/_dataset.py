"""What a reader takes, and what it returns."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, Literal

import numpy as np
import scipy.sparse

from jlrp._backend.memory import require_memory
from jlrp._core import checks
from jlrp._core.conversion import as_samples


@dataclasses.dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a file. What is left unset is detected, or refused if it is ambiguous."""

    labels: str | None = None
    """The column (a name, or a number from 1) or the array that holds the labels."""
    label_file: str | None = None
    """A second file with one label for each row."""
    array: str | None = None
    """The array, or the column of lists, that holds the data."""
    drop: tuple[str, ...] = ()
    """Table columns to leave out, by name or number."""
    delimiter: str | None = None
    """The character between cells, or 'tab' or 'space'."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark. The other one may then separate thousands."""
    encoding: str | None = None
    """The text encoding, such as cp1251."""
    header: Literal["yes", "no"] | None = None
    """Whether the table starts with column names."""
    row_names: Literal["yes", "no"] | None = None
    """Whether the first column holds names or an index, and not data."""
    skip_rows: int = 0
    """Lines to ignore at the top of a table."""
    skip_footer: int | None = None
    """Rows to ignore at the bottom of a table, such as totals."""
    features: int | None = None
    """The number of columns. It widens an svmlight file, and is checked for any other."""
    index_base: Literal[0, 1] | None = None
    """The number of the first column of an svmlight file."""
    transpose: bool = False
    """The samples are the file's columns, as when genes are in rows."""
    label_type: Literal["text", "number", "line"] | None = None
    """Keep labels as text, or read them as numbers; line takes each line of --label-file whole."""
    pair_by: Literal["name", "position"] | None = None
    """How the rows of --label-file meet those of the data. By name, if both files name them."""


def float_for(dtype: np.dtype) -> np.dtype:
    size = dtype.itemsize if dtype.kind == "f" else max(4, 2 * dtype.itemsize)
    return np.dtype(f"f{min(size, 8)}")


def check_samples(name: str, shape: tuple[int, ...], dtype: np.dtype) -> None:
    checks.real(name, dtype)
    if len(shape) < 2 or 0 in shape:
        raise ValueError(
            f"{name} must hold samples along its first axis and features along the rest, "
            f"got shape {shape}"
        )


def keep_pages() -> None:
    """The `release` of samples that are not mapped. Unlike a lambda, it can be pickled."""


@dataclasses.dataclass(frozen=True, eq=False)
class Dataset:
    """A data set, as `load` returns it. It has `n` rows of `d` numbers.

    Attributes:
        name: Its name in messages and figures.
        samples: The samples along the first axis: an array, perhaps memory-mapped, or a CSR array.
        labels: One label for each row, if there are any.
        notes: How the file was read, in words.
        row_names: The name of each row, if the file has them.
        label_name: The name of the labels' column.
        release: A function that lets go of the pages of a memory-mapped file. It raises
            `ValueError` if the file has been written to since it was loaded.
        column_names: The name of each column, if the file has them.
    """

    name: str
    samples: Any
    labels: np.ndarray | None = None
    notes: tuple[str, ...] = ()  # how the file was read, and what was set aside
    row_names: np.ndarray | None = None
    label_name: str = "label"
    release: Callable[[], None] = keep_pages
    column_names: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "samples", as_samples(self.samples, self.name))
        check_samples(self.name, self.samples.shape, self.samples.dtype)
        if self.labels is not None and self.labels.shape != (self.n,):
            raise ValueError(
                f"{self.name} has {self.n} rows, but the labels have shape {self.labels.shape}"
            )

    @property
    def n(self) -> int:
        return self.samples.shape[0]

    @property
    def d(self) -> int:
        return math.prod(self.samples.shape[1:])

    @property
    def is_sparse(self) -> bool:
        return scipy.sparse.issparse(self.samples)

    @property
    def dtype(self) -> np.dtype:
        """The file's own float, or one that holds its integers."""
        return float_for(self.samples.dtype)

    def _rows(self, first: int, count: int) -> Any:
        self.release()  # first too, since reading past the end of a shortened file would crash
        rows = self.samples[first : first + count]
        rows = rows.astype(self.dtype).reshape(rows.shape[0], self.d)
        self.release()
        checks.finite(self.name, rows, first)
        return rows

    def blocks(self, rows: int) -> Iterator[Any]:
        """Finite float rows, flattened, `rows` at a time. Sparse data stays sparse.

        Args:
            rows: The number of rows in a block.

        Yields:
            Arrays of shape (rows, d). The last may be shorter.
        """
        return (self._rows(first, rows) for first in range(0, self.n, rows))

    def rows(self, count: int | None = None) -> Any:
        """The first `count` rows, or all of them, as finite floats. Sparse data stays sparse.

        Args:
            count: The number of leading rows. By default they are all taken.

        Returns:
            A matrix of shape (count, d).
        """
        count = self.n if count is None else min(checks.size("points", count), self.n)
        if not scipy.sparse.issparse(self.samples):
            self._require_room(count)
        return self._rows(0, count)

    def _require_room(self, count: int) -> None:
        what = f"holding {count:,} × {self.d:,} numbers of {self.name}"
        require_memory(2 * count * self.d * self.dtype.itemsize, what)

    def dense(self, rows: int | None = None) -> np.ndarray:
        """The first rows, or all of them, as one NumPy array of finite floats.

        Args:
            rows: The number of leading rows. By default they are all taken.

        Returns:
            An array of shape (rows, d).
        """
        if not scipy.sparse.issparse(X := self.rows(rows)):
            return X
        self._require_room(X.shape[0])
        return X.toarray()
