"""Measured values: each limit is moved by the model's error there, so that the real grid comes to rest at its limits.

study.py     the way in: one post, step by step
outputs.py   what the devices were doing when the meters were read
points.py    the model's power flow at those outputs, where a meter may be
meters.py    meter against model: which errors to believe, and how fast to follow them
limits.py    the corrections at every bus and branch, and the grid with its limits moved by them
restate.py   that grid's result, in terms of the real one
"""
