"""The engine under every sweep: a plan, routes for its ks, and batches of its trials. Not public.

A sweep is a kernel, a function of the keys of some trials. `run_trials` batches and shards it.
`run_grid` also gives it the maps of a grid of k, in as few programs as the family allows.
"""

from jlrp.engine._batches import join, run_trials
from jlrp.engine._grid import Maps, buckets, run_grid
from jlrp.engine._plan import MAX_K, Plan
from jlrp.engine._routes import in_order, route, without_isometries
from jlrp.engine._steps import steps_for

__all__: list[str] = []
