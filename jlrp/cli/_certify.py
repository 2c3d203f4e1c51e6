"""`jlrp certify`."""

import dataclasses
from pathlib import Path
from typing import Annotated, Literal

import tyro

import jlrp
from jlrp import storage
from jlrp._core import files
from jlrp._core.flags import Flag
from jlrp._core.terminal import progress, show
from jlrp.bounds._numerics import ROUNDING, round_up
from jlrp.cli import _process
from jlrp.cli._options import FAMILY_NAMES, MapOptions, check_outputs, key_of
from jlrp.data._dataset import ReadOptions


@dataclasses.dataclass(frozen=True)
class Certify:
    """Find a small map that keeps all squared distances among a file's rows within 1 ± eps."""

    input: Annotated[tyro.conf.Positional[str], tyro.conf.arg(metavar="IN")]
    """A data file, or synthetic, mnist or reviews."""
    eps: float
    """The relative error allowed in squared distances, in (0, 1)."""
    save: Path | None = None
    """Save the map here, for jlrp project --load."""
    method: Literal["random", "principal", "descent"] = "random"
    """With random, it keeps the best of some random maps.
    With principal, the map keeps the leading principal directions.
    With descent, every entry of the map is optimised.
    Each gives a smaller k than the last, and does worse on other points."""
    family: Annotated[
        str, tyro.conf.arg(metavar="NAME", help=f"For the random method: one of {FAMILY_NAMES}.")
    ] = "orthogonal"
    draws: int = 24
    """Random maps to try at each k."""
    points: int | None = None
    """Use only this many leading rows."""
    seed: int = 0
    """The search starts from jax.random.key(seed)."""
    overwrite: Flag = False
    """Replace the --save file if it exists."""
    map: tyro.conf.OmitArgPrefixes[MapOptions] = MapOptions()
    reading: tyro.conf.OmitArgPrefixes[ReadOptions] = ReadOptions()

    def run(self) -> None:
        check_outputs([self.save], (self.input, self.reading.label_file), self.overwrite)
        _process.cache_compilations()
        _process.stop_cleanly()
        dataset = _process.read(self.input, self.reading)
        X = dataset.rows(self.points)
        with progress("steps of the search") as advance:
            S, distortion = jlrp.certify(
                key_of(self.seed),
                X,
                self.eps,
                family=self.family,
                draws=self.draws,
                method=self.method,
                progress=advance,
                **self.map.given,
            )
        if self.save:
            with files.atomic(self.save) as file:
                storage.write(file, S, dataset.column_names)
        worst = min(round_up(float(distortion.worst) + ROUNDING, 4), self.eps)
        show(f"{S} keeps every pair of these {X.shape[0]:,} rows within eps = {worst}.")
        show("That was measured in float64. It promises nothing for other points.")
