"""The best schedule in which no store charges and discharges at once.

Charging and discharging are two variables, so a store that is full can burn energy by doing both. Where its net power
would then overfill it, one of the two is shut and the problem is solved again. A store that is idle in such a period,
and would gain by going the other way, has the other one shut instead. So has one that a limit needs to go that way.
"""

from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats
from opfd.solver.answer import Answer, Memory, Origin, Purpose, Run
from opfd.solver.driver import Driver, recall
from opfd.solver.ledgers import CHARGE, CONTENTS, DISCHARGE, TERMINALS, Ledgers
from opfd.solver.problem import AnyProblem, P, Solution, Status
from opfd.solver.settings import Clock, Settings
from opfd.solver.subproblem import Stop
from opfd.studies import optimum
from opfd.studies.fallback import fall_back
from opfd.studies.relief import A_HAIR, unkeepable_at
from opfd.studies.schedules.periods import Periods, Plan
from opfd.studies.schedules.trouble import sparing_powers, without_optimum

OVERFULL, FAR_OVERFULL = 4e-6, 0.3  # of a capacity
FAR_BARRIER = 1e-2  # the first μ of a run that follows one so far overfull
WORTH_TURNING = 1e-5  # of the welfare: a smaller gain ends the turning
IDLE, NEEDED = 1e-3, 1e-4  # of a store's size
PICKY_ROUNDS, TURNING_ROUNDS = 3, 6  # the solves after which only what burns is shut, and after which a store may turn
_SOLVED = (Status.OPTIMAL, Status.INFEASIBLE)


class Schedule(NamedTuple):
    answer: Answer
    problem: AnyProblem
    plan: Plan | None


def find_schedule(
    periods: Periods, settings: Settings, clock: Clock, memory: Memory | None, plan: Plan | None
) -> Schedule | None:
    """None if the problem is too densely meshed to factorise."""
    start, shut = periods.moved_on(plan) if plan else (None, periods.all_open())
    pattern, same = recall(problem := periods.problem(periods.reachable(), shut), memory)
    if pattern is None:
        return None
    driver = Driver(problem, pattern, settings, clock)
    if shut.any():  # as the last schedule had it, if that still serves
        answer = optimum.optimise(driver, start, _given_up)
        if answer.status is Status.OPTIMAL or driver.runs[-1].stop is Stop.TIME_LIMIT:
            return _one_way_at_a_time(periods, driver, answer, shut)
        start = same = None
    shut = periods.all_open()
    driver = driver.posing(periods.problem(periods.reachable(), shut))
    answer = optimum.optimise(driver, start or same, partial(without_optimum, periods, shut))
    return _one_way_at_a_time(periods, driver, answer, shut)


def _given_up(driver: Driver, _posed: AnyProblem, run: Run) -> Answer:
    return driver.answer(Status.STALLED, run.solution, Origin.SOLVED, run.accuracy)


def _one_way_at_a_time(periods: Periods, driver: Driver, answer: Answer, shut: Flags) -> Schedule:
    """`answer` is that of the driver's problem, in which these are shut."""
    ledgers, first, best, best_welfare = periods.ledgers, answer, None, -np.inf
    for rounds in count(1):
        is_optimal, start = answer.status is Status.OPTIMAL, answer.memory.solution
        found = Schedule(answer, driver.problem, periods.plan(answer.solution, shut) if start else None)
        if ledgers is None or (best and not is_optimal):
            return best or found
        if answer.status not in _SOLVED:
            return found._replace(answer=without_overflow(periods, driver.problem, answer, driver.clock))
        changed = _without_burning(periods, ledgers, answer.solution, shut, is_optimal and rounds <= PICKY_ROUNDS)
        if np.array_equal(changed, shut):
            welfare = driver.runs[-1].history[-1].welfare
            if not is_optimal or rounds > TURNING_ROUNDS or welfare - best_welfare < WORTH_TURNING * abs(welfare):
                return best if best and best_welfare > welfare else found
            best, best_welfare, changed = found, welfare, _turned(periods, ledgers, answer, shut)
            if np.array_equal(changed, shut):
                return found
        shut, is_far = changed, bool(_overfill(periods, ledgers, answer.solution).max() > FAR_OVERFULL)
        driver = driver.posing(periods.problem(periods.reachable(), shut), FAR_BARRIER if is_far else 0.0)
        diagnosis = _given_up if best else partial(without_optimum, periods, shut)
        answer = optimum.optimise(driver, start, diagnosis, Purpose.CORRECTION)
        if not best and _is_worse(driver.problem, answer, first):
            changed = _as_needed(periods, ledgers, driver, first.solution, shut)
            if not np.array_equal(changed, shut):
                shut, driver = changed, driver.posing(periods.problem(periods.reachable(), changed))
                answer = optimum.optimise(driver, None, partial(without_optimum, periods, shut))
    raise AssertionError


