"""Nearest neighbours: find likely rows from their images or codes, then measure those exactly."""

from jlrp.neighbors._index import Index, approximation_factor, build
from jlrp.neighbors._search import search

__all__ = ["Index", "approximation_factor", "build", "search"]
