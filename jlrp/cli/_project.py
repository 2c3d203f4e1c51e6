"""`jlrp project`."""

import dataclasses
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import jax
import numpy as np
import scipy.sparse
import tyro

import jlrp
from jlrp import storage
from jlrp._backend.devices import keeps_float64
from jlrp._backend.memory import format_bytes
from jlrp._core import checks, files
from jlrp._core.checks import is_sparse
from jlrp._core.flags import Flag
from jlrp._core.terminal import progress, say
from jlrp._core.types import HostMatrix
from jlrp.bounds._choice import choose, dense_family
from jlrp.bounds._numerics import success
from jlrp.cli import _process
from jlrp.cli._options import FAMILY_NAMES, MapOptions, check_outputs, key_of
from jlrp.cli._outputs import WRITERS
from jlrp.data._dataset import ReadOptions
from jlrp.data._load import stream
from jlrp.data._stream import Block, Stream
from jlrp.projections._families import draw_from_spec, specify

_BLOCK_BYTES = 2**25
_FAMILY_HELP = (
    f"One of {FAMILY_NAMES}. With --eps, auto takes a fast one that is proved. The default is "
    "gaussian, or with --eps orthogonal if that needs clearly less."
)


@dataclasses.dataclass(frozen=True)
class Project:
    """Project the rows of a file, block by block. Give one of --k, --eps and --load."""

    input: Annotated[tyro.conf.Positional[str], tyro.conf.arg(metavar="IN")]
    """A data file, or a folder of shards."""
    output: Annotated[tyro.conf.Positional[Path], tyro.conf.arg(metavar="OUT")]
    """A .npy, .csv, .tsv or .parquet file."""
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
    """Apply this saved projection. If it came from a table, columns are matched by name."""
    overwrite: Flag = False
    """Replace OUT and the --save file if they exist."""
    map: tyro.conf.OmitArgPrefixes[MapOptions] = MapOptions()
    reading: tyro.conf.OmitArgPrefixes[ReadOptions] = ReadOptions()

    def _check(self) -> None:
        if [self.k, self.eps, self.load].count(None) != 2:
            raise ValueError("give exactly one of --k, --eps and --load")
        if self.load and (self.family or self.seed is not None or self.map.given):
            raise ValueError("a saved projection has its own family and seed; drop those options")
        checks.choice("output type", self.output.suffix.lower(), WRITERS)
        if self.family == "auto" and self.eps is None:
            raise ValueError("--family auto chooses k too; give --eps")
        inputs = self.input, self.load, self.reading.label_file
        check_outputs((self.output, self.save), inputs, self.overwrite)

    def _draw(self, rows: Stream) -> jlrp.Projection:
        options = self.map.given
        if self.eps is None:
            spec = specify(self.family or "gaussian", rows.d, checks.size("k", self.k), options)
        else:
            n = rows.count()
            sparse = is_sparse(rows.first.samples)
            family = self.family or dense_family(n, self.eps, self.delta, rows.d)
            spec = choose(n, rows.d, self.eps, self.delta, family, sparse, options)
            say(f"{spec} keeps eps = {self.eps} with probability {success(self.delta)}")
        return draw_from_spec(key_of(self.seed or 0), spec)

    def _check_room(self, needed: int) -> None:
        if needed > (free := shutil.disk_usage(self.output.parent).free):
            raise OSError(
                f"{self.output} would need {format_bytes(needed)} of disk, "
                f"and {format_bytes(free)} is free"
            )

    def run(self) -> None:
        self._check()
        _process.cache_compilations()
        _process.stop_cleanly()
        S = jlrp.load(self.load) if self.load else None
        reading = self.reading
        if self.load and not isinstance(S, jlrp.Projection):
            kinds = {jlrp.codes.Codes: "codes", jlrp.neighbors.Index: "an index"}
            held = kinds.get(type(S), "a network")
            raise ValueError(f"{self.load} holds {held}, not a projection")
        if S and reading.features is None and not reading.transpose:
            reading = dataclasses.replace(reading, features=S.d)
        rows = stream(self.input, reading)
        _process.describe(rows.name, rows.n, rows.d, rows.notes)
        S = S or self._draw(rows)
        if S.d != rows.d:
            raise ValueError(f"{self.load} takes d = {S.d}, but {rows.name} has d = {rows.d}")
        if self.load:
            rows = _in_saved_order(rows, self.load)
        if S.k >= S.d:
            say(f"k = {S.k:,} is no reduction from d = {S.d:,}")
        self._check_room((rows.n or 0) * S.k * rows.dtype.itemsize)
        counts: list[int] = []
        with files.atomic(self.output) as file:
            WRITERS[self.output.suffix.lower()](file, _sketches(S, rows, counts), rows.label_name)
            if self.save:
                with files.atomic(self.save) as saved:
                    storage.write(saved, S, rows.columns)
        say(f"wrote {self.output}: {sum(counts):,} rows of {S.k:,} numbers, family {S.family}")


def _in_saved_order(rows: Stream, path: Path) -> Stream:
    """The rows, with their columns in the order of the table that the map was saved from."""
    wanted = storage.saved_columns(path)
    if wanted is None or wanted == rows.columns:
        return rows
    if rows.columns is None:
        say(f"{rows.name} does not name its columns, so they are taken in the order of {path}'s")
        return dataclasses.replace(rows, columns=wanted)
    places = {name: at for at, name in enumerate(rows.columns)}
    if lacking := [name for name in wanted if name not in places]:
        raise ValueError(
            f"{path} was saved from a table with the column {lacking[0]!r}, which {rows.name} "
            "lacks; give its columns the same names"
        )
    if len(set(wanted)) < len(wanted):
        raise ValueError(
            f"{path} was saved from a table whose names repeat, so {rows.name} must have its "
            "columns in the very same order"
        )
    say(f"the columns of {rows.name} are matched to those of {path} by name")
    order = [places[name] for name in wanted]

    def read() -> Iterator[Block]:
        return (block._replace(samples=block.samples[:, order]) for block in rows.read())

    return dataclasses.replace(rows, read=read, columns=wanted, whole=None)


def _sketch(S: jlrp.Projection, X: HostMatrix) -> np.ndarray:
    """Blocks of text differ in length, so they are padded to share a few compilations."""
    n = X.shape[0]
    padding = -n % (1 << max(n.bit_length() - 3, 0))
    if is_sparse(X):
        X = scipy.sparse.vstack([X, scipy.sparse.csr_array((padding, S.d), dtype=X.dtype)], "csr")
    elif padding:
        X = np.pad(X, ((0, padding), (0, 0)))
    # An accelerator works in float32, unless JAX_ENABLE_X64 asks for more.
    with jax.enable_x64(X.dtype == np.float64 and keeps_float64()):
        return np.asarray(jlrp.project(S, X))[:n]


def _sketches(S: jlrp.Projection, rows: Stream, counts: list[int]) -> Iterator[Block]:
    size = max(1, _BLOCK_BYTES // (8 * S.k))
    done = 0
    with progress("rows") as advance:
        for whole in rows.blocks():
            for block in (
                whole.part(slice(first, first + size)) for first in range(0, whole.n, size)
            ):
                Y = _sketch(S, block.samples)
                checks.finite(f"the result, which overflows {Y.dtype},", Y, done)
                yield block._replace(samples=Y)
                counts.append(block.n)
                advance(done := done + block.n, rows.n or 0)
