"""Finds the islands that have no power flow at zero output, and empties them so that a study can solve the rest."""

from collections.abc import Callable

import numpy as np

from opfd.arrays import Flags
from opfd.solver.driver import order
from opfd.solver.islands import Part, part_of, search_islands
from opfd.solver.limits import count_limits
from opfd.solver.network_models import load_nodes, load_powers, with_load_powers
from opfd.solver.power_flow import flow_at
from opfd.solver.problem import AnyProblem, count_nodes
from opfd.solver.settings import Clock
from opfd.studies.relaxation import with_units_at, without


def unsolvable_nodes(problem: AnyProblem, clock: Clock) -> Flags:
    """Mark the nodes of the islands that have no power flow with every device at its point nearest zero."""

    def has_flow(part: AnyProblem) -> bool:
        pattern, zero = order(part), np.zeros((len(part.unit_node), 2))
        return bool(pattern and flow_at(part, pattern, zero, clock=clock).converged)

    return failing_nodes(problem, has_flow)


def failing_nodes(problem: AnyProblem, passes: Callable[[AnyProblem], bool]) -> Flags:
    """Mark the nodes of the islands that do not pass a test."""
    fails = np.zeros(count_nodes(problem), np.bool_)
    for part, has_passed in search_islands(Part.whole(problem), lambda part: passes(part.problem) or None):
        fails[part.nodes] = not has_passed
    return fails


def emptied(problem: AnyProblem, nodes: Flags) -> AnyProblem:
    """Remove every load, output and limit from the islands that have these nodes."""
    limits, devices = np.zeros(count_limits(problem), np.bool_), nodes[problem.unit_node] & ~problem.is_source
    limits[part_of(problem, nodes).limits] = True
    problem = with_units_at(without(problem, limits), devices, np.zeros((len(devices), 2)))
    return with_load_powers(problem, load_powers(problem) * ~nodes[load_nodes(problem)])
