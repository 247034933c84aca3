"""Compiled loops of the report. They share the way of compiling with the solver, and none of its arithmetic."""
