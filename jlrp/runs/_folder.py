"""A run's folder: its settings, its lock and its finished blocks. See docs/formats.md."""

import contextlib
import hashlib
import importlib.metadata
import json
import platform
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import jax
import pandas as pd

from jlrp import __version__
from jlrp._core import files
from jlrp._core.terminal import say
from jlrp.runs._config import VERSION, Config, differences
from jlrp.runs._results import (
    Results,
    as_csv,
    beyond,
    csv_parts,
    from_block,
    merge,
    read_csv,
    to_block,
)
from jlrp.runs._study import CURVE_COLUMNS, Run, Study

CONFIG = "config.json"
RESULTS = "results.csv"
SUMMARY = "summary.csv"
CURVES = "curves.csv"
NETWORK = "network.jlrp"
BLOCKS = "blocks"


def _environment() -> dict[str, Any]:
    packages = ("jax", "jaxlib", "flax", "optax", "numpy", "scipy")
    versions = {name: importlib.metadata.version(name) for name in packages}
    return {
        "versions": {"jlrp": __version__, **versions, "python": platform.python_version()},
        "devices": [
            f"{device.device_kind}, host {device.process_index}" for device in jax.devices()
        ],
    }


def _read_config(folder: Path) -> tuple[Config, dict[str, Any]]:
    path = folder / CONFIG
    if not path.is_file():
        raise FileNotFoundError(f"{folder} is not a run: it has no {CONFIG}")
    try:
        stored = json.loads(path.read_bytes())
        if not isinstance(stored, dict) or "format_version" not in stored:
            raise ValueError("it has no format_version")
        version = stored["format_version"]
        if version in range(1, VERSION + 1):
            return Config.from_json(stored), stored
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged, or is not jlrp's: {error}") from None
    raise ValueError(f"{path} has format version {version!r}, not 1 to {VERSION}; upgrade jlrp")


def _has_blocks(folder: Path) -> bool:
    return any((folder / BLOCKS).glob("*.npz"))


def _is_started(folder: Path) -> bool:
    return (folder / RESULTS).exists() or _has_blocks(folder)


def holds_dense_data(folder: Path) -> bool:
    if not (folder / CONFIG).exists() or not _is_started(folder):
        return False
    data = _read_config(folder)[0].data
    return data is not None and not data.sparse


def _blocks(folder: Path) -> Iterator[Results]:
    for path in sorted((folder / BLOCKS).glob("*.npz")):
        try:
            yield from_block(path.read_bytes(), path.name)
        except ValueError as error:
            say(f"ignoring a block that cannot be read: {error}")


def read_curves(folder: Path) -> pd.DataFrame:
    try:
        return pd.read_csv(
            folder / CURVES, usecols=CURVE_COLUMNS, dtype={"k": float, "value": float}
        )
    except FileNotFoundError:
        return pd.DataFrame(columns=CURVE_COLUMNS)
    except ValueError as error:
        raise ValueError(f"{folder / CURVES} is damaged ({error}); delete it and resume") from None


class _Stored(NamedTuple):
    in_blocks: Results
    only_in_table: Results  # as when a block is lost
    is_table_damaged: bool = False


def _stored(folder: Path, study: Study) -> _Stored:
    in_blocks = merge(_blocks(folder))
    path = folder / RESULTS
    if not path.is_file() or _is_table_of(path, in_blocks):
        return _Stored(in_blocks, {})
    try:
        return _Stored(in_blocks, beyond(in_blocks, read_csv(path, study.dtype, study.parameters)))
    except ValueError as error:
        if not _has_blocks(folder):
            raise
        say(f"ignoring {RESULTS}: {error}")
        return _Stored(in_blocks, {}, is_table_damaged=True)


def _is_table_of(path: Path, results: Results) -> bool:
    """Writing a table is quicker than reading one, and takes less memory."""
    with open(path, "rb") as file:
        is_same = all(file.read(len(part)) == part for part in csv_parts(results))
        return is_same and not file.read(1)


def _as_run(folder: Path, config: Config, stored: _Stored) -> Run:
    results = merge(stored[:2]) if stored.only_in_table else stored.in_blocks
    if strange := {series.family for series in results} - set(config.study.families):
        raise ValueError(f"{folder} has results for {min(strange)!r}, which {CONFIG} does not list")
    return Run(*config, results, read_curves(folder))


