"""Finds out why a run has found no schedule, and what can be done instead.

1. An island that can have no power flow in some period is left out of that period, and solved separately.
2. The batteries are asked for no more energy than they hold when idle, and the grid is diagnosed as at one instant.
3. The devices that relieve a limit are fixed, and the batteries come as near to their minimum energy as they can.
4. The welfare is maximised with that shortfall allowed.
"""

from functools import partial

import numpy as np

from opfd.arrays import Flags, Floats
from opfd.solver.answer import Answer, Doubt, Found, Origin, Purpose, Run
from opfd.solver.driver import Driver
from opfd.solver.islands import Part, joined, part_of
from opfd.solver.ledgers import CHARGE, DISCHARGE, KEPT, SHORT, Ledgers, untied
from opfd.solver.network_models import padded
from opfd.solver.power_flow import flow_at
from opfd.solver.problem import LOW, AnyProblem, Solution, Status
from opfd.solver.subproblem import Stop
from opfd.studies.fallback import stopped
from opfd.studies.infeasibility.diagnosis import NO_MISMATCH, retry
from opfd.studies.infeasibility.relief import WIDE_MARGIN, WITHIN_TOLERANCE, unkeepable_at, weigh
from opfd.studies.infeasibility.unsolvable_islands import emptied, failing_nodes, unsolvable_nodes
from opfd.studies.relaxation import (
    NO_VIOLATION,
    excesses,
    relaxed_to,
    with_units_at,
    without,
    without_grid_limits,
    without_held_voltages,
)
from opfd.studies.schedules.periods import ENERGY_MARGIN, REACHED, Periods
from opfd.studies.setpoints import optimum

WIDER_MARGIN = 2e-3  # replaces ENERGY_MARGIN in a second try, if the first fails
LEAST_NEED = 0.01  # in the cost of a shortfall, a battery's need counts as at least this share of its size


def without_optimum(
    periods: Periods, blocked: Flags, driver: Driver, posed: AnyProblem, cold: Run
) -> Found | Answer | None:
    """Diagnose a schedule whose run has failed, by the steps in the module's docstring."""
    loose, unsolvable = untied(driver.problem), _unsolvable_nodes(periods, blocked, driver)
    if not unsolvable.any():
        return _with_power_flows(periods, blocked, driver, posed, cold)
    part = part_of(loose, unsolvable)
    idle = with_units_at(part.problem, np.isin(part.units, periods.units), np.zeros((len(part.units), 2)))
    alone = optimum.optimise(driver.for_part(idle), None)
    others = driver.posing(emptied(without_held_voltages(driver.problem, unsolvable), unsolvable))
    answers = [optimum.optimise(others, None, partial(_with_power_flows, periods, blocked)), alone]
    both = joined(loose, [Part.whole(loose), part], answers)
    return driver.answer(both.status, both.solution, both.origin, both.accuracy, both.doubt)


def _unsolvable_nodes(periods: Periods, blocked: Flags, driver: Driver) -> Flags:
    """Mark the islands that have no power flow at zero output, and that the devices cannot give one.

    If the batteries have the power to do so but not the energy, every island without a flow at zero output is marked.
    """

    def has_flow(on: Driver, problem: AnyProblem) -> bool:
        run = on.run(Purpose.LEAST_IMBALANCE, without_grid_limits(problem))
        return run.stop is Stop.CONVERGED and run.history[-1].residual <= NO_MISMATCH

    loose = untied(driver.problem)
    at_zero = unsolvable_nodes(without_held_voltages(loose), driver.clock)
    if not at_zero.any():
        return at_zero
    always = at_zero.copy()
    always[at_zero] = failing_nodes(part_of(loose, at_zero).problem, lambda one: has_flow(driver.for_part(one), one))
    if np.array_equal(always, at_zero):
        return always
    others = emptied(without_held_voltages(_without_targets(periods, blocked, driver), always), always)
    return always if has_flow(driver, others) else at_zero


def _idle_energy(ledgers: Ledgers) -> Floats:
    """Return what each battery holds after each period if its power stays nearest zero."""
    return ledgers.gain(np.clip(0.0, *np.moveaxis(ledgers.p_range, -1, 0))).cumsum(axis=0)


def _without_targets(periods: Periods, blocked: Flags, driver: Driver) -> AnyProblem:
    """Return the problem with each battery's minimum energy lowered to what it holds if it stays idle."""
    if periods.ledgers is None:
        return driver.problem
    least = np.minimum(periods.reachable(), _idle_energy(periods.ledgers))
    return periods.with_ranges(driver.problem, periods.ledgers.ranges(least, blocked))


