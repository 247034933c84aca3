"""A snapshot that is solved conductor by conductor.

circuit.py       the way in: whether it is, and then its wiring, with every fault
conductors.py    which nodes each bus has, and where neutrals meet the earth
lines.py, transformers.py, sources.py, customers.py      one table each, checked and wired
wiring.py        the outcome, which no reading changes
to_feeder.py     wiring and present values to the model of the grid
"""
