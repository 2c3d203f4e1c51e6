"""Reading what earlier releases wrote. docs/formats.md describes their files."""

import dataclasses
import importlib
import json
import sys
import urllib.parse
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from jlrp._core.checksums import checksum
from jlrp._core.terminal import say


def alias_moved_modules() -> None:
    """A pickle of a projection, as in a scikit-learn pipeline, names the module of its class."""
    moved = importlib.import_module("jlrp.projections._hadamard")
    sys.modules["jlrp.projections._hadamard_twice"] = moved


def _has_tree(projection: dict[str, Any]) -> bool:
    return "leaves" in projection or any(map(_has_tree, projection.get("parts", {}).values()))


def lowest_file_version(header: dict[str, Any], arrays: Collection[str]) -> int:
    """The first version of saved files that can hold this one, so that more releases open it."""
    projection = header.get("projection", {})
    network = header.get("network", {})
    if "index" in header or "columns" in header or _has_tree(projection):
        return 5
    if "parts" in projection or "codes" in header:
        return 4
    has_slope = any("negative_slope" in layer for layer in [network, *network.get("layers", ())])
    if "matrix" in projection or projection.get("d", 1) > 2**30 or has_slope:
        return 3
    is_newer_activation = network.get("built_in") and network["activation"] not in (
        "tanh",
        "bipolar_logistic",
    )
    is_newer_map = projection.get("family") in ("srht2", "principal", "descent")
    is_newer_network = network.get("kind") == "deep" or "network.origin" in arrays
    return 2 if is_newer_map or is_newer_activation or is_newer_network else 1


def has_sampled_rows(points: np.ndarray, on_disk: object) -> bool:
    """Version 4 kept a checksum of about 1,000 of an index's mapped rows, in place of `true`."""
    sample = np.asarray(points[:: -(-len(points) // 1024)])
    return on_disk is True or checksum(sample) == on_disk


def upgraded_config(config: dict[str, Any]) -> dict[str, Any]:
    """config.json with the entries that earlier releases left out."""
    settings = config.get("settings")
    data = config.get("data")
    if not isinstance(settings, dict):
        return config
    unset = {
        "nonzeros": None,
        "density": None,
        "sampling": "matrix",
        "fit_trials": None,
        "rate": None,
        "rate_family": None,
    }
    of_users: dict[str, Any] = {
        "grid": {},
        "custom": [],
        "measured_once": [],
        "fitted": {},
        "levels": {},
    }
    settings = unset | of_users | settings
    if isinstance(given := settings.get("given"), dict):
        # A `Family` was once described by its private parts. Such a setting now matches any.
        old = [name for name, value in given.items() if '"_traits": [' in json.dumps(value)]
        settings["given"] = given | dict.fromkeys(old, {"unused": True})
    if isinstance(settings.get("hidden"), int):
        settings["hidden"] = [settings["hidden"]]
    if not isinstance(data, dict):
        return config | {"settings": settings}
    return config | {
        "settings": {"points": data.get("n"), **settings},
        "data": {"sparse": False, **data},
    }


def version_1_block(
    arrays: dict[str, np.ndarray],
) -> Iterator[tuple[str, str, int, np.ndarray, np.ndarray]]:
    """The family, metric, k, trials and values of each column of a block of version 1."""
    for prefix in {name.rpartition(":")[0] for name in arrays if ":" in name}:
        family, metric = map(urllib.parse.unquote, prefix.split(":"))
        for at, k in enumerate(arrays[f"{prefix}:ks"].tolist()):
            yield family, metric, k, arrays[f"{prefix}:trials"], arrays[f"{prefix}:values"][:, at]


@dataclasses.dataclass(frozen=True)
class _DenseView:
    """Sparse samples whose slices are dense."""

    sparse: Any

    def __getattr__(self, name: str) -> Any:
        if name not in ("shape", "ndim", "dtype"):
            raise AttributeError(name)
        return getattr(self.sparse, name)

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self.sparse[rows].toarray()


def as_the_run_began(dataset: Any, began_dense: bool) -> Any:
    """Version 1 made a sparse file dense and centred it. Its runs resume on the same numbers."""
    if not (began_dense and dataset.is_sparse):
        return dataset
    say("this run began with its data dense, and goes on that way")
    return dataclasses.replace(dataset, samples=_DenseView(dataset.samples))
