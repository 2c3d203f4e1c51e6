"""`jlrp project`."""

import csv
import dataclasses
import io
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Annotated

import jax
import numpy as np
import scipy.sparse
import tyro

import jlrp
from jlrp import hardware
from jlrp.base import cells, checks, files
from jlrp.base.terminal import progress, say
from jlrp.bounds import choose, dense_family, success
from jlrp.cli import _process
from jlrp.cli._options import FAMILY_NAMES, Flag, MapOptions, check_outputs, key_of
from jlrp.data import Dataset, ReadOptions
from jlrp.projections import realise, specify

_BLOCK_BYTES = 2**25
_FAMILY_HELP = (
    f"One of {FAMILY_NAMES}. With --eps, auto takes a fast one that is proved. The default is "
    "gaussian, or with --eps orthogonal if that needs clearly less."
)


def _dtype(dataset: Dataset) -> np.dtype:
    """An accelerator works in float32, unless JAX_ENABLE_X64 asks for more."""
    return dataset.dtype if hardware.keeps_float64() else min(dataset.dtype, np.dtype("f4"))


def _as_text(value: object) -> str:
    """A cell that no spreadsheet will run as a formula."""
    text = np.format_float_positional(value, trim="-") if isinstance(value, float) else str(value)
    return cells.escaped(text)


def _write_npy(file: IO[bytes], blocks: Iterator[np.ndarray], dataset: Dataset, k: int) -> None:
    header = {"descr": _dtype(dataset).str, "fortran_order": False, "shape": (dataset.n, k)}
    np.lib.format.write_array_header_1_0(file, header)
    for block in blocks:
        file.write(block.tobytes())


def _write_csv(
    file: IO[bytes], blocks: Iterator[np.ndarray], dataset: Dataset, k: int, delimiter: str
) -> None:
    """A header, then each row's name if it had one, its k numbers, and its label if it had one."""
    names, labels = ([] if c is None else [c] for c in (dataset.row_names, dataset.labels))
    text = io.TextIOWrapper(file, "utf-8", newline="")  # type: ignore[type-var]
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    label = [_as_text(dataset.label_name)] * len(labels)
    writer.writerow([""] * len(names) + [f"z{j}" for j in range(k)] + label)
    for at, row in enumerate(row for block in blocks for row in block):
        before, after = ([_as_text(column[at]) for column in side] for side in (names, labels))
        writer.writerow([*before, *row.astype(str), *after])
    text.detach()


@dataclasses.dataclass(frozen=True)
class Project:
    """Project the rows of a file, block by block. Give one of --k, --eps and --load."""

    input: Annotated[tyro.conf.Positional[str], tyro.conf.arg(metavar="IN")]
    """A .npy, .npz, CSV, TSV, svmlight or IDX file."""
    output: Annotated[tyro.conf.Positional[Path], tyro.conf.arg(metavar="OUT")]
    """A .npy, .csv or .tsv file."""
    k: int | None = None
    """The target dimension."""
    eps: float | None = None
    """Choose the least k that is proved to keep all squared distances within 1 ± eps."""
    delta: float = 0.05
    """The probability of failure allowed with --eps."""
    family: Annotated[str | None, tyro.conf.arg(metavar="NAME", help=_FAMILY_HELP)] = None
    seed: int | None = None
    """The map is drawn from jax.random.key(seed); 0 by default."""
    save: Path | None = None
    """Save the projection here, to apply it to new data later."""
    load: Path | None = None
    """Apply this saved projection."""
    overwrite: Flag = False
    """Replace OUT and the --save file if they exist."""
    options: tyro.conf.OmitArgPrefixes[MapOptions] = MapOptions()
    reading: tyro.conf.OmitArgPrefixes[ReadOptions] = ReadOptions()

    def _check(self) -> None:
        if [self.k, self.eps, self.load].count(None) != 2:
            raise ValueError("give exactly one of --k, --eps and --load")
        if self.load and (self.family or self.seed is not None or self.options.given):
            raise ValueError("a saved projection has its own family and seed; drop those options")
        checks.choice("output type", self.output.suffix.lower(), (".npy", ".csv", ".tsv"))
        if self.family == "auto" and self.eps is None:
            raise ValueError("--family auto chooses k too; give --eps")
        inputs = self.input, self.load, self.reading.label_file
        check_outputs((self.output, self.save), inputs, self.overwrite)

    def _draw(self, dataset: Dataset) -> jlrp.Projection:
        n, d, options = dataset.n, dataset.d, self.options.given
        if self.eps is None:
            spec = specify(self.family or "gaussian", d, checks.size("k", self.k), options)
        else:
            family = self.family or dense_family(n, self.eps, self.delta, d)
            spec = choose(n, d, self.eps, self.delta, family, dataset.is_sparse, options)
            say(f"{spec} keeps eps = {self.eps} with probability {success(self.delta)}")
        return realise(key_of(self.seed or 0), spec)

    def _blocks(self, S: jlrp.Projection, dataset: Dataset) -> Iterator[np.ndarray]:
        sparse = scipy.sparse.issparse(dataset.samples)
        width = S.k + (dataset.samples.nnz // dataset.n if sparse else S.d)
        rows, done = max(1, _BLOCK_BYTES // (dataset.dtype.itemsize * width)), 0
        with progress("rows") as advance, jax.enable_x64(_dtype(dataset) == np.float64):
            for block in dataset.blocks(rows):
                projected = np.asarray(jlrp.project(S, block))
                checks.finite(f"the result, which overflows {_dtype(dataset)},", projected, done)
                yield projected
                advance(done := done + len(projected), dataset.n)

    def run(self) -> None:
        self._check()
        _process.cache_compilations()
        _process.stop_cleanly()
        S, reading = jlrp.load(self.load) if self.load else None, self.reading
        if self.load and not isinstance(S, jlrp.Projection):
            raise ValueError(f"{self.load} holds a network, not a projection")
        if S and reading.features is None:
            reading = dataclasses.replace(reading, features=S.d)
        dataset = _process.read(self.input, reading)
        S = S or self._draw(dataset)
        if S.d != dataset.d:
            raise ValueError(f"{self.load} takes d = {S.d}, but {dataset.name} has d = {dataset.d}")
        if S.k >= S.d:
            say(f"k = {S.k:,} is no reduction from d = {S.d:,}")
        needed = dataset.n * S.k * dataset.dtype.itemsize
        if needed > (free := shutil.disk_usage(self.output.parent).free):
            sizes = hardware.format_bytes(needed), hardware.format_bytes(free)
            raise OSError("{} would need {} of disk, and {} is free".format(self.output, *sizes))
        with files.atomic(self.output) as file:
            blocks, kind = self._blocks(S, dataset), self.output.suffix.lower()
            if kind == ".npy":
                _write_npy(file, blocks, dataset, S.k)
            else:
                _write_csv(file, blocks, dataset, S.k, "\t" if kind == ".tsv" else ",")
            if self.save:
                jlrp.save(self.save, S)
        say(f"wrote {self.output}: {dataset.n:,} rows of {S.k:,} numbers, by a {S.family} map")
