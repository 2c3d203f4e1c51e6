"""Quantised projections: one to eight bits for each coordinate, with exact guarantees.

A *code* keeps the direction of a projected row in a few bits for each coordinate. Queries stay in
floats. All these functions work under `jit` and `vmap`, and compute in float32. A value that
float32 cannot hold raises an error, or under `jit` comes back as NaN.
"""

from jlrp.codes._encoding import Codes, decode, encode, join
from jlrp.codes._estimates import inner_products, interval, squared_distances

__all__ = ["Codes", "decode", "encode", "inner_products", "interval", "join", "squared_distances"]
