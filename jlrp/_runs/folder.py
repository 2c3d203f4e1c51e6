"""A run's folder: its settings, its lock and its finished blocks. See docs/formats.md."""

import contextlib
import importlib.metadata
import json
import operator
import platform
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import filelock
import jax
import pandas as pd

from jlrp import _files
from jlrp._runs import results
from jlrp._runs.results import Results

VERSION = 1
CONFIG, RESULTS, SUMMARY, CURVES = "config.json", "results.csv", "summary.csv", "curves.csv"
NETWORK, BLOCKS = "network.jlrp", "blocks"
CURVE_COLUMNS = ["family", "k", "curve", "value"]
_SETTINGS = {  # what drawing each kind of run needs
    "network": ("task", "hidden", "activation", "points", "eps", "delta"),
    "distances": ("delta",),
    "tails": ("eps",),
}
Notify = Callable[[str], None]


def environment() -> dict[str, Any]:
    packages = ("jlrp", "jax", "jaxlib", "flax", "optax", "numpy", "scipy")
    versions = {name: importlib.metadata.version(name) for name in packages}
    return {
        "versions": versions | {"python": platform.python_version()},
        "devices": [
            f"{device.device_kind}, host {device.process_index}" for device in jax.devices()
        ],
    }


def read_config(folder: Path) -> dict[str, Any]:
    if not (path := folder / CONFIG).is_file():
        raise FileNotFoundError(f"{folder} is not a run: it has no {CONFIG}")
    try:
        config = json.loads(path.read_bytes())
        if (version := config["format_version"]) == VERSION:
            needed = {
                "settings": ("families", *_SETTINGS[config["sweep"]]),
                "data": ("name", "n", "d"),
            }
            for part, names in needed.items():
                operator.itemgetter(*names)(config[part])
            operator.index(config["trials"])
            return config
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged, or is not jlrp's ({error!r:.80})") from None
    raise ValueError(f"{path} has format version {version!r}, not {VERSION}; upgrade jlrp")


def identity(config: dict[str, Any]) -> dict[str, Any]:
    """What must be equal for two sets of trials to belong together. A file may be renamed."""
    data = {f"data {key}": value for key, value in config["data"].items() if key != "name"}
    settings = {f"--{key.replace('_', '-')}": value for key, value in config["settings"].items()}
    return json.loads(json.dumps({"sweep": config["sweep"], **data, **settings}))


def differences(old: dict[str, Any], new: dict[str, Any]) -> str:
    names = ["sweep"] if old["sweep"] != new["sweep"] else dict.fromkeys([*old, *new])
    pairs = {name: (old.get(name), new.get(name)) for name in names}
    return "; ".join(
        f"{name} is {a} there and {b} here" for name, (a, b) in pairs.items() if a != b
    )


def read_blocks(folder: Path, notify: Notify) -> Results:
    def readable() -> Iterator[Results]:
        for path in sorted((folder / BLOCKS).glob("*.npz")):
            try:
                yield results.from_block(path.read_bytes(), path.name)
            except ValueError as error:
                notify(f"ignoring a block, whose trials count as not done: {error}")

    return results.merge(readable())


def read_results(folder: Path, notify: Notify) -> Results:
    """All that is finished. results.csv stands in for the blocks if they were not kept."""
    if not any((folder / BLOCKS).glob("*.npz")) and (folder / RESULTS).is_file():
        return results.read_csv(folder / RESULTS)
    return read_blocks(folder, notify)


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
    (family, _), grid = next(iter(block.items()))
    name = f"{family}-{grid.trials[0]:07d}-{grid.trials[-1]:07d}.npz"
    with _files.atomic(folder / BLOCKS / name) as file:
        file.write(results.to_block(block))


def write_table(path: Path, table: pd.DataFrame) -> None:
    _files.write_text(path, table.to_csv(index=False, float_format="%.9g", lineterminator="\n"))


def _adopt(folder: Path, config: dict[str, Any]) -> dict[str, Any]:
    """The config to record, if this folder may hold the run."""
    ours = [name for name in (RESULTS, SUMMARY, CURVES, NETWORK) if (folder / name).exists()]
    started = RESULTS in ours or any((folder / BLOCKS).glob("*.npz"))
    if not (folder / CONFIG).exists():
        if ours or started:
            raise ValueError(f"{folder} holds results but no {CONFIG}; choose another --out")
        return config | environment()
    old = read_config(folder)
    if changed := differences(identity(old), identity(config)):
        if started:
            raise ValueError(f"{folder} holds another run: {changed}. Choose another --out")
        for name in ours:  # nothing was measured, as after a mistyped option
            (folder / name).unlink()
        return config | environment()
    now = environment()
    if now not in [{key: old.get(key) for key in now}, *old.get("resumed_on", [])]:
        old["resumed_on"] = [*old.get("resumed_on", []), now]
    return old | {"trials": max(old["trials"], config["trials"])}


@contextlib.contextmanager
def writing(folder: Path, config: dict[str, Any], notify: Notify) -> Iterator[Results]:
    """Lock the folder for this run, and give what is already finished."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / ".lock")  # the system releases it if we are killed
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise ValueError(f"another run is writing to {folder}; wait, or change --out") from None
    try:
        _files.write_text(folder / CONFIG, json.dumps(_adopt(folder, config), indent=2) + "\n")
        for place in (folder, folder / BLOCKS):
            place.mkdir(exist_ok=True)
            for stale in place.glob(f".*{_files.PARTIAL}"):
                stale.unlink()
        done = read_results(folder, notify)
        if not any((folder / BLOCKS).glob("*.npz")):
            for family in {family for family, _ in done}:
                write_block(
                    folder, {name: grid for name, grid in done.items() if name[0] == family}
                )
        yield done
    finally:
        lock.release()
