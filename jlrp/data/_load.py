"""From a name to rows: a built-in set, a file or a folder, with its labels."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jlrp._core import files
from jlrp._core.checks import is_sparse
from jlrp.data._built_in import mnist, reviews, synthetic
from jlrp.data._dataset import Dataset, ReadOptions
from jlrp.data._formats import SVMLIGHT, TABLE, Format, format_of, head_text
from jlrp.data._label_table import read_label_table
from jlrp.data._labels import Labels, as_type, check_subjects, paired
from jlrp.data._shards import concatenated, shard_paths
from jlrp.data._source import Source
from jlrp.data._stream import Block, Stream
from jlrp.data._svmlight import read_svmlight
from jlrp.data._unsupported import unsupported_text

BUILT_IN = {"synthetic": synthetic, "mnist": mnist, "reviews": reviews}


# These mean the same for every format, so no reader has to know them.
_GENERAL = ("label_file", "label_type", "pair_by", "transpose", "features")
_OF_A_LABEL_FILE = ("encoding", "decimal")


def _check_options(name: str, kind: str, takes: tuple[str, ...], options: ReadOptions) -> None:
    """Refuse an option that would otherwise be ignored."""
    obeyed = (*takes, *_GENERAL, *(_OF_A_LABEL_FILE if options.label_file else ()))
    for field in dataclasses.fields(options):
        if field.name not in obeyed and getattr(options, field.name) != field.default:
            flag = "--" + field.name.replace("_", "-")
            advice = "; use --label-file" if field.name == "labels" else ""
            raise ValueError(f"{name} is {kind}, so {flag} does not apply{advice}")


def _watched(stream: Stream, sources: list[Source]) -> Stream:
    """The same rows, refused if a file has changed, so that two versions of it never mix."""

    def check() -> None:
        for source in sources:
            source.check_unchanged()

    def read() -> Iterator[Block]:
        check()
        for block in stream.read():
            yield block
            check()

    def whole() -> Block:
        block = stream.together()
        check()
        return block

    return dataclasses.replace(stream, read=read, whole=whole)


def _read(source: Source, kind: Format, options: ReadOptions) -> Stream:
    _check_options(source.name, kind.name, kind.takes, options)
    foreign = unsupported_text(source, head_text(source, options)) if kind is TABLE else None
    try:
        stream = kind.read(source, options)
        if foreign:
            stream.count()
    except ValueError as error:
        raise foreign or error from None
    packing = [f"packed by {source.packing}"] if source.packing else []
    stream = dataclasses.replace(stream, notes=(*packing, kind.name, *stream.notes))
    return _watched(stream, [source])


def _opened(path: Path, options: ReadOptions) -> Stream:
    paths = shard_paths(path, options.label_file) if path.is_dir() else [path]
    sources = [Source.of(part) for part in paths]
    kinds = [format_of(source, options) for source in sources]
    if not path.is_dir():
        return _read(sources[0], kinds[0], options)
    for source, kind in zip(sources, kinds, strict=True):
        if kind is not kinds[0]:
            raise ValueError(
                f"{path} mixes formats: {sources[0].name} is {kinds[0].name}, and "
                f"{source.name} is {kind.name}"
            )
    name = path.resolve().name
    span = f"{len(paths)} shards, from {paths[0].name} to {paths[-1].name}"
    if kinds[0] is SVMLIGHT:
        _check_options(name, SVMLIGHT.name, SVMLIGHT.takes, options)
        return _watched(read_svmlight(name, sources, options), sources).noting("svmlight", span)
    return concatenated(name, [_read(source, kinds[0], options) for source in sources]).noting(span)


def _transposed(stream: Stream) -> Stream:
    X, _, row_names = stream.together()
    if X.ndim != 2:
        raise ValueError(f"--transpose needs a matrix, but {stream.name} has shape {X.shape}")
    names = None if stream.columns is None else np.array(stream.columns, object)
    block = Block(X.T.tocsr() if is_sparse(X) else X.T, None, names)
    return dataclasses.replace(
        Stream.of(stream.name, block, *stream.notes, "transposed"),
        columns=None if row_names is None else tuple(map(str, row_names)),
        release=stream.release,
        rows_are={"cells": "genes", "genes": "cells"}.get(stream.rows_are or ""),
    )


def _label_file(path: Path, n: int, names: np.ndarray | None, options: ReadOptions) -> Labels:
    source = Source.of(path)
    kind = format_of(source, options)
    if kind.labels:
        if options.label_type == "line":
            raise ValueError(f"{source.name} is {kind.name}, so --label-type line does not apply")
        return kind.labels(source, options)
    return read_label_table(source, n, names, options)


def _labelled(stream: Stream, path: Path, options: ReadOptions) -> Stream:
    n = stream.n
    names = None
    if n is None or stream.first.names is not None:
        sizes_and_names = [(block.n, block.names) for block in stream.read()]
        parts = [part_names for _, part_names in sizes_and_names if part_names is not None]
        n = sum(count for count, _ in sizes_and_names)
        names = np.concatenate(parts) if len(parts) == len(sizes_and_names) > 0 else None
    labels = _label_file(path, n, names, options)
    advice = "leave out --transpose" if options.transpose else "give --transpose"
    check_subjects(labels.file, labels.rows_are, stream.rows_are, advice)
    order, way = paired(labels, n, names, options.pair_by)
    ordered = labels.values[order]

    def read() -> Iterator[Block]:
        done = 0
        for block in stream.read():
            yield block._replace(labels=ordered[done : (done := done + block.n)])

    return dataclasses.replace(
        stream.noting(", ".join(filter(None, (f"labels from {path.name}", way, labels.note)))),
        read=read,
        n=n,
        label_name=labels.title,
        typed=lambda _: labels.typed(labels.values)[order],
        whole=lambda: stream.together()._replace(labels=ordered),
    )


def _built_in(name: str, options: ReadOptions) -> Stream:
    _check_options(name, "built in", (), options)
    dataset = BUILT_IN[name]()
    return Stream.of(dataset.name, Block(dataset.samples, dataset.labels), *dataset.notes)


def _with_label_type(rows: Stream, kind: str) -> Stream:
    if rows.first.labels is None:
        raise ValueError(
            f"{rows.name} has no labels for --label-type; give --labels or --label-file"
        )
    return dataclasses.replace(rows, typed=lambda labels: as_type(rows.typed(labels), kind))


def stream(source: files.PathLike, options: ReadOptions) -> Stream:
    """What `load` reads, a block at a time."""
    is_built_in = isinstance(source, str) and source in BUILT_IN
    for path in (None if is_built_in else source, options.label_file):
        if path is not None and not (Path(path).is_file() or Path(path).is_dir()):
            raise FileNotFoundError(
                f"there is no file {str(path)!r} (the built-in data are {', '.join(BUILT_IN)})"
            )
    if options.label_file is None:
        if options.transpose and options.labels:
            raise ValueError("with --transpose, the labels must come from --label-file")
        if options.pair_by or options.label_type == "line":
            flag = "--pair-by" if options.pair_by else "--label-type line"
            raise ValueError(f"{flag} is for the labels of a --label-file")
    reading = dataclasses.replace(options, labels=None) if options.label_file else options
    rows = _built_in(str(source), reading) if is_built_in else _opened(Path(source), reading)
    if options.transpose:
        rows = _transposed(rows)
    elif options.features is not None and options.features != rows.d:
        raise ValueError(f"{rows.name} has d = {rows.d}, but d = {options.features} is needed")
    if options.label_file is not None:
        rows = _labelled(rows, Path(options.label_file), options)
    return _with_label_type(rows, options.label_type) if options.label_type else rows


def load(source: files.PathLike, options: ReadOptions | None = None) -> Dataset:
    """Read "synthetic", "mnist" or "reviews", a data file, or a folder of shards.

    The result's `notes` say how the file was read. Nothing is ever unpickled.

    Args:
        source: One of those names, or a path.
        options: `ReadOptions`, for what cannot be detected.

    Returns:
        A `Dataset`.

    Raises:
        ValueError: If the file is damaged or ambiguous. The message names the option that settles
            it.
        FileNotFoundError: If there is no such file.

    Examples:
        >>> load("synthetic").d
        256
    """
    return stream(source, options or ReadOptions()).dataset()
