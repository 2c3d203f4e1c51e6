"""Approximate nearest neighbours: shortlist in the projected space, then rank exactly."""

from jlrp.neighbors._index import Index, approximation_factor, build, search

__all__ = ["Index", "approximation_factor", "build", "search"]
