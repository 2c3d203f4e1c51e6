"""Any sweep as a run on disk: saved in blocks, resumable, shared between hosts, and drawn."""

from jlrp.runs._built_in import distances, tails
from jlrp.runs._cluster import connect
from jlrp.runs._config import (
    Config,
    DistanceSettings,
    ErrorSettings,
    NetworkSettings,
    Settings,
    TailSettings,
)
from jlrp.runs._driver import Experiment, execute
from jlrp.runs._folder import made_dense, read_config, read_curves, read_results
from jlrp.runs._hosts import Hosts
from jlrp.runs._network import network_sweep
from jlrp.runs._own import MAX_TRIALS, load, run
from jlrp.runs._plots import draw
from jlrp.runs._results import Results, finished
from jlrp.runs._summary import summarise

__all__ = ["connect", "load", "run"]
