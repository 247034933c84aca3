"""Optimises discrete choices, such as tap positions, by a local search that follows the slopes of each trial solve."""
