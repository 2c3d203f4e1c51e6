"""Drawing random projections and applying them. `jlrp` itself exports the public names."""
