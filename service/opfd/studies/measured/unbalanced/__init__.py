"""Measured values in a Feeder: `points` → `limits`."""
