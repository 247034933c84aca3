"""The welfare that a step of each bank gains, in either network model."""

from typing import Any

import numpy as np

from opfd.arrays import Complexes, Floats
from opfd.grid.case import Case
from opfd.grid.solver_units import DEAD
from opfd.solver.network_models import phasors
from opfd.solver.problem import Problem, Solution


def bank_slopes(case: Case, optimum: Solution) -> Floats:
    """Return the welfare that a step up of each of `Grid.banks` gains, from the multipliers of an optimum.

    That is the slope of the Lagrangian at fixed voltages: the power that one step takes, at the prices where it does.
    """
    if not (banks := case.grid.banks):
        return np.zeros(0)
    costs = _costs_at_buses(case, optimum) if isinstance(case.problem, Problem) else _costs_at_ports(case, optimum)
    slopes: Floats = -(np.array([bank.admittance / bank.steps for bank in banks]) * costs).real
    return slopes


# The studies call this module and may not import a network model, so the two kinds of case have no type here.
def _costs_at_buses(case: Any, optimum: Solution) -> Complexes:
    """Return c for each bank of a balanced grid, such that an admittance y there costs Re(c · y)."""
    nodes = case.topology.node[[bank.row for bank in case.grid.banks]]
    costs = abs(phasors(case.problem, optimum)[nodes]) ** 2 * (optimum.node_price[nodes] @ (1, 1j))
    return np.where(nodes == DEAD, 0j, costs)


def _costs_at_ports(case: Any, optimum: Solution) -> Complexes:
    """Return c for each bank of an unbalanced grid, such that an admittance y in each conductor costs Re(c · y)."""
    circuit, volts, prices = case.equations.idle.circuit, case.equations.volts(optimum), case.current_prices(optimum)
    costs = []
    for bank in case.grid.banks:
        near, far = (circuit.node_of(end.bus, np.array(end.nodes)) for end in case.grid.lines[bank.row].ends)
        costs.append((prices[near] - prices[far]) @ (volts[near] - volts[far]) / 1e3)
    return np.array(costs)
