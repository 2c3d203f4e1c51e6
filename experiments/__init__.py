"""One script for each figure or table. Run one with `python -m experiments.NAME`."""
