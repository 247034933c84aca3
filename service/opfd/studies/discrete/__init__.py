"""Optimises discrete choices (taps, banks and output steps) by a search that follows the slopes of each trial solve."""
