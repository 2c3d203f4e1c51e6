"""HDF5, and what is built on it: AnnData's .h5ad, 10x's matrices, Loom and MATLAB 7.3."""

import contextlib
import dataclasses
import functools
import re
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np
import scipy.sparse

from jlrp._core import extras
from jlrp.data._arrays import Lazy, as_labels, checked_sparse, read_arrays
from jlrp.data._dataset import ReadOptions
from jlrp.data._source import Source
from jlrp.data._stream import Stream

Node = Any  # an h5py Dataset or Group
_DEEPEST = 8
_COMPLAINTS = KeyError, TypeError, IndexError
_LOOM_ROWS = {"genes": r"matrix$|layers/|row_attrs/", "cells": r"col_attrs/"}
_ANNDATA_ROWS = {"cells": r"(raw[/.])?X$|(layers|obs[mp]?)/", "genes": r"(raw[/.])?var[mp]?/"}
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
        members = {}
        for key in group:
            link = group.get(key, getlink=True)
            node = group[key] if isinstance(link, self.h5py.HardLink) else None
            outside = any(getattr(node, way, None) for way in ("is_virtual", "external"))
            if node is None or outside:
                self.elsewhere.append(f"{group.name}/{key}".lstrip("/"))
            else:
                members[key] = node
        return members

    def whole(self, node: Node) -> np.ndarray:
        return self.dense(node).whole(self.source.name, self.source)

    def referred(self, node: Node, reference: Any) -> Node:
        """The array of this file that a reference stands for."""
        target = node.file[reference]
        if not isinstance(target, self.h5py.Dataset) or target.is_virtual or target.external:
            raise ValueError(f"{self.source.name}: {node.name} refers to no array of this file")
        return target

    def dense(self, node: Node) -> Lazy:
        if "MATLAB_class" in node.attrs:
            return self.matlab(node, _text(node.attrs["MATLAB_class"]))
        return Lazy(node.shape or (), lambda rows: node[rows] if node.shape else node[()])

    def matlab(self, node: Node, kind: str) -> Lazy:
        """MATLAB's axes are in the other order, its text is UTF-16, and its cells are links."""

        def words(rows: slice) -> np.ndarray:
            if "MATLAB_empty" in node.attrs:
                return np.array([""])
            lines = (row.astype("<u2").tobytes() for row in node[..., rows].T)
            return np.array([line.decode("utf-16-le", "replace").rstrip() for line in lines])

        def content(reference: Any) -> object:
            cell = self.referred(node, reference)
            if cell.dtype == object:
                raise ValueError(f"{self.source.name}: the cells of {node.name} hold cells")
            return np.ravel(self.whole(cell))[0]

        def cells(rows: slice) -> np.ndarray:
            return np.array([content(reference) for reference in node[()].T.flat[rows]])

        def refuse(rows: slice) -> NoReturn:
            raise ValueError(
                f"{self.source.name}: {node.name} is a MATLAB {kind}, which only MATLAB can read; "
                "save it as numbers, or with cellstr"
            )

        if "MATLAB_object_decode" in node.attrs:
            return Lazy((1,), refuse)
        if kind == "char":
            return Lazy(node.shape[-1:], words)
        if kind == "cell":
            return Lazy((node.size,), cells)
        return Lazy(node.shape[::-1], lambda rows: node[..., rows].T)

    def sparse(self, group: Node, parts: dict[str, Node]) -> Lazy:
        name = self.source.name
        attrs = group.attrs
        if "jc" in parts:
            shape = int(attrs["MATLAB_sparse"]), len(parts["jc"]) - 1
            parts = {"data": parts["data"], "indices": parts["ir"], "indptr": parts["jc"]}
        else:
            given = attrs.get("shape", attrs.get("h5sparse_shape"))
            given = self.whole(parts["shape"]) if "shape" in parts else given
            if np.shape(given) != (2,):
                raise ValueError(f"{name} does not give the shape of the sparse {group.name}")
            shape = int(given[0]), int(given[1])
        starts = functools.cache(lambda: self.whole(parts["indptr"]))

        def by_rows(rows: slice) -> scipy.sparse.csr_array:
            edges = starts()[rows.start : rows.stop + 1]
            span = slice(edges[0], edges[-1])
            arrays = parts["data"][span], parts["indices"][span], edges - edges[0]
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

    def refuse_gaps(self, path: str, gaps: np.ndarray) -> None:
        if gaps.any():
            raise ValueError(f"{self.source.name}: {path} has no value in row {gaps.argmax() + 1}")

    def categorical(self, path: str, codes: Lazy, categories: Callable[[], Lazy]) -> Lazy:
        """A column of AnnData's that holds the numbers of categories, and −1 for a gap."""

        def rows(part: slice) -> np.ndarray:
            numbers = codes.whole(self.source.name, self.source)
            self.refuse_gaps(path, numbers < 0)
            return as_labels(categories().whole(self.source.name, self.source))[numbers[part]]

        return Lazy(codes.shape, rows)

    def column(self, group: Node, parts: dict[str, Node]) -> Lazy:
        """A column of AnnData's that may have gaps: categories and codes, or values and a mask."""

        def categories() -> Lazy:
            return dict(self.arrays(group, 0))[f"{group.name}/categories".lstrip("/")]

        def rows(part: slice) -> np.ndarray:
            self.refuse_gaps(group.name, self.whole(parts["mask"]))
            return self.whole(parts["values"])[part]

        if "codes" in parts:
            return self.categorical(group.name, self.dense(parts["codes"]), categories)
        return Lazy(parts["values"].shape, rows)

    def dataset(self, path: str, node: Node) -> Iterator[tuple[str, Lazy]]:
        """Before AnnData 0.7 a table was an array of records. In 0.7, codes name categories."""
        reference = node.attrs.get("categories")
        if node.dtype.names and node.ndim == 1 and "MATLAB_class" not in node.attrs:
            for field in node.dtype.names:
                shape = *node.shape, *node.dtype[field].shape
                yield f"{path}/{field}", Lazy(shape, node.fields(field).__getitem__)
        elif isinstance(reference, self.h5py.Reference):
            categories = self.dense(self.referred(node, reference))
            yield path, self.categorical(path, self.dense(node), lambda: categories)
        else:
            yield path, self.dense(node)

    def matrix(self, path: str, group: Node, parts: dict[str, Node]) -> Iterator[tuple[str, Lazy]]:
        yield path, self.with_10x_names(self.sparse(group, parts), parts)

    def unless_flawed(
        self, path: str, ndim: int, arrays: Iterator[tuple[str, Lazy]]
    ) -> list[tuple[str, Lazy]]:
        try:
            with self.source.reading(*_COMPLAINTS):
                return list(arrays)
        except ValueError as error:
            return [(path, Lazy.unreadable(str(error), ndim))]

    def arrays(self, group: Node, depth: int) -> Iterator[tuple[str, Lazy]]:
        for key, node in self.children(group).items():
            path = f"{group.name}/{key}".lstrip("/")
            if isinstance(node, self.h5py.Dataset):
                yield from self.unless_flawed(path, 0, self.dataset(path, node))
            elif isinstance(node, self.h5py.Group) and not key.startswith(("#", "__categories")):
                parts = self.children(node)
                if any(needed <= parts.keys() for needed in _SPARSE):
                    yield from self.unless_flawed(path, 2, self.matrix(path, node, parts))
                elif any(needed <= parts.keys() for needed in _COLUMN):
                    yield path, self.column(node, parts)
                elif depth < _DEEPEST and hash(node) not in self.seen:  # groups can form cycles
                    self.seen.add(hash(node))
                    yield from self.arrays(node, depth + 1)

    def names(self, array: Lazy | None) -> Callable[[], np.ndarray] | None:
        if array is None:
            return None
        return lambda: (
            as_labels(array.whole(self.source.name, self.source)).astype(str).astype(object)
        )

    def with_10x_names(self, X: Lazy, parts: dict[str, Node]) -> Lazy:
        if "barcodes" not in parts:
            return X
        genes = (
            self.children(parts["features"]).get("id")
            if "features" in parts
            else parts.get("genes")
        )
        return X._replace(
            names=self.names(None if genes is None else self.dense(genes)),
            columns=self.names(self.dense(parts["barcodes"])),
            layout="10x Genomics' layout",
            rows_are="genes",
        )


