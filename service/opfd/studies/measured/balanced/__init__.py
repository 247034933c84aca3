"""Measured values in a Network: `points` → `limits` → `restate`."""
