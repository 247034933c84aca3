"""Islands that have no power flow at rest. A study that needs one everywhere goes on with them emptied."""

import numpy as np

from opfd.arrays import Flags
from opfd.solver.driver import order
from opfd.solver.flows import flow_at
from opfd.solver.problem import AnyProblem, Problem, count_nodes
from opfd.solver.settings import Clock
from opfd.studies.islands import halves, part_of
from opfd.studies.relaxation import with_units_at, without


def dark_nodes(problem: AnyProblem, clock: Clock) -> Flags:
    pattern, at_rest = order(problem), np.zeros((len(problem.unit_node), 2))
    dark = np.full(count_nodes(problem), not (pattern and flow_at(problem, pattern, at_rest, clock=clock).balanced))
    for part in halves(problem) if dark.all() else ():
        dark[part.nodes] = dark_nodes(part.problem, clock)
    return dark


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
