"""HDF5, and what is built on it: AnnData's .h5ad, 10x's matrices and MATLAB 7.3."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from jlrp.base import extras
from jlrp.data._arrays import Lazy, as_labels, checked_sparse, read_arrays
from jlrp.data._dataset import ReadOptions
from jlrp.data._source import Source
from jlrp.data._stream import Stream

Node = Any  # an h5py Dataset or Group
_DEEPEST = 8
_SPARSE = {"data", "indices", "indptr"}, {"data", "ir", "jc"}  # SciPy's names, and MATLAB's
_COLUMN = {"categories", "codes"}, {"values", "mask"}


def _text(value: object) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


@dataclasses.dataclass
class _Walk:
    source: Source
    h5py: Any
    elsewhere: list[str] = dataclasses.field(default_factory=list)  # what leads out of the file
    seen: set[int] = dataclasses.field(default_factory=set)

    def children(self, group: Node) -> dict[str, Node]:
        """Only what is in this file. A link is never followed, since it may lead to another."""
        found = {}
        for key in group:
            link = group.get(key, getlink=True)
            node = group[key] if isinstance(link, self.h5py.HardLink) else None
            outside = any(getattr(node, way, None) for way in ("is_virtual", "external"))
            if node is None or outside:
                self.elsewhere.append(f"{group.name}/{key}".lstrip("/"))
            else:
                found[key] = node
        return found

    def whole(self, node: Node) -> np.ndarray:
        return self.dense(node).whole(self.source.name, self.source)

    def dense(self, node: Node) -> Lazy:
        if "MATLAB_class" in node.attrs:  # its axes are in the other order
            return Lazy(node.shape[::-1], lambda rows: node[..., rows].T)
        return Lazy(node.shape or (), lambda rows: node[rows] if node.shape else node[()])

    def sparse(self, group: Node, parts: dict[str, Node]) -> Lazy:
        name, attrs = self.source.name, group.attrs
        if "jc" in parts:
            shape = int(attrs["MATLAB_sparse"]), len(parts["jc"]) - 1
            parts = {"data": parts["data"], "indices": parts["ir"], "indptr": parts["jc"]}
        else:
            given = attrs.get("shape", attrs.get("h5sparse_shape"))
            given = self.whole(parts["shape"]) if "shape" in parts else given
            shape = int(given[0]), int(given[1])
        starts = functools.cache(lambda: self.whole(parts["indptr"]))

        def by_rows(rows: slice) -> scipy.sparse.csr_array:
            own = starts()[rows.start : rows.stop + 1]
            arrays = *(parts[part][own[0] : own[-1]] for part in ("data", "indices")), own - own[0]
            return checked_sparse(
                name, lambda: scipy.sparse.csr_array(arrays, (rows.stop - rows.start, shape[1]))
            )

        @functools.cache
        def by_columns() -> scipy.sparse.csr_array:
            arrays = self.whole(parts["data"]), self.whole(parts["indices"]), starts()
            return checked_sparse(name, lambda: scipy.sparse.csc_array(arrays, shape))

        kind = _text(attrs.get("encoding-type", attrs.get("h5sparse_format", "")))
        stated = kind.startswith(("csr", "csc")) or "barcodes" in group or "MATLAB_sparse" in attrs
        if not stated and shape[0] == shape[1]:
            raise ValueError(
                f"{name} does not say whether {group.name} is stored by rows or by columns"
            )
        rowwise = kind.startswith("csr") if stated else len(parts["indptr"]) == shape[0] + 1
        return Lazy(
            shape, by_rows if rowwise else lambda rows: by_columns()[rows], len(parts["data"])
        )

    def column(self, group: Node, parts: dict[str, Node]) -> Lazy:
        """A column of AnnData's that may have gaps: categories and codes, or values and a mask."""

        def rows(part: slice) -> np.ndarray:
            values = self.whole(parts["codes" if "codes" in parts else "values"])
            gaps = np.flatnonzero(values < 0 if "codes" in parts else self.whole(parts["mask"]))
            if len(gaps):
                raise ValueError(
                    f"{self.source.name}: {group.name} has no value in row {gaps[0] + 1}"
                )
            if "codes" not in parts:
                return values[part]
            kinds = dict(self.arrays(group, 0))[f"{group.name}/categories".lstrip("/")]
            return as_labels(kinds.whole(self.source.name, self.source))[values][part]

        return Lazy(parts["codes" if "codes" in parts else "values"].shape, rows)

    def arrays(self, group: Node, depth: int) -> Iterator[tuple[str, Lazy]]:
        for key, node in self.children(group).items():
            path = f"{group.name}/{key}".lstrip("/")
            if isinstance(node, self.h5py.Dataset):
                yield path, self.dense(node)
            elif isinstance(node, self.h5py.Group) and not key.startswith("#"):
                parts = self.children(node)
                if any(own <= parts.keys() for own in _SPARSE):
                    yield path, self.sparse(node, parts)
                elif any(own <= parts.keys() for own in _COLUMN):
                    yield path, self.column(node, parts)
                elif depth < _DEEPEST and hash(node) not in self.seen:  # groups can form cycles
                    self.seen.add(hash(node))
                    yield from self.arrays(node, depth + 1)


def _with_cell_names(
    source: Source, walk: _Walk, file: Node, arrays: dict[str, Lazy]
) -> dict[str, Lazy]:
    """AnnData names its rows in obs."""
    obs = walk.children(file).get("obs")
    if obs is None or (index := arrays.get(f"obs/{_text(obs.attrs.get('_index'))}")) is None:
        return arrays

    def names() -> np.ndarray:
        return as_labels(index.whole(source.name, source)).astype(object)

    return arrays | {
        key: array._replace(names=names)
        for key, array in arrays.items()
        if key.split("/")[0] in ("X", "layers", "obsm", "raw") and array.shape[:1] == index.shape
    }


@contextlib.contextmanager
def hdf5_arrays(source: Source, *wanted: str | None) -> Iterator[dict[str, Lazy]]:
    source.require_plain("an HDF5 file")
    walk = _Walk(source, extras.require("h5py", "formats", f"reading {source.name}"))
    with source.reading(KeyError, TypeError, IndexError), walk.h5py.File(source.path, "r") as file:
        arrays = dict(walk.arrays(file, 0))
        for path in walk.elsewhere:
            asked = any(
                f"{key.lstrip('/')}/".startswith(f"{path}/") for key in filter(None, wanted)
            )
            if asked or not arrays or (path == "X" and not any(wanted)):
                raise ValueError(
                    f"{path!r} in {source.name} is a link, which may lead to another file and is "
                    "never followed; give the file and the array that it stands for"
                )
        yield _with_cell_names(source, walk, file, arrays)


def read_hdf5(source: Source, options: ReadOptions) -> Stream:
    with hdf5_arrays(source, options.array, options.labels) as arrays:
        if f"obs/{options.labels}" in arrays:
            options = dataclasses.replace(options, labels=f"obs/{options.labels}")
        annotated = "X" in arrays and arrays["X"].names is not None
    stream = read_arrays(
        source, lambda: hdf5_arrays(source, options.array), options, "X" if annotated else None
    )
    return dataclasses.replace(stream, label_name=stream.label_name.removeprefix("obs/"))
