"""A snapshot over several periods.

forecast.py    holds the series as arrays, and tells which period is the current one
reader.py      reads a posted `horizon` as a forecast
periods.py     builds and checks the tables of each period
moving.py      updates a stored horizon when measurements are posted
"""
