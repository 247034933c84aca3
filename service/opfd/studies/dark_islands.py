"""Islands that have no power flow at rest. A study that needs one everywhere goes on with them emptied."""

from collections.abc import Callable

import numpy as np

from opfd.arrays import Flags
from opfd.solver.driver import order
from opfd.solver.flows import flow_at
from opfd.solver.problem import AnyProblem, Problem, count_nodes
from opfd.solver.settings import Clock
from opfd.studies.islands import halves, part_of
from opfd.studies.relaxation import with_units_at, without


def dark_nodes(problem: AnyProblem, clock: Clock) -> Flags:
    def has_flow(part: AnyProblem) -> bool:
        pattern, at_rest = order(part), np.zeros((len(part.unit_node), 2))
        return bool(pattern and flow_at(part, pattern, at_rest, clock=clock).balanced)

    return failing_nodes(problem, has_flow)


def failing_nodes(problem: AnyProblem, passes: Callable[[AnyProblem], bool]) -> Flags:
    """Those of the islands that do not pass, found by halving."""
    fails = np.full(count_nodes(problem), not passes(problem))
    for part in halves(problem) if fails.all() else ():
        fails[part.nodes] = failing_nodes(part.problem, passes)
    return fails


def dark_loads(problem: AnyProblem, dark: Flags) -> Flags:
    """By node of a balanced problem, and by load of an unbalanced one."""
    return dark if isinstance(problem, Problem) else part_of(problem, dark).ports[problem.loads.port]


def emptied(problem: AnyProblem, dark: Flags) -> AnyProblem:
    """With no load, no output and no limit at these nodes."""
    part, kept = part_of(problem, dark), ~dark_loads(problem, dark)
    problem = with_units_at(
        without(problem, part.limits), part.units & ~problem.is_source, np.zeros((len(part.units), 2))
    )
    if isinstance(problem, Problem):
        return problem._replace(load=problem.load * kept)
    return problem._replace(loads=problem.loads._replace(power=problem.loads.power * kept))
