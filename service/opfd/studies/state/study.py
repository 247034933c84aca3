"""The power flow of a grid with its devices at given outputs."""

import numpy as np

from opfd.arrays import Complexes
from opfd.grid.case import Case
from opfd.grid.default_outputs import default_outputs
from opfd.solver.answer import Answer, Memory, Origin, Purpose
from opfd.solver.driver import Driver
from opfd.solver.islands import island_of_nodes, part_of
from opfd.solver.power_flow import flow_at
from opfd.solver.problem import Solution, Status, joined_nodes
from opfd.solver.subproblem import Accuracy
from opfd.studies.outcome import Job, Outcome, Start
from opfd.studies.relaxation import without_grid_limits


def find_state(case: Case, job: Job, start: Start, outputs: Complexes | None = None) -> Outcome:
    """Solve the present period's power flow with each device at its output in kVA. Raises InputError.

    Without `outputs`, the devices are at their default outputs. The check of the outcome decides its status.
    """
    case = case.as_operated()
    outputs = default_outputs(case.grid.devices) if outputs is None else outputs
    driver = job.driver(case.problem, start.memory)[0]
    memory = Memory(joined_nodes(case.problem), driver.pattern, None)
    point = case.power_flow(outputs, memory)
    if responded := case.responding_to(point, memory):
        case, point = responded, responded.power_flow(outputs, memory)
    if np.isnan(point.variables).any():
        point = _with_least_mismatch(case, outputs, point, driver)
    return Outcome(Answer(Status.OPTIMAL, point, Origin.SOLVED, Accuracy(), [], [], memory), [case], [point])


def _with_least_mismatch(case: Case, outputs: Complexes, point: Solution, driver: Driver) -> Solution:
    """Fill in each island for which Newton's method has found no power flow from the flat start.

    Minimising the mismatch either leads to a power flow after all, or shows where the grid cannot carry its load.
    """
    fixed, power = case.fixed_at(outputs)
    island = island_of_nodes(fixed)
    for number in np.unique(island[np.isnan(point.variables).any(axis=1)]).tolist():
        part = part_of(fixed, island == number)
        alone = driver.for_part(part.problem)
        least = alone.run(Purpose.LEAST_IMBALANCE, without_grid_limits(part.problem)).solution
        flow = flow_at(part.problem, alone.pattern, power[part.units], least, driver.clock)
        for column, rows, values in zip(point, part.rows, flow.solution if flow.converged else least, strict=True):
            column[rows] = values
    return case.shared_out(point._replace(power=np.where(case.balancing, point.power, power)))
