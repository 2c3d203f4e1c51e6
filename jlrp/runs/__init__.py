"""Any sweep as a run on disk: saved in blocks, resumable, shared between hosts, and drawn."""

from jlrp.runs._cluster import connect
from jlrp.runs._interface import load, run

__all__ = ["connect", "load", "run"]
