"""The engine under every sweep, built-in or a user's: `evaluate` runs a `Measurement`."""
