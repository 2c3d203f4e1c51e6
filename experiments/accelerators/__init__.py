"""Compiling jlrp's real programs for a TPU and a GPU, on a machine that has neither."""
