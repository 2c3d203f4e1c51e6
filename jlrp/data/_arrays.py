"""What the formats of named arrays share: choosing among them, and reading the choice in blocks."""

import contextlib
import math
import shlex
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np
import scipy.sparse

from jlrp._backend.memory import require_memory
from jlrp.data._dataset import ReadOptions, check_samples
from jlrp.data._labels import Labels, check_subjects
from jlrp.data._source import Source
from jlrp.data._stream import Block, Stream, block_rows

MOST_RATIO = 2000  # numbers for a byte of the file: beyond what deflate can do


class Lazy(NamedTuple):
    """An array that has not been read."""

    shape: tuple[int, ...]
    rows: Callable[[slice], Any]  # is given consecutive ranges
    stored: int | None = None  # its numbers, if it is sparse
    names: Callable[[], np.ndarray] | None = None  # of its rows
    columns: Callable[[], np.ndarray] | None = None  # the names of its columns
    layout: str | None = None  # the name of a layout that keeps its samples in columns
    rows_are: str | None = None  # "cells" or "genes", if the file says
    flaw: str | None = None  # why it cannot be read

    @classmethod
    def unreadable(cls, flaw: str, ndim: int = 0) -> "Lazy":
        """It is refused only if it is asked for, so that the file's other arrays can be read."""

        def refuse(rows: slice) -> NoReturn:
            raise ValueError(flaw)

        return cls((0,) * ndim, refuse, flaw=flaw)

    def whole(self, name: str, source: Source) -> Any:
        self.check_size(source)
        require_memory(16 * self.size, f"reading {name}")
        return self.rows(slice(0, self.shape[0]) if self.shape else slice(None))

    @property
    def size(self) -> int:
        return math.prod(self.shape) if self.stored is None else self.stored + self.shape[0]

    def check_size(self, source: Source) -> None:
        source.check_expansion(self.size, MOST_RATIO)


Opener = Callable[[], contextlib.AbstractContextManager[Mapping[str, Lazy]]]


def checked_sparse(name: str, build: Callable[[], Any]) -> scipy.sparse.csr_array:
    try:
        X = build()
        if hasattr(X, "check_format"):
            X.check_format(full_check=True)  # SciPy's kernels trust their indices
    except (ValueError, KeyError, TypeError, OverflowError) as error:
        raise ValueError(f"{name} is not a valid sparse matrix: {error}") from None
    require_memory(16 * X.shape[0], f"the {X.shape[0]:,} rows of {name}")
    return scipy.sparse.csr_array(X)


def pick(arrays: Mapping[str, Lazy], name: str, key: str | None, option: str) -> str:
    """The array that an option names, or the only candidate."""
    if key is None and len(arrays) == 1:
        key = next(iter(arrays))
    elif key not in arrays and f"obs/{key}" in arrays:  # where AnnData describes its rows
        key = f"obs/{key}"
    elif key is None or (key := key.removeprefix("/")) not in arrays:
        shapes = {key: "(unreadable)" if a.flaw else a.shape for key, a in arrays.items()}
        held = ", ".join(f"{key!r} {shape}" for key, shape in list(shapes.items())[:40])
        lead = f"{name} has no array {key!r}." if key else f"which array of {name} is meant?"
        raise ValueError(
            f"{lead} Choose with {option} from: {held}" if held else f"{name} holds no array"
        )
    if flaw := arrays[key].flaw:
        raise ValueError(flaw)
    return key


def as_labels(values: np.ndarray) -> np.ndarray:
    """One for each row, with bytes as text."""
    values = np.asarray(values)
    values = values.reshape(-1) if values.size in values.shape else values
    if values.dtype.kind in "SO" and values.ndim == 1:
        return np.array(
            [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in values]
        )
    return (
        values.astype(np.float32) if values.dtype.kind == "V" and not values.dtype.names else values
    )


def read_labels(source: Source, opener: Opener, key: str | None) -> Labels:
    with opener() as arrays:
        if key and "" in arrays:
            raise ValueError(f"{source.name} is one array, so --labels does not apply")
        array = arrays[pick(arrays, source.name, key, "--labels")]
        values = as_labels(array.whole(source.name, source))
        names = array.names() if array.names else None
        return Labels(source.name, values, names=names, rows_are=array.rows_are)


def read_arrays(
    source: Source, opener: Opener, options: ReadOptions, usual: str | None = None
) -> Stream:
    """The matrix that `--array` names, or the `usual` one, or the only one."""
    name = source.name
    with opener() as found:
        arrays = dict(found)
        label = options.labels and pick(arrays, name, options.labels, "--labels")
        labels = as_labels(arrays.pop(label).whole(name, source)) if label else None
        matrices = {key: array for key, array in arrays.items() if len(array.shape) > 1}
        # MATLAB has no vectors, only matrices of one column or row.
        proper = {key: a for key, a in matrices.items() if a.flaw or a.size > max(a.shape)}
        key = options.array or (usual if usual in arrays else None)
        key = pick(arrays if key else proper or matrices or arrays, name, key, "--array")
        X = arrays[key]
        check_samples(name, X.shape, np.dtype(float))
        X.check_size(source)
        if label:
            advice = f"give --transpose --label-file {shlex.quote(str(source.path))}"
            check_subjects(name, found[label].rows_are, X.rows_are, advice)
        if options.row_names == "yes" and not X.names:
            raise ValueError(
                f"{name} does not name the rows of {key!r}, so --row-names yes does not apply"
            )
        names = X.names() if X.names and options.row_names != "no" else None
        features = tuple(X.columns()) if X.columns else None
    n = X.shape[0]
    size = block_rows((0, -(-X.size // X.shape[0])))
    for what, column in (("labels", labels), ("row names", names)):
        if column is not None and column.shape != (n,):
            raise ValueError(f"{name} has {n} rows, but the {what} have shape {column.shape}")

    def read() -> Iterator[Block]:
        with opener() as arrays:
            for rows in (slice(first, min(first + size, n)) for first in range(0, n, size)):
                columns = (None if column is None else column[rows] for column in (labels, names))
                yield Block(arrays[key].rows(rows), *columns)

    def whole() -> Block:
        with opener() as arrays:
            return Block(arrays[key].whole(name, source), labels, names)

    others = [repr(other) for other in arrays if other != key]
    notes = [f"the array {key!r}"] if key else []
    notes += [f"set aside {', '.join(others[:8])}" + ", …" * (len(others) > 8)] if others else []
    if X.layout and not options.transpose:
        notes.append(f"{X.layout} keeps genes in rows, so for cells as samples give --transpose")
    label_name = (label or "label").removeprefix("obs/")
    return Stream(
        name, read, tuple(notes), n, features, label_name, whole=whole, rows_are=X.rows_are
    )
