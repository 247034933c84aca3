"""Weighted least squares on the power flow's equations, with the solver's own Jacobian and block factorisation.

The unknowns are the grid's *inputs*: each load's P and Q, each device's P and Q, and each source's voltage. Every input
has a normal prior, so there is an estimate however few meters there are.

    equations.py    the power flow, linearised in its variables and in the inputs
    probes.py       the values and slopes of what a meter can measure
    system.py       the sparse system of one Gauss-Newton step, whose inverse holds every variance
    fit.py          the Gauss-Newton steps
    outlook.py      the variances at other setpoints, or at a later time
"""
