"""What every network model shares: barrier Newton steps on a matrix of 4×4 blocks, compiled by Numba.

steps.py        one step, and when a subproblem is solved
network.py      what a network model has to provide
model.py        the iterate, and the words that these files use
rows.py         inequalities          units.py, costs.py, capability.py, presolve.py    devices and sources
blocks.py       the factorisation     ordering.py, simd.py                              its order and arithmetic
safeguard.py    the line search       residuals.py                                      the measures of error
"""
