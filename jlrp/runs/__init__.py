"""Any sweep as a run on disk: saved in blocks, resumable, shared between hosts, and summed up."""

from jlrp._statistics import crossing, summary
from jlrp.runs._cluster import connect
from jlrp.runs._interface import load, run

__all__ = ["connect", "crossing", "load", "run", "summary"]