def read_run(folder: Path) -> Run:
    """All that is finished. results.csv stands in for any blocks that are lost."""
    config = _read_config(folder)[0]
    return _as_run(folder, config, _stored(folder, config.study))


def _secured_run(folder: Path) -> Run:
    """The same, once nothing is left that writing results.csv again could lose."""
    config = _read_config(folder)[0]
    stored = _stored(folder, config.study)
    run = _as_run(folder, config, stored)
    if stored.only_in_table:
        (folder / BLOCKS).mkdir(exist_ok=True)
        write_block(folder, stored.only_in_table)
    if stored.is_table_damaged:
        digest = hashlib.sha256((folder / RESULTS).read_bytes()).hexdigest()[:8]
        say(f"it is kept as {(folder / RESULTS).replace(folder / f'results-{digest}.csv')}")
    return run


def write_block(folder: Path, block: Results) -> None:
    """Its name has the family, if that is safe in any file system, and a digest of its cells."""
    first = next(iter(block))
    family = first.family if re.fullmatch(r"[a-z0-9_]{1,40}", first.family) else "family"
    trials = max((column.trials for column in block.values()), key=len)
    cells = [(series, column.trials.tolist()) for series, column in block.items()]
    digest = hashlib.sha256(repr(cells).encode()).hexdigest()[:12]
    with files.atomic(
        folder / BLOCKS / f"{family}-{trials[0]:07d}-{trials[-1]:07d}-{digest}.npz"
    ) as file:
        file.write(to_block(block))


def write_table(path: Path, table: pd.DataFrame) -> None:
    files.write_text(path, as_csv(table, "%.9g"))


def add_curves(folder: Path, curves: pd.DataFrame | None) -> None:
    """Those that are already there stay as they are."""
    if curves is None:
        return
    if (folder / CURVES).exists():
        curves = pd.concat([read_curves(folder).fillna({"family": ""}), curves])
        curves = curves.drop_duplicates(CURVE_COLUMNS[:3]).sort_values("k", kind="stable")
    write_table(folder / CURVES, curves.assign(k=[int(k) for k in curves["k"]]))


def write_results(folder: Path, run: Run) -> None:
    with files.atomic(folder / RESULTS) as file:
        file.writelines(csv_parts(run.results))
    write_table(folder / SUMMARY, run.study.summarise(run))


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / ".lock")  # the system releases it if we are killed
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise ValueError(f"another run is writing to {folder}; wait, or write elsewhere") from None
    try:
        yield
    finally:
        lock.release()


def earlier_run(folder: Path, config: Config) -> Run | None:
    """The run that this one continues, if there is one. A folder with any other run is refused."""
    advice = "another " + ("--out" if config.data else "folder")
    if not (folder / CONFIG).exists():
        if _is_started(folder) or any(
            (folder / name).exists() for name in (SUMMARY, CURVES, NETWORK)
        ):
            raise ValueError(f"{folder} holds results but no {CONFIG}; choose {advice}")
        return None
    changed = differences(_read_config(folder)[0].identity(), config.identity())
    if changed and _is_started(folder):
        raise ValueError(f"{folder} holds another run: {changed}. Choose {advice}")
    return None if changed else _secured_run(folder)


def begin(folder: Path, config: Config, earlier: Run | None) -> Run:
    """Make the folder ready for blocks, and give what it then holds."""
    now = _environment()
    if earlier is None:
        for name in (SUMMARY, CURVES, NETWORK):  # of a run that measured nothing, as after a typo
            (folder / name).unlink(missing_ok=True)
        text = config.to_json() | now
    else:
        config = Config(earlier.study.joined(config.study).checked(), earlier.data)
        text = _read_config(folder)[1] | config.to_json()
        later = text["resumed_on"] if isinstance(text.get("resumed_on"), list) else []
        if now not in [{key: text.get(key) for key in now}, *later]:
            text["resumed_on"] = [*later, now]
    files.write_text(folder / CONFIG, json.dumps(text, indent=2) + "\n")
    for place in (folder, folder / BLOCKS):
        place.mkdir(exist_ok=True)
        for stale in place.glob(f".*{files.PARTIAL}"):
            stale.unlink()
    return Run(*config, earlier.results if earlier else {}, read_curves(folder))
