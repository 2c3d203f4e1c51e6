"""MatrixMarket and MATLAB files, through SciPy."""

import contextlib
import functools
import io
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io

from jlrp import hardware
from jlrp.base import is_sparse
from jlrp.data._arrays import MOST_RATIO, Lazy, checked_sparse, read_arrays
from jlrp.data._dataset import ReadOptions
from jlrp.data._source import Source
from jlrp.data._stream import Block, Stream
from jlrp.data._text import chunks

_COMPLAINTS = ValueError, TypeError, IndexError, OverflowError, scipy.io.matlab.MatReadError


def read_matrix_market(source: Source, options: ReadOptions) -> Stream:
    # SciPy's reader wants plain bytes, and aborts if a stream fails or closes under its threads.
    content = io.BytesIO()
    for chunk in chunks(source, options.encoding):
        content.write(chunk.text.lstrip().encode() if chunk.line == 1 else chunk.text.encode())
        hardware.require_memory(4 * content.tell(), f"reading {source.name}")
    content.write(b"\n")
    with source.reading(*_COMPLAINTS):
        content.seek(0)
        n, _, entries, *_ = scipy.io.mminfo(content)
        if entries > content.getbuffer().nbytes:
            raise EOFError(f"its header claims {entries:,} entries")
        content.seek(0)
        X = scipy.io.mmread(content, spmatrix=False)
    if is_sparse(X):
        source.check_expansion(n, MOST_RATIO)
    X = checked_sparse(source.name, lambda: X) if is_sparse(X) else X
    return Stream.of(source.name, Block(X))


@contextlib.contextmanager
def matlab_arrays(source: Source) -> Iterator[dict[str, Lazy]]:
    source.require_plain("a MATLAB file")

    @functools.cache
    def load(key: str) -> Any:
        with source.reading(*_COMPLAINTS):
            X = scipy.io.loadmat(
                source.path, appendmat=False, variable_names=[key], spmatrix=False
            )[key]
        if X.dtype == object:  # a cell array, such as one of labels
            return np.array([str(np.ravel(cell)[0]) if np.size(cell) else "" for cell in X.flat])
        return checked_sparse(source.name, lambda: X) if is_sparse(X) else X

    def lazy(key: str, shape: tuple[int, ...], kind: str) -> Lazy:
        shape = (math.prod(shape),) if kind == "cell" else shape

        def rows(part: slice) -> Any:
            hardware.require_memory(
                16 * (0 if kind == "sparse" else math.prod(shape)), f"reading {key!r}"
            )
            return np.char.rstrip(load(key)) if kind == "char" else load(key)[part]

        return Lazy(shape, rows, source.size if kind == "sparse" else None)

    with source.reading(*_COMPLAINTS):
        held = scipy.io.whosmat(source.path, appendmat=False)
    yield {
        key: lazy(key, tuple(map(int, shape)), kind)
        for key, shape, kind in held
        if kind not in ("struct", "object", "function", "opaque")
    }


def read_matlab(source: Source, options: ReadOptions) -> Stream:
    return read_arrays(source, lambda: matlab_arrays(source), options)
