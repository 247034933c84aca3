"""The balanced network model: power balance in polar voltages, two variables a node.

equations.py, assembly.py    values and derivatives, and the blocks that they fill
presolve.py, screening.py    a problem to a model, laid out as records.py says
flat_start.py, sizes.py      where a run begins, and how far it goes
precompile.py                the first compile, on a second core
"""
