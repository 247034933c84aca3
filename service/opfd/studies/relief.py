"""The setpoints for a grid with limits that cannot be kept.

The devices that have an effect on those limits relieve them. All others are used as if those limits were not there,
and no further limit is broken.

1. With the unkeepable limits left out, every device is used as well as the other limits allow.
2. The others stay there, and the effective ones find the least violation. A device is spared, and keeps its output,
   unless to give that up is itself effective.
3. The spared ones make room for more relief, if ten kW of their output buy at least one kVA at the best place.
4. The effective ones are used as well as that violation allows, and the others take up the room that they leave.

Every stage starts from a point that keeps all other limits, so one that fails costs welfare but no safety.
"""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats
from opfd.solver.answer import Doubt, Found, Origin, Purpose, Run
from opfd.solver.driver import Driver, order
from opfd.solver.flows import effects_on
from opfd.solver.ledgers import NO_STORE, in_ledgers, stores_of, untied
from opfd.solver.newton.ordering import Pattern
from opfd.solver.newton.sensitivity import ANY_MOVE, LESS_P, MORE_P
from opfd.solver.problem import P_MIN, Q_MAX, AnyProblem, P, Problem, Solution, Status, split_prices
from opfd.solver.subproblem import Stop
from opfd.studies.islands import halves
from opfd.studies.relaxation import (
    NO_VIOLATION,
    excesses,
    is_held,
    ranked,
    relaxed_to,
    source_sizes,
    with_units_at,
    without,
)

EFFECTIVE = 0.1  # of what a kVA does at the best place
A_HAIR = 6e-6  # a violation that the check may yet let pass
CLOSE, ROOMY = 1e-4, 1e-2  # of a violation: how far beyond it a limit is put
SOFTER = 1e3  # for a least violation that need not be told from none
ALL_BUT_ROUNDING = 1 - 1e-5
NO_OUTPUT = 1e-4
SENSITIVITY_WORK = 5_000_000  # blocks: the limits that are weighed, times the size of the factors


class Effects(NamedTuple):
    best: Floats  # as flows.effects_on
    shares: Floats
    devices: Flags  # the units that a stage may fix
    relieves: Flags  # those of them that are effective


def unkeepable_at(problem: AnyProblem, point: Solution, least_excess: float) -> Flags:
    unkeepable: Flags = excesses(problem, point) > least_excess
    flow = split_prices(problem, unkeepable).flow
    flow[:] = flow.any(axis=1, keepdims=True)
    return unkeepable


def weigh(driver: Driver, problem: AnyProblem, least: Solution, rest: Solution, unkeepable: Flags) -> Effects:
    best, shares = _effects(
        untied(problem), driver.pattern, rest, unkeepable, ranked(problem, excesses(problem, least))
    )
    devices = ~problem.is_source & ~_balances(problem) & ~in_ledgers(problem) & _can_move(problem)
    return Effects(best, shares, devices, devices & (shares[:, ANY_MOVE] >= EFFECTIVE))


def relieve(driver: Driver, problem: AnyProblem, least: Run, rest: Solution) -> Found:
    """`least` is the least violation of `problem` that all devices can reach together, and `rest` a power flow that
    breaks the same limits."""
    excess = excesses(problem, least.solution)
    unkeepable = unkeepable_at(problem, least.solution, NO_VIOLATION)
    best, shares, devices, effective = weigh(driver, problem, least.solution, rest, unkeepable)
    if len(problem.ledger_size):  # what a store can do in one period depends on all the others
        store = stores_of(problem)[:, P]
        helping = devices & np.isin(store, store[effective & (store != NO_STORE)])
        effective, shares[helping] = effective | helping, 1.0
    others, none = devices & ~effective, np.zeros_like(devices)
    stages = _Stages(driver, problem, unkeepable, least)
    if excess.max() <= A_HAIR or not best.any():
        stages.keep(stages.most_welfare_at_this_violation(none))
        return stages.found(Origin.RELAXED)

    selfish = stages.most_welfare(none)
    if not effective.any():
        stages.keep(selfish)
        return stages.found(Origin.RELIEVED)
    making_room = stages.most_welfare(effective)
    stages.keep(selfish or making_room)
    is_generating = stages.run.solution.power[:, P] > 0
    spared = devices & (np.where(is_generating, shares[:, LESS_P], shares[:, MORE_P]) < EFFECTIVE)
    stages.keep(stages.least_violation(others, spared))
    if selfish and making_room and _pays(problem, best, spared, stages.run.solution, making_room.solution):
        stages.keep(making_room)
        stages.keep(stages.least_violation(others, spared))
    stages.keep(stages.most_welfare_at_this_violation(others))
    if others.any():
        stages.keep(stages.most_welfare(effective))
    return stages.found(Origin.RELIEVED)


