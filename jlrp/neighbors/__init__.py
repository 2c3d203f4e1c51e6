"""Nearest neighbours: find likely rows from their projections or codes, then measure those."""

from jlrp.neighbors._growth import add
from jlrp.neighbors._index import Index, approximation_factor, build
from jlrp.neighbors._search import search

__all__ = ["Index", "add", "approximation_factor", "build", "search"]
