"""The compiled part of the solver. Everything here is Numba code or its layout."""
