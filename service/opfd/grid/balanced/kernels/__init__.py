"""Compiled loops of the balanced model. On a small grid, the overhead of NumPy calls would exceed the work itself."""
