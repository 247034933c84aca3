"""The present state of a grid, which is a power flow in which nothing is optimised."""
