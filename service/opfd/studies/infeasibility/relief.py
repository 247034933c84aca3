"""Finds the setpoints for a grid with limits that cannot be kept.

The devices that have an effect on those limits relieve them. All others are used as if those limits were not there,
and no further limit is broken.

1. With the unkeepable limits left out, every device is used as well as the other limits allow.
2. The ineffective devices stay there, and the effective ones minimise the violation. A device is protected from
   curtailment unless curtailing it is itself effective.
3. The protected devices are curtailed too, if every ten kW that they give up bring at least as much relief as one kVA
   at the best place.
4. The effective ones are used as well as that violation allows, and the others take up the headroom that is left.

Every stage starts from a point that keeps all other limits, so one that fails costs welfare but no safety.
Together the stages take up to seven runs.
"""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats
from opfd.solver.answer import Doubt, Found, Origin, Purpose, Run
from opfd.solver.driver import Driver, order
from opfd.solver.islands import Part, is_single_island, search_islands
from opfd.solver.ledgers import NO_BATTERY, batteries_of, in_ledgers, untied
from opfd.solver.limits import split_limits
from opfd.solver.network_models import balancing_units
from opfd.solver.newton.sensitivity import ANY_MOVE, LESS_P, MORE_P
from opfd.solver.power_flow import PowerFlow
from opfd.solver.problem import P_MIN, Q_MAX, AnyProblem, P, Solution, Status
from opfd.solver.slopes import Slopes
from opfd.solver.subproblem import Stop
from opfd.studies.relaxation import (
    NO_VIOLATION,
    excesses,
    ranked,
    relaxed_to,
    source_sizes,
    with_units_at,
    without,
)

# A device is effective if a kVA from it relieves a limit by at least this share of what a kVA at the best place in the
# grid would. Other devices would give up much output for little relief. The same ratio decides step 3.
EFFECTIVE = 0.1
WITHIN_TOLERANCE = 6e-6  # a violation so small that the independent check may still accept it
# A limit that cannot be kept is moved out by its violation and by one of these shares more, so that the problem has an
# interior. The close margin is tried first.
CLOSE_MARGIN, WIDE_MARGIN = 1e-4, 1e-2
SOFTER = 1e3  # the factor on the limits' elasticity, in runs that need not tell a small violation from none
PROTECTED_SHARE = 1 - 1e-5  # a protected device keeps at least this share of its output
NO_OUTPUT = 1e-4  # in pu: a power this small is negligible when curtailment is weighed against relief
# The slopes of each limit take one adjoint solve, so of thousands of broken limits only a sample is taken. Its size is
# SENSITIVITY_WORK divided by the number of blocks in the factors, but at least LEAST_SAMPLE.
SENSITIVITY_WORK = 5_000_000
LEAST_SAMPLE = 20


class Effects(NamedTuple):
    """How much each device can relieve the limits that cannot be kept."""

    best: Floats  # by limit, its steepest slope with respect to a unit of power anywhere
    shares: Floats  # by unit and kind of move, the most that it relieves any limit, as a share of `best`
    devices: Flags  # the units that a stage may fix
    relieves: Flags  # those of them that are effective


def unkeepable_at(problem: AnyProblem, point: Solution, least_excess: float) -> Flags:
    """Mark the limits that the point breaks. An overload at one end of a branch marks both ends."""
    unkeepable: Flags = excesses(problem, point) > least_excess
    flow = split_limits(problem, unkeepable).flow
    flow[:] = flow.any(axis=1, keepdims=True)
    return unkeepable


def weigh(problem: AnyProblem, least: Solution, idle: Solution, unkeepable: Flags) -> Effects:
    """Compute each device's effect on the limits that cannot be kept, from the slopes at the power flow `idle`."""
    best, shares = _effects(untied(problem), idle, unkeepable, ranked(problem, excesses(problem, least)))
    devices = ~problem.is_source & ~balancing_units(problem) & ~in_ledgers(problem) & _can_move(problem)
    return Effects(best, shares, devices, devices & (shares[:, ANY_MOVE] >= EFFECTIVE))


def relieve(driver: Driver, problem: AnyProblem, least: Run, idle: Solution) -> Found:
    """Return the setpoints that relieve the limits, by the stages in the module's docstring.

    `least` is the run with the least violation that all devices can reach together. `idle` is a power flow that breaks
    the same limits.
    """
    excess = excesses(problem, least.solution)
    unkeepable = unkeepable_at(problem, least.solution, NO_VIOLATION)
    best, shares, devices, effective = weigh(problem, least.solution, idle, unkeepable)
    if len(problem.ledger_size):  # what a battery can do in one period depends on all the others
        battery = batteries_of(problem)[:, P]
        helping = devices & np.isin(battery, battery[effective & (battery != NO_BATTERY)])
        effective, shares[helping] = effective | helping, 1.0
    others, none = devices & ~effective, np.zeros_like(devices)
    stages = _Stages(driver, problem, unkeepable, least)
    if excess.max() <= WITHIN_TOLERANCE or not best.any():
        stages.keep(stages.most_welfare_at_this_violation(none))
        return stages.found(Origin.RELAXED)

    unrestricted = stages.most_welfare(none)
    if not effective.any():
        stages.keep(unrestricted)
        return stages.found(Origin.RELIEVED)
    with_headroom = stages.most_welfare(effective)
    stages.keep(unrestricted or with_headroom)
    is_generating = stages.run.solution.power[:, P] > 0
    protected = devices & (np.where(is_generating, shares[:, LESS_P], shares[:, MORE_P]) < EFFECTIVE)
    stages.keep(stages.least_violation(others, protected))
    if (
        unrestricted
        and with_headroom
        and _is_worth_curtailing(problem, best, protected, stages.run.solution, with_headroom.solution)
    ):
        stages.keep(with_headroom)
        stages.keep(stages.least_violation(others, protected))
    stages.keep(stages.most_welfare_at_this_violation(others))
    if others.any():
        stages.keep(stages.most_welfare(effective))
    return stages.found(Origin.RELIEVED)


