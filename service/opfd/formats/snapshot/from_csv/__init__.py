"""Readings and horizons in CSV. A table is turned into the JSON that it stands for, which gets the usual checks.

header.py     finds what each column holds
values.py     matches each cell to a field of an element, and reads it
documents.py  arranges the values as a post's readings or as a horizon
places.py     locates a fault by its line and column
"""
