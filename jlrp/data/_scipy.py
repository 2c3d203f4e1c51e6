"""MatrixMarket and MATLAB files, through SciPy."""

import contextlib
import functools
import io
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io

from jlrp._backend.memory import require_memory
from jlrp._core.checks import is_sparse
from jlrp.data._arrays import MOST_RATIO, Lazy, checked_sparse, read_arrays
from jlrp.data._dataset import ReadOptions
from jlrp.data._source import Source
from jlrp.data._stream import Block, Stream
from jlrp.data._text import chunks

_COMPLAINTS = (
    ValueError,
    TypeError,
    KeyError,
    IndexError,
    OverflowError,
    scipy.io.matlab.MatReadError,
)


def read_matrix_market(source: Source, options: ReadOptions) -> Stream:
    # SciPy's reader wants plain bytes, and aborts if a stream fails or closes under its threads.
    content = io.BytesIO()
    for chunk in chunks(source, options.encoding):
        content.write(chunk.text.lstrip().encode() if chunk.line == 1 else chunk.text.encode())
        require_memory(4 * content.tell(), f"reading {source.name}")
    content.write(b"\n")
    preamble = re.match(rb"(%.*\n|\s*\n)*.*\n", content.getvalue())
    if preamble and options.skip_rows > preamble[0].count(b"\n"):
        raise ValueError(f"{source.name} is MatrixMarket, so --skip-rows cannot skip its entries")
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


def _matlab_value(name: str, X: Any) -> Any:
    """A variable as an array: text as one word for each row, and a cell array as its contents."""
    if is_sparse(X):
        return checked_sparse(name, lambda: X)
    if X.dtype == object:
        return np.array([np.ravel(cell)[0] if np.size(cell) else "" for cell in X.flat])
    return np.char.rstrip(X) if X.dtype.kind == "U" else X


def _field(name: str, path: str, value: Any) -> Lazy:
    try:
        X = _matlab_value(name, value)
    except _COMPLAINTS as error:
        return Lazy.unreadable(f"{path!r} in {name} is not an array of numbers or text: {error}")
    return Lazy(X.shape, X.__getitem__, X.nnz if is_sparse(X) else None)


def _fields(name: str, path: str, struct: np.ndarray) -> Iterator[tuple[str, Lazy]]:
    """The arrays inside a single struct or object, named as they are in a file of MATLAB 7.3."""
    for field in (struct.dtype.names or ()) if struct.size == 1 else ():
        value = struct[field].item()
        if getattr(value, "dtype", np.dtype(float)).names:
            yield from _fields(name, f"{path}/{field}", value)
        elif hasattr(value, "dtype"):
            yield f"{path}/{field}", _field(name, f"{path}/{field}", value)


@contextlib.contextmanager
def matlab_arrays(source: Source) -> Iterator[dict[str, Lazy]]:
    source.require_plain("a MATLAB file")

    @functools.cache
    def load(key: str) -> Any:
        with source.reading(*_COMPLAINTS):
            variables = scipy.io.loadmat(
                source.path, appendmat=False, variable_names=[key], spmatrix=False
            )
            return variables[key]

    def lazy(key: str, shape: tuple[int, ...], kind: str) -> Lazy:
        shape = (math.prod(shape),) if kind == "cell" else shape
        value = functools.cache(lambda: _matlab_value(source.name, load(key)))

        def rows(part: slice) -> Any:
            if kind != "sparse":
                require_memory(16 * math.prod(shape), f"reading {key!r}")
            return value() if kind == "char" else value()[part]

        return Lazy(shape, rows, source.size if kind == "sparse" else None)

    with source.reading(*_COMPLAINTS):
        held = scipy.io.whosmat(source.path, appendmat=False)
    arrays: dict[str, Lazy] = {}
    for key, shape, kind in held:
        if kind in ("struct", "object") and math.prod(shape) == 1:
            arrays.update(_fields(source.name, key, load(key)))
        elif kind not in ("struct", "object", "function", "opaque"):
            arrays[key] = lazy(key, tuple(map(int, shape)), kind)
    advice = "save its numbers as a matrix of their own"
    yield arrays or {
        key: Lazy.unreadable(f"{key!r} in {source.name} is a MATLAB {kind} array; {advice}")
        for key, _, kind in held
    }


def read_matlab(source: Source, options: ReadOptions) -> Stream:
    return read_arrays(source, lambda: matlab_arrays(source), options)
