"""Proved bounds for projected weights, as in the paper. Start in guarantees.py."""
