"""Bytes to the grid model. Each format has a folder, and declares itself in that folder's `format.py`."""