class _Stages:
    """Each stage has some devices fixed at the point so far, and answers with its run if that converged."""

    def __init__(self, driver: Driver, problem: AnyProblem, unkeepable: Flags, run: Run) -> None:
        self._driver, self._problem, self._unkeepable, self.run = driver, problem, unkeepable, run
        self._finished = True

    def most_welfare(self, fixed: Flags) -> Run | None:
        return self._stage(Purpose.RELAXED, without(self._here(fixed), self._unkeepable))

    def most_welfare_at_this_violation(self, fixed: Flags) -> Run | None:
        """So near the least violation there may be next to no room. A second try has more."""
        return self._stage(Purpose.RELAXED, self._here(fixed)) or self._stage(Purpose.RELAXED, self._here(fixed, ROOMY))

    def least_violation(self, fixed: Flags, spared: Flags) -> Run | None:
        point = self.run.solution
        problem = with_units_at(_keeping_output(relaxed_to(self._problem, point), spared, point), fixed, point.power)
        softness = self._problem.elasticity.clip(min=1) if len(self._problem.elasticity) else 1.0
        return self._stage(Purpose.LEAST_VIOLATION, problem._replace(elasticity=self._unkeepable * softness * SOFTER))

    def keep(self, run: Run | None) -> None:
        self.run, self._finished = run or self.run, self._finished and run is not None

    def found(self, origin: Origin) -> Found:
        if self._finished:
            return Found(Status.INFEASIBLE, self.run, origin)
        return Found(Status.INFEASIBLE, self.run, Origin.RELIEVED, Doubt.UNFINISHED)

    def _here(self, fixed: Flags, share: float = CLOSE) -> AnyProblem:
        point = self.run.solution
        return with_units_at(relaxed_to(self._problem, point, self._unkeepable, share), fixed, point.power)

    def _stage(self, purpose: Purpose, problem: AnyProblem) -> Run | None:
        if self._driver.runs[-1].stop is Stop.TIME_LIMIT:
            return None
        run = self._driver.run(purpose, problem)
        return run if run.stop is Stop.CONVERGED else None


def _effects(
    problem: AnyProblem, pattern: Pattern, rest: Solution, limits: Flags, rank: Floats
) -> tuple[Floats, Floats]:
    """Of the worst of these limits, and as many more as there is time for, spread over the grid. Each island, and so
    each period, has that time for itself."""
    rows = limits.nonzero()[0]
    count = max(20, SENSITIVITY_WORK // (len(pattern.order) + len(pattern.column)))
    if len(rows) <= count or not (parts := halves(problem)):
        chosen = np.zeros_like(limits)
        chosen[rows[:: 1 + len(rows) // count]] = chosen[rank.argmax()] = True
        return effects_on(problem, pattern, rest, chosen)
    best, shares = np.zeros(len(limits)), np.zeros((len(rest.power), 3))
    for part in parts:
        if limits[part.limits].any() and (own := order(part.problem)):
            found = _effects(part.problem, own, part.of(rest), limits[part.limits], rank[part.limits])
            best[part.limits], shares[part.units] = found
    return best, shares


def _keeping_output(problem: AnyProblem, spared: Flags, point: Solution) -> AnyProblem:
    """These units may not come nearer to P = 0 than they are."""
    p, (low, high) = ALL_BUT_ROUNDING * point.power[:, P], problem.p_range.T
    p = p.clip(low, high)
    p_range = np.column_stack((np.where(spared & (p > 0), p, low), np.where(spared & (p < 0), p, high)))
    return problem._replace(p_range=p_range)


def _can_move(problem: AnyProblem) -> Flags:
    moves: Flags = (np.diff(problem.p_range) > 0).ravel() | (np.diff(problem.q_range) > 0).ravel()
    return moves


def _balances(problem: AnyProblem) -> Flags:
    """The devices that stand in for a source, or that hold a voltage. They cannot be fixed while others move."""
    if not isinstance(problem, Problem):
        return np.zeros_like(problem.is_source)
    holds = ~np.isnan(problem.reference_angle) | is_held(problem)
    holds[problem.unit_node[problem.is_source]] = False
    balances: Flags = holds[problem.unit_node]
    return balances


def _pays(problem: AnyProblem, best: Floats, spared: Flags, before: Solution, after: Solution) -> bool:
    given_up = (abs(before.power[spared, P]) - abs(after.power[spared, P])).clip(min=0).sum()
    weighed = best > 0
    violation = [_in_row_units(problem, point)[weighed].clip(min=0) for point in (before, after)]
    relief = ((violation[0] - violation[1]) / best[weighed]).max(initial=0.0)
    return bool(EFFECTIVE * given_up <= relief + NO_OUTPUT)


def _in_row_units(problem: AnyProblem, point: Solution) -> Floats:
    """The excesses, those of the sources as powers."""
    excess = excesses(problem, point)
    split_prices(problem, excess).unit[:, P_MIN : Q_MAX + 1] *= source_sizes(problem, point).repeat(2, axis=1)
    return excess
