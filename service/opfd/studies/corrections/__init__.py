"""Compares meters with the model, and moves each limit by the error there, so that the real grid keeps its limits."""
