"""The choice of the lines and switches to open and close. `search.py` has the algorithm."""