def _with_subjects(arrays: dict[str, Lazy], paths: dict[str, str]) -> dict[str, Lazy]:
    return arrays | {
        key: array._replace(rows_are=subject)
        for subject, pattern in paths.items()
        for key, array in arrays.items()
        if re.match(pattern, key)
    }


def _with_loom_names(walk: _Walk, arrays: dict[str, Lazy]) -> dict[str, Lazy]:
    if not any(key.startswith("col_attrs/") for key in arrays):
        return arrays
    arrays = _with_subjects(arrays, _LOOM_ROWS)
    names = walk.names(arrays.get("row_attrs/Gene"))
    columns = walk.names(arrays.get("col_attrs/CellID"))
    return arrays | {
        key: array._replace(names=names, columns=columns, layout="the Loom layout")
        for key, array in arrays.items()
        if key.split("/")[0] in ("matrix", "layers")
    }


def _with_anndata_names(walk: _Walk, file: Node, arrays: dict[str, Lazy]) -> dict[str, Lazy]:
    """AnnData names its rows in obs, and its columns in var."""
    tables = walk.children(file)

    def index(table: str) -> Lazy | None:
        name = _text(tables[table].attrs.get("_index", "index")) if table in tables else ""
        return arrays.get(f"{table}/{name}")

    cells = index("obs")
    genes = index("var")
    if cells is None:
        return arrays
    named = dict(arrays)
    for key, array in arrays.items():
        part, _, column = key.partition("/")
        categories = arrays.get(f"uns/{column}_categories")  # where they were before 0.7
        if part == "obs" and categories and isinstance(tables["obs"], walk.h5py.Dataset):
            array = walk.categorical(
                key, array, functools.partial(arrays.__getitem__, f"uns/{column}_categories")
            )
        if part in ("X", "layers") and genes and array.shape[1:] == genes.shape:
            array = array._replace(columns=walk.names(genes))
        if part in ("X", "layers", "obs", "obsm", "raw") and array.shape[:1] == cells.shape:
            named[key] = array._replace(names=walk.names(cells))
    return _with_subjects(named, _ANNDATA_ROWS)


@contextlib.contextmanager
def hdf5_arrays(source: Source, *wanted: str | None) -> Iterator[dict[str, Lazy]]:
    source.require_plain("an HDF5 file")
    walk = _Walk(source, extras.require("h5py", "formats", f"reading {source.name}"))
    with source.reading(*_COMPLAINTS), walk.h5py.File(source.path, "r") as file:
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
        yield _with_loom_names(walk, _with_anndata_names(walk, file, arrays))


def read_hdf5(source: Source, options: ReadOptions) -> Stream:
    with hdf5_arrays(source, options.array, options.labels) as arrays:
        named = (
            key
            for key in ("X", "matrix")
            if key in arrays and (arrays[key].names or arrays[key].layout)
        )
        usual = next(named, None)
    return read_arrays(source, lambda: hdf5_arrays(source, options.array), options, usual)
