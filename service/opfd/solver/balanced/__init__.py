"""The balanced network model: power balance in polar voltages, two variables a node.

equations.py, assembly.py    values and derivatives, and the blocks that they fill
presolve.py, screening.py    turn a problem into a model, with the records of records.py
flat_start.py, sizes.py      the starting point, and the size of a step, a swing and a price
precompile.py                the first compile, on a second core
"""
