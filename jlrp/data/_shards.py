"""A folder of shards as one data set."""

import dataclasses
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jlrp.data._dataset import keep_pages
from jlrp.data._stream import Block, Stream

_BESIDE = re.compile(
    r"[._].*|readme.*|licen[cs]e.*|.*\.(md|crc|yaml|yml|log)|(dataset_info|state|metadata)\.json",
    re.I,
)


def _natural(path: Path) -> list[tuple[int, str]]:
    parts = re.split(r"(\d+)", path.as_posix())
    return [(int(part), part) if at % 2 else (0, part) for at, part in enumerate(parts)]


def shard_paths(folder: Path, label_file: str | None) -> list[Path]:
    """In natural order, so that part-2 comes before part-10. Partitions such as year=2020 count."""
    matrix = next(folder.glob("*matrix.mtx*"), None)
    if matrix and any(folder.glob("*barcodes.tsv*")):
        raise ValueError(
            f"{folder.name} is a 10x Genomics folder, with genes in rows; give {matrix} --transpose"
        )
    labels = label_file and Path(label_file).resolve()
    shards = []
    for path in folder.iterdir():
        if path.name in (".zarray", ".zgroup", "zarr.json"):
            raise ValueError(
                f"{folder.name} is Zarr; read it with zarr, and save the array with numpy.save"
            )
        if _BESIDE.fullmatch(path.name) or path.resolve() == labels:
            continue
        if path.is_dir() and ("=" not in path.name or path.is_symlink()):
            raise ValueError(f"{folder} holds the folder {path.name!r}; give one folder of shards")
        shards += shard_paths(path, label_file) if path.is_dir() else [path]
    if not shards:
        raise ValueError(f"{folder} holds no data files")
    return sorted(shards, key=_natural)


class _Shape(NamedTuple):
    d: int
    labelled: bool
    dtype: np.dtype


def _shape(shard: Stream) -> _Shape:
    probe = dataclasses.replace(shard)  # whose first block is not kept
    return _Shape(probe.d, probe.first.labels is not None, probe.dtype)


def concatenated(name: str, shards: Sequence[Stream]) -> Stream:
    shapes = list(map(_shape, shards))
    named = next((shard for shard in shards if shard.columns), shards[0])
    d, labelled, _ = shapes[0]
    for shard, shape in zip(shards, shapes, strict=True):
        if shape.d != d:
            raise ValueError(
                f"{shard.name} has {shape.d} columns of data; {shards[0].name} has {d}"
            )
        if shape.labelled != labelled:
            raise ValueError(f"of {shards[0].name} and {shard.name}, only one has labels")
        if shard.columns not in (None, named.columns):
            raise ValueError(f"{shard.name} names its columns otherwise than {named.name}")
    dtype = np.result_type(*(shape.dtype for shape in shapes))

    def read() -> Iterator[Block]:
        for shard in shards:
            for block in shard.read():
                yield block._replace(samples=block.samples.astype(dtype).reshape((block.n, d)))
                shard.release()

    counts = [shard.n for shard in shards]
    n = None if None in counts else sum(filter(None, counts))
    return dataclasses.replace(
        shards[0],
        name=name,
        read=read,
        n=n,
        columns=named.columns,
        whole=None,
        release=keep_pages,
    )
