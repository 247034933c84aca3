"""A snapshot over several periods.

forecast.py    the series as arrays, and which period it is now
reader.py      a posted `horizon` to a forecast
periods.py     the tables of each period, and their faults
moving.py      what a post of measurements does to a stored one
"""