class _Stages:
    """The runs of the relief. Each fixes some devices at the best point so far, and returns None if it fails."""

    def __init__(self, driver: Driver, problem: AnyProblem, unkeepable: Flags, run: Run) -> None:
        self._driver, self._problem, self._unkeepable, self.run = driver, problem, unkeepable, run
        self._finished = True

    def most_welfare(self, fixed: Flags) -> Run | None:
        """Maximise the welfare without the limits that cannot be kept."""
        return self._stage(Purpose.RELAXED, without(self._here(fixed), self._unkeepable))

    def most_welfare_at_this_violation(self, fixed: Flags) -> Run | None:
        """Maximise the welfare without making the present violation worse.

        So near the least violation the problem may have almost no interior. A second try therefore uses a wider margin.
        """
        return self._stage(Purpose.RELAXED, self._here(fixed)) or self._stage(
            Purpose.RELAXED, self._here(fixed, WIDE_MARGIN)
        )

    def least_violation(self, fixed: Flags, protected: Flags) -> Run | None:
        """Minimise the violation without curtailing the `protected` devices."""
        point = self.run.solution
        problem = with_units_at(_keeping_output(relaxed_to(self._problem, point), protected, point), fixed, point.power)
        softness = self._problem.elasticity.clip(min=1) if len(self._problem.elasticity) else 1.0
        return self._stage(Purpose.LEAST_VIOLATION, problem._replace(elasticity=self._unkeepable * softness * SOFTER))

    def keep(self, run: Run | None) -> None:
        """Make this run the best point so far. If it is None, record that a stage has failed."""
        self.run, self._finished = run or self.run, self._finished and run is not None

    def found(self, origin: Origin) -> Found:
        if self._finished:
            return Found(Status.INFEASIBLE, self.run, origin)
        return Found(Status.INFEASIBLE, self.run, Origin.RELIEVED, Doubt.UNFINISHED)

    def _here(self, fixed: Flags, share: float = CLOSE_MARGIN) -> AnyProblem:
        """Return the problem with its limits relaxed to the best point so far, and these devices fixed there."""
        point = self.run.solution
        return with_units_at(relaxed_to(self._problem, point, self._unkeepable, share), fixed, point.power)

    def _stage(self, purpose: Purpose, problem: AnyProblem) -> Run | None:
        if self._driver.runs[-1].stop is Stop.TIME_LIMIT:
            return None
        run = self._driver.run(purpose, problem)
        return run if run.stop is Stop.CONVERGED else None


def _effects(problem: AnyProblem, idle: Solution, limits: Flags, rank: Floats) -> tuple[Floats, Floats]:
    """Return `Effects.best` and `Effects.shares` for the worst of these limits and an even sample of the others.

    Each island, and so each period, gets a sample of its own.
    """
    best, shares = np.zeros(len(limits)), np.zeros((len(idle.power), 3))

    def weigh_part(part: Part) -> bool | None:
        rows = limits[part.limits].nonzero()[0]
        if not len(rows) or (pattern := order(part.problem)) is None:
            return True
        count = max(LEAST_SAMPLE, SENSITIVITY_WORK // (len(pattern.order) + len(pattern.column)))
        if len(rows) > count and not is_single_island(part.problem):
            return None
        chosen, flow = np.zeros(len(part.limits), np.bool_), PowerFlow(part.problem, pattern, part.of(idle))
        chosen[rows[:: 1 + len(rows) // count]] = chosen[rank[part.limits].argmax()] = True
        flow.move_to(idle.power[part.units])
        best[part.limits], shares[part.units] = Slopes(flow).effects_on(chosen)
        return True

    list(search_islands(Part.whole(problem), weigh_part))
    return best, shares


def _keeping_output(problem: AnyProblem, protected: Flags, point: Solution) -> AnyProblem:
    """Return the problem in which the protected units may come no nearer to P = 0 than they are at `point`."""
    p, (low, high) = PROTECTED_SHARE * point.power[:, P], problem.p_range.T
    p = p.clip(low, high)
    p_range = np.column_stack((np.where(protected & (p > 0), p, low), np.where(protected & (p < 0), p, high)))
    return problem._replace(p_range=p_range)


def _can_move(problem: AnyProblem) -> Flags:
    moves: Flags = (np.diff(problem.p_range) > 0).ravel() | (np.diff(problem.q_range) > 0).ravel()
    return moves


def _is_worth_curtailing(
    problem: AnyProblem, best: Floats, protected: Flags, before: Solution, after: Solution
) -> bool:
    """Tell whether curtailing the protected devices buys enough relief."""
    given_up = (abs(before.power[protected, P]) - abs(after.power[protected, P])).clip(min=0).sum()
    weighed = best > 0
    violation = [_in_row_units(problem, point)[weighed].clip(min=0) for point in (before, after)]
    relief = ((violation[0] - violation[1]) / best[weighed]).max(initial=0.0)
    return bool(EFFECTIVE * given_up <= relief + NO_OUTPUT)


def _in_row_units(problem: AnyProblem, point: Solution) -> Floats:
    """Return the excesses, with those of the sources as powers."""
    excess = excesses(problem, point)
    split_limits(problem, excess).unit[:, P_MIN : Q_MAX + 1] *= source_sizes(problem, point).repeat(2, axis=1)
    return excess
