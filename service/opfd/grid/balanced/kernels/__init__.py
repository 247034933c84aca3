"""Compiled loops of the grid model. On a small grid each NumPy call that they replace costs more than its work."""
