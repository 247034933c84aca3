"""Compiled loops over a snapshot's columns."""
