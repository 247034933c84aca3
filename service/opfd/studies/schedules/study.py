"""Finds the best schedule in which no battery charges and discharges at once.

Charging and discharging are two variables, so a full battery can waste energy by doing both. Where its net power
would then overfill it, one direction is blocked and the problem is solved again. The other direction is blocked
instead if the battery is idle in such a period and would gain by reversing, or if a limit needs it to reverse.
"""

from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats
from opfd.grid.case import Case
from opfd.solver.answer import Answer, Origin, Purpose, Run
from opfd.solver.driver import Driver
from opfd.solver.ledgers import CHARGE, CONTENTS, DISCHARGE, TERMINALS, Ledgers
from opfd.solver.problem import AnyProblem, P, Solution, Status
from opfd.solver.settings import Clock
from opfd.solver.subproblem import Stop
from opfd.studies.fallback import fall_back, retreat
from opfd.studies.infeasibility.relief import WITHIN_TOLERANCE, unkeepable_at
from opfd.studies.outcome import Coupling, Job, Outcome, Plan, Start
from opfd.studies.schedules.diagnosis import least_battery_use, without_optimum
from opfd.studies.schedules.periods import Periods
from opfd.studies.setpoints import optimum

# A direction is blocked once a battery's net power would overfill it by this share of its capacity. That is just below
# what the independent check allows.
OVERFULL = 4e-6
# After an overfill of more than this share, the next solution is far off, so its run starts with this barrier μ.
FAR_OVERFULL, FAR_BARRIER = 0.3, 1e-2
WORTH_REVERSING = 1e-5  # the reversing of batteries ends once a round gains less than this share of the welfare
IDLE = 1e-3  # a power below this share of the battery's size counts as zero
NEEDED = 1e-4  # a limit needs a direction if the least battery use has more than this share of the size in it
# For this many solves, a direction is blocked only in the periods that waste energy. After that it is blocked in all
# periods of a battery that overfills, so that the search ends.
SELECTIVE_ROUNDS = 3
REVERSING_ROUNDS = 6  # an idle battery may be reversed only during this many solves
_SOLVED = (Status.OPTIMAL, Status.INFEASIBLE)
TOO_TIED = (
    "Factorising the schedule would take too much memory. It has too many storage devices and periods, or its grid is "
    "too densely meshed. Use longer periods, or combine storage devices that are near each other."
)


class Schedule(NamedTuple):
    """An answer for all periods, the problem that it solves, and the plan for the next warm start."""

    answer: Answer
    problem: AnyProblem
    plan: Plan | None


def find_schedule(case: Case, job: Job, start: Start) -> Outcome:
    """Find the setpoints of every period of the case's horizon. Raises InputError."""
    periods = Periods(case)
    answer, problem, plan = _best_schedule(periods, job, start)
    if answer.status is Status.OPTIMAL and periods.falls_short():
        answer = answer._replace(status=Status.INFEASIBLE, origin=Origin.RELAXED)

    def outcome(answer: Answer, plan: Plan | None = None) -> Outcome:
        prices = periods.energy_prices(answer.solution) if periods.ledgers else np.empty(0)
        coupling = Coupling(prices, periods.locate, plan)
        return Outcome(answer, case.periods, periods.split(answer.solution), coupling=coupling)

    return outcome(answer, plan)._replace(
        retreat=lambda: outcome(_without_overflow(periods, problem, retreat(problem, answer)))
    )


def _best_schedule(periods: Periods, job: Job, start: Start) -> Schedule:
    """Solve the schedule, first with the directions that the last plan blocked, and with none if that fails."""
    moved, blocked = periods.moved_on(start.plan) if start.plan else (None, periods.none_blocked())
    driver, same = job.driver(periods.problem(periods.reachable(), blocked), start.memory, TOO_TIED)
    if blocked.any():  # try the directions of the last schedule first
        answer = optimum.optimise(driver, moved, _given_up)
        if answer.status is Status.OPTIMAL or driver.runs[-1].stop is Stop.TIME_LIMIT:
            return _one_way_at_a_time(periods, driver, answer, blocked)
        moved = same = None
    blocked = periods.none_blocked()
    driver = driver.posing(periods.problem(periods.reachable(), blocked))
    answer = optimum.optimise(driver, moved or same, partial(without_optimum, periods, blocked))
    return _one_way_at_a_time(periods, driver, answer, blocked)


def _given_up(driver: Driver, _posed: AnyProblem, run: Run) -> Answer:
    """Return a stalled answer. This is the `optimum.Diagnosis` for a run whose failure needs no explanation."""
    return driver.answer(Status.STALLED, run.solution, Origin.SOLVED, run.accuracy)


