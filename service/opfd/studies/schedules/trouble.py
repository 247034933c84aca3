"""What follows a run that finds no schedule.

1. An island that can have no power flow in some period is left out of that period, and answered by itself.
2. The stores are asked for no more energy than they have at rest, and the grid is diagnosed as at one instant.
3. With the devices that relieve a limit left where they are, the stores come as near to their floors as they can.
4. All are used as well as that allows.
"""

from functools import partial

import numpy as np

from opfd.arrays import Flags, Floats
from opfd.solver.answer import Answer, Doubt, Found, Origin, Purpose, Run
from opfd.solver.driver import Driver
from opfd.solver.flows import flow_at
from opfd.solver.ledgers import CHARGE, DISCHARGE, KEPT, SHORT, Ledgers, untied
from opfd.solver.problem import LOW, AnyProblem, Solution, Status
from opfd.solver.subproblem import Stop
from opfd.studies import optimum
from opfd.studies.busbars import padded
from opfd.studies.dark_islands import dark_nodes, emptied, failing_nodes
from opfd.studies.diagnosis import NO_IMBALANCE, retry
from opfd.studies.fallback import stopped
from opfd.studies.islands import joined, part_of
from opfd.studies.relaxation import (
    NO_VIOLATION,
    excesses,
    let_go,
    relaxed_to,
    with_units_at,
    without,
    without_grid_limits,
)
from opfd.studies.relief import A_HAIR, ROOMY, unkeepable_at, weigh
from opfd.studies.schedules.periods import REACHED, ROOM, Periods

MORE_ROOM = 2e-3  # as ROOM, for a second try


def without_optimum(periods: Periods, shut: Flags, driver: Driver, posed: AnyProblem, cold: Run) -> Found | Answer:
    loose, dark = untied(driver.problem), _dark_nodes(periods, shut, driver)
    if not dark.any():
        return _with_power_flows(periods, shut, driver, posed, cold)
    is_store = np.isin(np.arange(len(loose.unit_node)), periods.units)
    whole, part = part_of(loose, dark | True), part_of(loose, dark)
    resting = with_units_at(part.problem, is_store[part.units], np.zeros((np.count_nonzero(part.units), 2)))
    alone = optimum.optimise(driver.for_part(resting), None)
    lit = driver.posing(emptied(let_go(driver.problem, dark), dark))
    both = joined([whole, part], [optimum.optimise(lit, None, partial(_with_power_flows, periods, shut)), alone])
    return driver.answer(both.status, both.solution, both.origin, both.accuracy, both.doubt)


def _dark_nodes(periods: Periods, shut: Flags, driver: Driver) -> Flags:
    """Of the islands that have no power flow at rest, those that the devices cannot give one. If the stores have the
    power to do so and not the energy, that is all of them."""

    def has_flow(on: Driver, problem: AnyProblem) -> bool:
        run = on.run(Purpose.LEAST_IMBALANCE, without_grid_limits(problem))
        return run.stop is Stop.CONVERGED and run.history[-1].residual <= NO_IMBALANCE

    loose = untied(driver.problem)
    at_rest = dark_nodes(let_go(loose), driver.clock)
    if not at_rest.any():
        return at_rest
    dark = at_rest.copy()
    dark[at_rest] = failing_nodes(part_of(loose, at_rest).problem, lambda one: has_flow(driver.for_part(one), one))
    if np.array_equal(dark, at_rest) or has_flow(driver, emptied(let_go(_content(periods, shut, driver), dark), dark)):
        return dark
    return at_rest


def _at_rest(ledgers: Ledgers) -> Floats:
    return ledgers.gain(np.clip(0.0, *np.moveaxis(ledgers.p_range, -1, 0))).cumsum(axis=0)


def _content(periods: Periods, shut: Flags, driver: Driver) -> AnyProblem:
    """With no floor above what a store holds at rest."""
    if periods.ledgers is None:
        return driver.problem
    least = np.minimum(periods.reachable(), _at_rest(periods.ledgers))
    return periods.with_ranges(driver.problem, periods.ledgers.ranges(least, shut))


def _with_power_flows(periods: Periods, shut: Flags, driver: Driver, posed: AnyProblem, cold: Run) -> Found | Answer:
    if periods.ledgers is None:
        return optimum.diagnosed(driver, posed, cold)
    least, at_rest = periods.reachable(), _at_rest(periods.ledgers)
    if not (least > at_rest).any():
        return optimum.diagnosed(driver, posed, cold)
    answer = optimum.optimise(driver.posing(_content(periods, shut, driver)), None)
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
        is_short = short < -REACHED * capacity
        for room in (ROOM, MORE_ROOM) if is_short.any() else (0.0,):
            floors = periods.ledgers.ranges(least + is_short * (short - room * capacity), shut)
            reached = driver.posing(periods.with_ranges(problem, floors))
            last = optimum.optimise(reached, None, partial(_retried, run.solution))
            if last.status is Status.OPTIMAL and answer.status is Status.OPTIMAL and not is_short.any():
                return last
            if last.status is Status.OPTIMAL:
                return last._replace(status=Status.INFEASIBLE, origin=Origin.RELAXED, doubt=answer.doubt)
        flow = flow_at(problem, driver.pattern, run.solution.power, clock=driver.clock)
        if flow.balanced and excesses(problem, flow.solution).max() <= NO_VIOLATION:
            answer = answer._replace(
                solution=flow.solution, status=Status.INFEASIBLE if is_short.any() else answer.status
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
    is_short, little, terms = most_short < 0, 0.01 * periods.ledgers.size, np.zeros((2, *ranges.shape[:-1]))
    ranges[SHORT, ..., LOW] = is_short * (most_short - little)
    terms[:, SHORT] = -1.0 * is_short, is_short / np.maximum(-most_short, little)
    return periods.costing(periods.with_ranges(problem, ranges), *terms)


def sparing_powers(periods: Periods, driver: Driver, point: Solution) -> Floats | None:
    """As Periods.ledger_powers, where the stores move the least energy that keeps the limits as well as `point` does.
    To burn energy moves more of it than to make room for it."""
    assert periods.ledgers is not None
    held = periods.ledger_powers(point)[KEPT] - ROOM * periods.ledgers.capacity
    problem = periods.problem(np.minimum(periods.reachable(), held), periods.all_open())
    problem = relaxed_to(problem, point, unkeepable_at(problem, point, A_HAIR), ROOMY)
    terms = np.zeros((2, 4, *held.shape))
    terms[0, CHARGE], terms[0, DISCHARGE] = -1.0, 1.0
    run = driver.run(Purpose.RELAXED, padded(periods.costing(problem, *terms)))
    return periods.ledger_powers(run.solution) if run.stop is Stop.CONVERGED else None
