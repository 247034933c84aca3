"""Writes the grid model as a snapshot."""
