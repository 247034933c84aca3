"""Measured values: each limit is moved by the model's error there, so that the real grid comes to rest at its limits.

study.py     the way in: one post, step by step
outputs.py   what the devices were doing when the meters were read
points.py    where a meter may be: what the rest asks of a network model
meters.py    meter against model: which errors to believe, and how fast to follow them
spread.py    corrections for the places that have no meter
restate.py   rows of a result, in terms of the real grid

balanced/ and unbalanced/ each have the `points` of their model, and the grid with its `limits` moved.
"""
