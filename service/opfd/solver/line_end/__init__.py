"""The published formulation, in plain NumPy and SciPy: the readable reference for the compiled solver.

    variables.py     x and y, the flat start, and the directions in which each may move
    capability.py    a unit's capability as a centre and the directions that lead from it
    equalities.py    c = 0: voltage consistency, power balance, and the limits with their slacks
    inequalities.py  h ≥ 0: voltage bands, the signs of the slacks, and capability
    cost.py          the negative of welfare
    newton.py        the augmented Lagrangian and a Newton step on it
    subproblem.py    the interface that the method of multipliers calls

Importing this file loads none of those modules, so it does not load SciPy.
"""

from opfd.solver.problem import Problem

MOST_NODES, MOST_BRANCHES, MOST_UNITS = 1000, 1500, 2000  # the largest problem that this formulation accepts


def fits(problem: Problem) -> bool:
    """Tell whether the problem is small enough for this formulation."""
    return len(problem.band) <= MOST_NODES and len(problem.ends) <= MOST_BRANCHES and len(problem.fair) <= MOST_UNITS
