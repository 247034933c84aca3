"""The barrier Newton steps that both network models share. They work on 4×4 blocks and are compiled by Numba.

model.py                                          the iterate, and a glossary of the words that these files use
steps.py, start.py, safeguard.py, residuals.py    the step, the first iterate, the line search and the residuals
power_flow.py, sensitivity.py                     the voltages that given setpoints cause, and their slopes
network.py                                        what a network model has to provide
build.py, solutions.py                            build a model from a problem, and a solution from a model
rows.py, grid_limits.py                           the inequality constraints
units.py, costs.py, capability.py, presolve.py    the devices and sources
links.py                                          the units that inject at two nodes
blocks.py, ordering.py, phasors.py                the factorisation, its order, and complex arithmetic
"""
