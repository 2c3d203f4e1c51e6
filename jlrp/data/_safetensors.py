"""safetensors files."""

import contextlib
import functools
import re
from collections.abc import Iterator

import numpy as np

from jlrp._core import extras
from jlrp.data._arrays import Lazy, read_arrays
from jlrp.data._dataset import ReadOptions
from jlrp.data._source import Source
from jlrp.data._stream import Stream


@contextlib.contextmanager
def safetensors_arrays(source: Source) -> Iterator[dict[str, Lazy]]:
    source.require_plain("a safetensors file")
    library = extras.require("safetensors", "formats", f"reading {source.name}")

    @contextlib.contextmanager
    def opened() -> Iterator:
        with (
            source.reading(library.SafetensorError, TypeError, AttributeError),
            library.safe_open(source.path, "np") as file,
        ):
            yield file

    def rows(key: str, part: slice) -> np.ndarray:
        with opened() as file:  # each time, so that the pages that were read are given back
            kind = file.get_slice(key).get_dtype()
            if re.match("F[468]", kind) and kind != "F64":
                raise ValueError(
                    f"{key!r} in {source.name} has the type {kind}, which NumPy lacks; "
                    "save it as float16 or float32"
                )
            return file.get_slice(key)[part]

    with opened() as file:
        shapes = {key: tuple(file.get_slice(key).get_shape()) for key in file.offset_keys()}
    yield {key: Lazy(shape, functools.partial(rows, key)) for key, shape in shapes.items()}


def read_safetensors(source: Source, options: ReadOptions) -> Stream:
    return read_arrays(source, lambda: safetensors_arrays(source), options)
