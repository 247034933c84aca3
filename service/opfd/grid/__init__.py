"""Checked tables to one model of the grid, and that model to per-unit arrays."""
