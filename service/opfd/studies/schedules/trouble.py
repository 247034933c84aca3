"""What follows a run that finds no schedule.

1. An island that has no power flow in some period is left out of that period, and answered by itself.
2. The stores are asked for no more energy than they have at rest, and the grid is diagnosed as at one instant.
3. With the devices that relieve a limit left where they are, the stores come as near to their floors as they can.
4. All are used as well as that allows.
"""

from functools import partial

import numpy as np

from opfd.arrays import Flags, Floats
from opfd.solver.answer import Answer, Doubt, Found, Origin, Purpose, Run
from opfd.solver.driver import Driver
from opfd.solver.ledgers import SHORT, paired, untied
from opfd.solver.problem import LOW, WEIGHT, AnyProblem, P, Q, Solution, Status
from opfd.solver.subproblem import Stop
from opfd.studies import optimum
from opfd.studies.busbars import padded
from opfd.studies.dark_islands import dark_nodes, emptied
from opfd.studies.diagnosis import retry
from opfd.studies.fallback import stopped
from opfd.studies.islands import joined, part_of
from opfd.studies.relaxation import let_go, relaxed_to, with_units_at, without
from opfd.studies.relief import A_HAIR, unkeepable_at, weigh
from opfd.studies.schedules.periods import REACHED, ROOM, Periods


def without_optimum(periods: Periods, shut: Flags, driver: Driver, posed: AnyProblem, cold: Run) -> Found | Answer:
    loose = untied(driver.problem)
    dark = dark_nodes(let_go(loose), driver.clock)
    if not dark.any():
        return _with_power_flows(periods, shut, driver, posed, cold)
    is_store = np.isin(np.arange(len(loose.unit_node)), periods.units)
    whole, part = part_of(loose, dark | True), part_of(loose, dark)
    resting = with_units_at(part.problem, is_store[part.units], np.zeros((np.count_nonzero(part.units), 2)))
    alone = optimum.optimise(driver.for_part(resting), None)
    lit = driver.posing(emptied(let_go(driver.problem, dark), dark))
    both = joined([whole, part], [optimum.optimise(lit, None, partial(_with_power_flows, periods, shut)), alone])
    return driver.answer(both.status, both.solution, both.origin, both.accuracy)._replace(doubt=both.doubt)


def _with_power_flows(periods: Periods, shut: Flags, driver: Driver, posed: AnyProblem, cold: Run) -> Found | Answer:
    if periods.ledgers is None:
        return optimum.diagnosed(driver, posed, cold)
    least = periods.reachable()
    at_rest = periods.ledgers.gain(np.clip(0.0, *np.moveaxis(periods.ledgers.p_range, -1, 0))).cumsum(axis=0)
    if not (least > at_rest).any():
        return optimum.diagnosed(driver, posed, cold)
    content = periods.with_ranges(driver.problem, periods.ledgers.ranges(np.minimum(least, at_rest), shut))
    answer = optimum.optimise(driver.posing(content), None)
    if answer.status not in (Status.OPTIMAL, Status.INFEASIBLE):
        return answer
    return _towards_the_floors(periods, shut, driver, answer, least, (at_rest - least).clip(max=0))


def _towards_the_floors(
    periods: Periods, shut: Flags, driver: Driver, answer: Answer, least: Floats, most_short: Floats
) -> Answer:
    assert periods.ledgers is not None
    point, capacity, problem = answer.solution, periods.ledgers.capacity, driver.problem
    unkeepable = unkeepable_at(problem, point, A_HAIR)
    if unkeepable.any():
        problem = with_units_at(problem, weigh(driver, problem, point, point, unkeepable).relieves, point.power)
    problem = relaxed_to(without(problem, unkeepable), point)

    asking = _least_shortfall(periods, problem, periods.ledgers.ranges(least, shut), most_short)
    run = driver.run(Purpose.RELAXED, padded(asking))
    if run.stop is Stop.CONVERGED:
        short = periods.ledger_powers(run.solution)[SHORT]
        short = np.where(short < -REACHED * capacity, short - ROOM * capacity, 0.0)
        reached = periods.with_ranges(problem, periods.ledgers.ranges(least + short, shut))
        last = optimum.optimise(driver.posing(reached), None, partial(_retried, run.solution))
        if last.status is Status.OPTIMAL:
            is_whole = answer.status is Status.OPTIMAL and not short.any()
            return (
                last if is_whole else last._replace(status=Status.INFEASIBLE, origin=Origin.RELAXED, doubt=answer.doubt)
            )
    if answer.status is Status.INFEASIBLE:
        return answer._replace(doubt=Doubt.UNFINISHED)
    is_late = driver.runs[-1].stop is Stop.TIME_LIMIT
    return answer._replace(status=Status.TIME_LIMIT if is_late else Status.STALLED, origin=Origin.KEPT)


def _retried(safe: Solution, driver: Driver, posed: AnyProblem, _failed: Run) -> Found | Answer:
    run = retry(driver, posed, safe)
    return Found(Status.OPTIMAL, run) if run.stop is Stop.CONVERGED else stopped(driver, run, safe)


def _least_shortfall(periods: Periods, problem: AnyProblem, ranges: Floats, most_short: Floats) -> AnyProblem:
    """Of a need n, a shortfall s costs s + s² / n: a store that can be served is, and the others share alike."""
    assert periods.ledgers is not None
    is_short, little, terms = most_short < 0, 0.01 * periods.ledgers.size, np.zeros((3, *ranges.shape[:-1]))
    ranges[SHORT, ..., LOW] = is_short * (most_short - little)
    terms[1:, SHORT] = -1.0 * is_short, is_short / np.maximum(-most_short, little)
    cost, fair = np.zeros((2, len(problem.fair), 3)), problem.fair.copy()
    cost[:, periods.of_ledgers], fair[:, WEIGHT] = np.stack([paired(term) for term in terms]).T, 0.0
    return periods.with_ranges(problem, ranges)._replace(p_cost=cost[P], q_cost=cost[Q], fair=fair)
