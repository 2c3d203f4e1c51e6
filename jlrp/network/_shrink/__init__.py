"""Refitting a layer behind a map, and certifying the result. Start in search.py."""

from jlrp.network._shrink.search import Shrunk  # where pickles of earlier releases look for it

__all__ = ["Shrunk"]