def _with_power_flows(
    periods: Periods, blocked: Flags, driver: Driver, posed: AnyProblem, cold: Run
) -> Found | Answer | None:
    """Diagnose a schedule in which every island has a power flow."""
    if periods.ledgers is None:
        return optimum.diagnosed(driver, posed, cold)
    least, idle = periods.reachable(), _idle_energy(periods.ledgers)
    if not (least > idle).any():
        return optimum.diagnosed(driver, posed, cold)
    answer = optimum.optimise(driver.posing(_without_targets(periods, blocked, driver)), None)
    if answer.status not in (Status.OPTIMAL, Status.INFEASIBLE):
        return answer
    return _towards_minimum_energy(periods, blocked, driver, answer, least, (idle - least).clip(max=0))


def _towards_minimum_energy(
    periods: Periods, blocked: Flags, driver: Driver, answer: Answer, least: Floats, most_short: Floats
) -> Answer:
    """Bring the batteries as near to their minimum energy as the grid allows, and then maximise the welfare."""
    assert periods.ledgers is not None
    point, capacity, problem = answer.solution, periods.ledgers.capacity, driver.problem
    unkeepable = unkeepable_at(problem, point, WITHIN_TOLERANCE)
    if unkeepable.any():
        problem = with_units_at(problem, weigh(problem, point, point, unkeepable).relieves, point.power)
    problem = relaxed_to(without(problem, unkeepable), point)

    asking = _least_shortfall(periods, problem, periods.ledgers.ranges(least, blocked), most_short)
    run = driver.run(Purpose.RELAXED, padded(asking))
    if run.stop is Stop.CONVERGED:
        short = periods.ledger_powers(run.solution)[SHORT]
        is_short = short < -REACHED * capacity
        for margin in (ENERGY_MARGIN, WIDER_MARGIN) if is_short.any() else (0.0,):
            floors = periods.ledgers.ranges(least + is_short * (short - margin * capacity), blocked)
            reached = driver.posing(periods.with_ranges(problem, floors))
            last = optimum.optimise(reached, None, partial(_retried, run.solution))
            if last.status is Status.OPTIMAL and answer.status is Status.OPTIMAL and not is_short.any():
                return last
            if last.status is Status.OPTIMAL:
                return last._replace(status=Status.INFEASIBLE, origin=Origin.RELAXED, doubt=answer.doubt)
        flow = flow_at(problem, driver.pattern, run.solution.power, clock=driver.clock)
        if flow.converged and excesses(problem, flow.solution).max() <= NO_VIOLATION:
            answer = answer._replace(
                solution=flow.solution, status=Status.INFEASIBLE if is_short.any() else answer.status
            )
    if answer.status is Status.INFEASIBLE:
        return answer._replace(doubt=Doubt.UNFINISHED)
    is_late = driver.runs[-1].stop is Stop.TIME_LIMIT
    return answer._replace(status=Status.TIME_LIMIT if is_late else Status.STALLED, origin=Origin.KEPT)


def _retried(safe: Solution, driver: Driver, posed: AnyProblem, _failed: Run) -> Found | Answer:
    """Retry from the point `safe`. With that argument bound, this is an `optimum.Diagnosis`."""
    run = retry(driver, posed, safe)
    return Found(Status.OPTIMAL, run) if run.stop is Stop.CONVERGED else stopped(driver, run, safe)


def _least_shortfall(periods: Periods, problem: AnyProblem, ranges: Floats, most_short: Floats) -> AnyProblem:
    """Return the problem that minimises the batteries' shortfall from their minimum energy.

    A shortfall s from a need n costs s + s² / n, so that batteries behind one cable fall short by equal shares.
    """
    assert periods.ledgers is not None
    is_short, little, terms = most_short < 0, LEAST_NEED * periods.ledgers.size, np.zeros((2, *ranges.shape[:-1]))
    ranges[SHORT, ..., LOW] = is_short * (most_short - little)
    terms[:, SHORT] = -1.0 * is_short, is_short / np.maximum(-most_short, little)
    return periods.costing(periods.with_ranges(problem, ranges), *terms)


def least_battery_use(periods: Periods, driver: Driver, point: Solution) -> Floats | None:
    """Find the least battery use that keeps the limits as well as `point` does, in the shape of `ledger_powers`.

    Charging and discharging at once moves more energy than emptying a battery beforehand, so this avoids it.
    """
    assert periods.ledgers is not None
    held = periods.ledger_powers(point)[KEPT] - ENERGY_MARGIN * periods.ledgers.capacity
    problem = periods.problem(np.minimum(periods.reachable(), held), periods.none_blocked())
    problem = relaxed_to(problem, point, unkeepable_at(problem, point, WITHIN_TOLERANCE), WIDE_MARGIN)
    terms = np.zeros((2, 4, *held.shape))
    terms[0, CHARGE], terms[0, DISCHARGE] = -1.0, 1.0
    run = driver.run(Purpose.RELAXED, padded(periods.costing(problem, *terms)))
    return periods.ledger_powers(run.solution) if run.stop is Stop.CONVERGED else None