def _is_worse(problem: AnyProblem, answer: Answer, than: Answer) -> bool:
    if answer.status is not Status.INFEASIBLE:
        return answer.status is Status.STALLED
    broken, before = (unkeepable_at(problem, one.solution, A_HAIR) for one in (answer, than))
    return than.status is Status.OPTIMAL or bool((broken & ~before).any())


def _as_needed(periods: Periods, ledgers: Ledgers, driver: Driver, point: Solution, shut: Flags) -> Flags:
    if (power := sparing_powers(periods, driver, point)) is None:
        return shut
    net = (power[CHARGE] + power[DISCHARGE]) / ledgers.size
    changed: Flags = shut ^ (shut & np.stack((net < -NEEDED, net > NEEDED))).any(axis=0)
    return changed


def _overfill(periods: Periods, ledgers: Ledgers, solution: Solution) -> Floats:
    """By store, as a share of its capacity."""
    held = ledgers.gain(solution.power[periods.units, P]).cumsum(axis=0)
    share: Floats = (held.max(axis=0) - ledgers.full) / ledgers.capacity
    return share


def _without_burning(periods: Periods, ledgers: Ledgers, solution: Solution, shut: Flags, is_picky: bool) -> Flags:
    overfills = _overfill(periods, ledgers, solution) > OVERFULL
    power = periods.ledger_powers(solution)
    is_open = overfills & ledgers.is_two_way & ~shut.any(axis=0)
    burns = is_open & (np.minimum(-power[CHARGE], power[DISCHARGE]) > IDLE * ledgers.size)
    chosen = np.where(burns.any(axis=0) & is_picky, burns, is_open)
    charges = solution.power[periods.units, P] < 0
    changed: Flags = shut | (chosen & np.stack((~charges, charges)))
    return changed


def _turned(periods: Periods, ledgers: Ledgers, answer: Answer, shut: Flags) -> Flags:
    prices = periods.ledger_prices(answer.solution)
    worth = prices[TERMINALS] + ledgers.factors * prices[CONTENTS]  # of more power, by each of the two
    gains = shut & (worth * np.array([-1, 1])[:, None, None] > answer.accuracy.least_price)
    is_idle = abs(answer.solution.power[periods.units, P]) < IDLE * ledgers.size
    changed: Flags = shut ^ (gains.any(axis=0) & is_idle)
    return changed


def without_overflow(periods: Periods, problem: AnyProblem, answer: Answer, clock: Clock | None = None) -> Answer:
    """For a solve that has stopped short: no store passes full, or goes below its floor."""
    if (ledgers := periods.ledgers) is None:
        return answer
    power, held = answer.solution.power.copy(), np.zeros(len(ledgers.full))
    for t, (units, factors) in enumerate(zip(periods.units, ledgers.factors.swapaxes(0, 1), strict=True)):
        room, spare = (ledgers.full - held).clip(min=0), (held - ledgers.least[t]).clip(min=0)
        power[units, P] = p = power[units, P].clip(-room / factors[CHARGE], spare / factors[DISCHARGE])
        held -= p * np.where(p < 0, *factors)
    if np.array_equal(power, answer.solution.power):
        return answer
    solution, origin = fall_back(problem, answer.memory.pattern, answer.solution._replace(power=power), None, clock)
    return answer._replace(solution=solution, origin=origin)
