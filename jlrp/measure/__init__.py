"""Measuring a projection on the user's points. `jlrp` itself exports the public names."""