def _one_way_at_a_time(periods: Periods, driver: Driver, answer: Answer, blocked: Flags) -> Schedule:
    """Block and reverse directions until no battery wastes energy, starting from the driver's `answer`."""
    ledgers, first, best, best_welfare = periods.ledgers, answer, None, -np.inf
    for rounds in count(1):
        is_optimal, start = answer.status is Status.OPTIMAL, answer.memory.solution
        found = Schedule(answer, driver.problem, periods.plan(answer.solution, blocked) if start else None)
        if ledgers is None or (best and not is_optimal):
            return best or found
        if answer.status not in _SOLVED:
            return found._replace(answer=_without_overflow(periods, driver.problem, answer, driver.clock))
        changed = _without_waste(periods, ledgers, answer.solution, blocked, is_optimal and rounds <= SELECTIVE_ROUNDS)
        if np.array_equal(changed, blocked):
            welfare = driver.runs[-1].history[-1].welfare
            if not is_optimal or rounds > REVERSING_ROUNDS or welfare - best_welfare < WORTH_REVERSING * abs(welfare):
                return best if best and best_welfare > welfare else found
            best, best_welfare, changed = found, welfare, _reversed(periods, ledgers, answer, blocked)
            if np.array_equal(changed, blocked):
                return found
        blocked, is_far = changed, bool(_overfill(periods, ledgers, answer.solution).max() > FAR_OVERFULL)
        driver = driver.posing(periods.problem(periods.reachable(), blocked), FAR_BARRIER if is_far else 0.0)
        diagnosis = _given_up if best else partial(without_optimum, periods, blocked)
        answer = optimum.optimise(driver, start, diagnosis, Purpose.CORRECTION)
        if not best and _is_worse(driver.problem, answer, first):
            changed = _as_needed(periods, ledgers, driver, first.solution, blocked)
            if not np.array_equal(changed, blocked):
                blocked, driver = changed, driver.posing(periods.problem(periods.reachable(), changed))
                answer = optimum.optimise(driver, None, partial(without_optimum, periods, blocked))
    raise AssertionError


def _is_worse(problem: AnyProblem, answer: Answer, than: Answer) -> bool:
    """Tell whether the answer has stalled, or breaks a limit that the other one keeps."""
    if answer.status is not Status.INFEASIBLE:
        return answer.status is Status.STALLED
    broken, before = (unkeepable_at(problem, one.solution, WITHIN_TOLERANCE) for one in (answer, than))
    return than.status is Status.OPTIMAL or bool((broken & ~before).any())


def _as_needed(periods: Periods, ledgers: Ledgers, driver: Driver, point: Solution, blocked: Flags) -> Flags:
    """Reverse the batteries whose blocked direction is needed to keep the limits as well as `point` does."""
    if (power := least_battery_use(periods, driver, point)) is None:
        return blocked
    net = (power[CHARGE] + power[DISCHARGE]) / ledgers.size
    changed: Flags = blocked ^ (blocked & np.stack((net < -NEEDED, net > NEEDED))).any(axis=0)
    return changed


def _overfill(periods: Periods, ledgers: Ledgers, solution: Solution) -> Floats:
    """Return how far each battery's net power would overfill it, as a share of its capacity."""
    held = ledgers.gain(solution.power[periods.units, P]).cumsum(axis=0)
    share: Floats = (held.max(axis=0) - ledgers.full) / ledgers.capacity
    return share


def _without_waste(periods: Periods, ledgers: Ledgers, solution: Solution, blocked: Flags, is_selective: bool) -> Flags:
    """Return `blocked` with the direction opposite to the net power added, for each battery that would overfill.

    If `is_selective`, that is done only in the periods where the battery wastes energy, provided that it has any.
    """
    overfills = _overfill(periods, ledgers, solution) > OVERFULL
    power = periods.ledger_powers(solution)
    is_open = overfills & ledgers.is_two_way & ~blocked.any(axis=0)
    wastes = is_open & (np.minimum(-power[CHARGE], power[DISCHARGE]) > IDLE * ledgers.size)
    chosen = np.where(wastes.any(axis=0) & is_selective, wastes, is_open)
    charges = solution.power[periods.units, P] < 0
    changed: Flags = blocked | (chosen & np.stack((~charges, charges)))
    return changed


def _reversed(periods: Periods, ledgers: Ledgers, answer: Answer, blocked: Flags) -> Flags:
    """Reverse the batteries that are idle and would gain by going in their blocked direction."""
    prices = periods.ledger_prices(answer.solution)
    worth = prices[TERMINALS] + ledgers.factors * prices[CONTENTS]  # of more power, by direction
    gains = blocked & (worth * np.array([-1, 1])[:, None, None] > answer.accuracy.least_price)
    is_idle = abs(answer.solution.power[periods.units, P]) < IDLE * ledgers.size
    changed: Flags = blocked ^ (gains.any(axis=0) & is_idle)
    return changed


def _without_overflow(periods: Periods, problem: AnyProblem, answer: Answer, clock: Clock | None = None) -> Answer:
    """Clip the setpoints of an unfinished solve, so that no battery overfills or falls below its minimum energy."""
    if (ledgers := periods.ledgers) is None:
        return answer
    power, held = answer.solution.power.copy(), np.zeros(len(ledgers.full))
    for t, (units, factors) in enumerate(zip(periods.units, ledgers.factors.swapaxes(0, 1), strict=True)):
        headroom, spare = (ledgers.full - held).clip(min=0), (held - ledgers.least[t]).clip(min=0)
        power[units, P] = p = power[units, P].clip(-headroom / factors[CHARGE], spare / factors[DISCHARGE])
        held -= p * np.where(p < 0, *factors)
    if np.array_equal(power, answer.solution.power):
        return answer
    solution, origin = fall_back(problem, answer.memory.pattern, answer.solution._replace(power=power), None, clock)
    return answer._replace(solution=solution, origin=origin)
