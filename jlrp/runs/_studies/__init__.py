"""One module for each kind of run, with its settings, its measuring, its summary and its plot."""

import importlib

from jlrp.runs._study import Study

# By the name in config.json. A module is imported only when it is needed, since one brings in Flax.
STUDIES = {
    "network": ("network", "NetworkStudy"),
    "distances": ("distances", "DistanceStudy"),
    "tails": ("tails", "TailStudy"),
    "neighbors": ("neighbors", "NeighborStudy"),
    "sweep": ("user", "UserStudy"),
}


def study_named(name: str) -> type[Study]:
    module, kind = STUDIES[name]
    return getattr(importlib.import_module(f"{__name__}.{module}"), kind)
