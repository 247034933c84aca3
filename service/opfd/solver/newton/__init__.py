"""What every network model shares: barrier Newton steps on a matrix of 4×4 blocks, compiled by Numba.

steps.py, start.py, safeguard.py, residuals.py    the step, its first iterate, its line search, its errors
power_flow.py, sensitivity.py                     the voltages that given setpoints cause, and their slopes
network.py                                        what a network model has to provide
build.py, solutions.py                            from a problem to a model, and from that to a solution
model.py                                          the iterate, and the words that these files use
rows.py, grid_limits.py                           inequalities
units.py, costs.py, capability.py, presolve.py    devices and sources; links.py for those with two nodes
blocks.py, ordering.py, simd.py, phasors.py       the factorisation, its order, and its arithmetic
"""
