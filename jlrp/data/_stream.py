"""What every reader returns: rows in blocks, which can be gone through more than once."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse

from jlrp._backend.memory import require_memory
from jlrp._core import checks
from jlrp._core.checks import is_sparse
from jlrp.data._dataset import Dataset, check_samples, float_for, keep_pages

BLOCK_BYTES = 2**24


class Block(NamedTuple):
    samples: Any  # a NumPy array, or a CSR array
    labels: np.ndarray | None = None  # as the file has them: those of a text file are text
    names: np.ndarray | None = None

    @property
    def n(self) -> int:
        return self.samples.shape[0]

    def part(self, rows: slice) -> "Block":
        return Block(*(None if column is None else column[rows] for column in self))


def block_rows(shape: tuple[int, ...]) -> int:
    return max(1, BLOCK_BYTES // (8 * max(math.prod(shape[1:]), 1)))


def _joined(parts: list[Any]) -> Any:
    if len(parts) == 1 or all(part is None for part in parts):
        return parts[0]
    if any(part is None for part in parts):
        return None
    if any(map(is_sparse, parts)):
        return scipy.sparse.vstack(parts, "csr")
    return np.concatenate(parts)


def joined(name: str, blocks: Iterable[Block]) -> Block:
    """Refused as soon as it is clear that the rows cannot be held."""
    kept = []
    size = 0
    for block in blocks:
        X = block.samples
        size += 2 * (12 * X.nnz if is_sparse(X) else X.nbytes)
        size += 0 if block.names is None else 64 * block.n
        require_memory(size, f"holding {name} (jlrp project would stream it)")
        kept.append(block)
    if not kept:
        raise ValueError(f"{name} holds no data")
    return Block(*(_joined(list(column)) for column in zip(*kept, strict=True)))


@dataclasses.dataclass(frozen=True, eq=False)
class Stream:
    name: str
    read: Callable[[], Iterator[Block]]
    notes: tuple[str, ...] = ()
    n: int | None = None  # if it is known before the rows are read
    columns: tuple[str, ...] | None = None  # the names of the features
    label_name: str = "label"
    # From labels as the file has them to those of a Dataset, if they differ.
    typed: Callable[[np.ndarray], np.ndarray] = lambda labels: labels
    whole: Callable[[], Block] | None = None  # if that is cheaper than joining the blocks
    release: Callable[[], None] = keep_pages  # as for a Dataset
    rows_are: str | None = None  # "cells" or "genes", if the file says

    @classmethod
    def of(cls, name: str, block: Block, *notes: str) -> Self:
        """Rows that are already in memory, or mapped."""
        X = block.samples
        check_samples(name, X.shape, X.dtype)
        size = block_rows((0, 1 + 2 * X.nnz // block.n) if is_sparse(X) else X.shape)

        def read() -> Iterator[Block]:
            return (block.part(slice(first, first + size)) for first in range(0, block.n, size))

        return cls(name, read, notes, block.n, whole=lambda: block)

    def noting(self, *notes: str) -> Self:
        return dataclasses.replace(self, notes=(*self.notes, *notes))

    @functools.cached_property
    def first(self) -> Block:
        with contextlib.closing(block for block in self.read()) as blocks:
            block = next(blocks, None)
        if block is None:
            raise ValueError(f"{self.name} holds no data")
        check_samples(self.name, block.samples.shape, block.samples.dtype)
        return block

    @property
    def d(self) -> int:
        return math.prod(self.first.samples.shape[1:])

    @property
    def dtype(self) -> np.dtype:
        return float_for(self.first.samples.dtype)

    def count(self) -> int:
        """The number of rows, if need be by going through them."""
        return sum(block.n for block in self.read()) if self.n is None else self.n

    def blocks(self) -> Iterator[Block]:
        """With finite float rows, flattened."""
        done = 0
        for block in self.read():
            rows = block.samples.astype(self.dtype).reshape((block.n, self.d))
            self.release()
            checks.finite(self.name, rows, done)
            yield block._replace(samples=rows)
            done += block.n

    def together(self) -> Block:
        return self.whole() if self.whole else joined(self.name, self.read())

    def dataset(self) -> Dataset:
        X, labels, names = self.together()
        flattened = [f"samples of shape {X.shape[1:]} flattened"] if X.ndim > 2 else []
        labels = None if labels is None else self.typed(labels)
        notes = (*self.notes, *flattened)
        return Dataset(
            self.name, X, labels, notes, names, self.label_name, self.release, self.columns
        )
