"""The balanced network model: power balance in polar voltages, two variables a node.

equations.py, assembly.py    values and derivatives, and the blocks that they fill
presolve.py, screening.py    a problem to a model, laid out as records.py says
flat_start.py, solutions.py  where a run begins, and what it hands over
subproblem.py                what the method of multipliers calls
power_flow.py, flows.py      the voltages that given setpoints cause; sensitivity.py for their slopes
"""
