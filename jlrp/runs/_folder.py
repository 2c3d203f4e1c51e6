"""A run's folder: its settings, its lock and its finished blocks. See docs/formats.md."""

import contextlib
import importlib.metadata
import json
import platform
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import jax
import pandas as pd

from jlrp import __version__
from jlrp.base import files
from jlrp.base.terminal import say
from jlrp.runs import _results as results
from jlrp.runs._config import VERSION, Config, differences
from jlrp.runs._results import Results

CONFIG, RESULTS, SUMMARY, CURVES = "config.json", "results.csv", "summary.csv", "curves.csv"
NETWORK, BLOCKS = "network.jlrp", "blocks"
CURVE_COLUMNS = ["family", "k", "curve", "value"]


def environment() -> dict[str, Any]:
    packages = ("jax", "jaxlib", "flax", "optax", "numpy", "scipy")
    versions = {name: importlib.metadata.version(name) for name in packages}
    return {
        "versions": {"jlrp": __version__, **versions, "python": platform.python_version()},
        "devices": [
            f"{device.device_kind}, host {device.process_index}" for device in jax.devices()
        ],
    }


def _read_json(folder: Path) -> tuple[Config, dict[str, Any]]:
    if not (path := folder / CONFIG).is_file():
        raise FileNotFoundError(f"{folder} is not a run: it has no {CONFIG}")
    try:
        found = json.loads(path.read_bytes())
        if not isinstance(found, dict) or "format_version" not in found:
            raise ValueError("it has no format_version")
        if (version := found["format_version"]) in range(1, VERSION + 1):
            return Config.from_json(found), found
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged, or is not jlrp's: {error}") from None
    raise ValueError(f"{path} has format version {version!r}, not 1 to {VERSION}; upgrade jlrp")


def read_config(folder: Path) -> Config:
    return _read_json(folder)[0]


def _is_started(folder: Path) -> bool:
    return (folder / RESULTS).exists() or _has_blocks(folder)


def _has_blocks(folder: Path) -> bool:
    return any((folder / BLOCKS).glob("*.npz"))


def made_dense(folder: Path) -> bool:
    """Whether a run here holds its data dense, as version 1 did even with a sparse file."""
    if not (folder / CONFIG).exists() or not _is_started(folder):
        return False
    return (data := read_config(folder).data) is not None and not data.sparse


def _blocks(folder: Path) -> Iterator[Results]:
    for path in sorted((folder / BLOCKS).glob("*.npz")):
        try:
            yield results.from_block(path.read_bytes(), path.name)
        except ValueError as error:
            say(f"ignoring a block, whose trials count as not done: {error}")


def read_results(folder: Path) -> Results:
    """All that is finished. results.csv stands in for the blocks if they were not kept."""
    config = read_config(folder)
    if _has_blocks(folder) or not (folder / RESULTS).is_file():
        found = results.merge(_blocks(folder))
    else:
        found = results.read_csv(folder / RESULTS, "f4" if config.data else "f8")
    if strange := {family for family, _ in found} - set(config.settings.families):
        raise ValueError(f"{folder} has results for {min(strange)!r}, which {CONFIG} does not list")
    return found


def read_curves(folder: Path) -> pd.DataFrame:
    try:
        return pd.read_csv(
            folder / CURVES, usecols=CURVE_COLUMNS, dtype={"k": float, "value": float}
        )
    except FileNotFoundError:
        return pd.DataFrame(columns=CURVE_COLUMNS)
    except ValueError as error:
        raise ValueError(f"{folder / CURVES} is damaged ({error}); delete it and resume") from None


def write_block(folder: Path, block: Results) -> None:
    family = next(iter(block))[0]
    trials = results.trials_of(block, family)
    name = f"{results.file_name(family)}-{trials[0]:07d}-{trials[-1]:07d}.npz"
    with files.atomic(folder / BLOCKS / name) as file:
        file.write(results.to_block(block))


def write_table(path: Path, table: pd.DataFrame) -> None:
    files.write_text(path, results.as_csv(table, "%.9g"))


def _adopt(folder: Path, config: Config) -> dict[str, Any]:
    """What config.json should say, if this folder may hold the run."""
    ours = [name for name in (RESULTS, SUMMARY, CURVES, NETWORK) if (folder / name).exists()]
    advice, now = "another " + ("--out" if config.data else "folder"), environment()
    if not (folder / CONFIG).exists():
        if ours or _is_started(folder):
            raise ValueError(f"{folder} holds results but no {CONFIG}; choose {advice}")
        return config.to_json() | now
    old, text = _read_json(folder)
    if changed := differences(old.identity(), config.identity()):
        if _is_started(folder):
            raise ValueError(f"{folder} holds another run: {changed}. Choose {advice}")
        for name in ours:  # nothing was measured, as after a mistyped option
            (folder / name).unlink()
        return config.to_json() | now
    later = text["resumed_on"] if isinstance(text.get("resumed_on"), list) else []
    if now not in [{key: text.get(key) for key in now}, *later]:
        text["resumed_on"] = [*later, now]
    return text | {"trials": max(old.trials, config.trials)}


@contextlib.contextmanager
def writing(folder: Path, config: Config) -> Iterator[Results]:
    """Lock the folder for this run, and give what is already finished."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / ".lock")  # the system releases it if we are killed
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise ValueError(f"another run is writing to {folder}; wait, or write elsewhere") from None
    try:
        files.write_text(folder / CONFIG, json.dumps(_adopt(folder, config), indent=2) + "\n")
        for place in (folder, folder / BLOCKS):
            place.mkdir(exist_ok=True)
            for stale in place.glob(f".*{files.PARTIAL}"):
                stale.unlink()
        done = read_results(folder)
        if not _has_blocks(folder):
            for family in {family for family, _ in done}:
                write_block(
                    folder, {name: grid for name, grid in done.items() if name[0] == family}
                )
        yield done
    finally:
        lock.release()
