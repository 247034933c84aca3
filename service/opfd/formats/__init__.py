"""Readers that turn bytes into the grid model. Each format has a folder, and declares itself in its `format.py`."""
