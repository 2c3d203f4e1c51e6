"""Sweeps as runs on disk: saved in blocks, resumable, and shared between hosts."""
