"""Estimates the present state of a grid from its load profiles and its meters, and says how uncertain that is."""
