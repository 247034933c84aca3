"""An unbalanced snapshot, which is solved conductor by conductor.

circuit.py       the entry point: decides whether a snapshot is unbalanced, and builds and checks its wiring
conductors.py    finds which nodes each bus has, and where neutrals are earthed
lines.py, transformers.py, sources.py, customers.py      check and wire the elements of each table
wiring.py        holds the result, which no reading changes
to_feeder.py     builds the grid model from the wiring and the present values
"""
