"""Checks a study's outcome with code that shares no arithmetic with the solver, and turns it into a result."""
