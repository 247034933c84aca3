"""One solve: the method of multipliers, and what follows when it finds no optimum.

    warm ─→ cold ─→ least violation ─┬─ none ─→ retry ──────────────────────→ optimal, or stalled
                                     ├─ some ─→ relaxed ────────────────────→ infeasible
                                     └─ fails → least imbalance ─┬─ some ───→ infeasible: no power flow
                                                                 └─ none ───→ least violation again, from there

A run that fails proves nothing. Only one that converges to a least violation or imbalance says "infeasible".
"""

from collections.abc import Callable

import numpy as np

from opfd.solver.answer import Answer, Doubt, Memory, Origin, Purpose, Run
from opfd.solver.bus import BusSubproblem
from opfd.solver.fallback import fall_back, flow_at, stable_flow
from opfd.solver.kernels.model import LEAST_IMBALANCE, LEAST_VIOLATION, WELFARE
from opfd.solver.kernels.ordering import Pattern, find_pattern
from opfd.solver.multipliers import method_of_multipliers
from opfd.solver.padding import compensated, padded, splits_alike
from opfd.solver.problem import Problem, Solution, Status, count_limits
from opfd.solver.relax import relaxed_to, with_devices_at, without_grid_limits
from opfd.solver.settings import Clock, Progress, Settings
from opfd.solver.sharing import shared_evenly
from opfd.solver.subproblem import Accuracy, Stop, Subproblem

ORDERING_WORK = 200_000_000  # keeps the factors under a gigabyte; a 10,000-bus transmission grid needs 1% of it
NO_VIOLATION = 3e-6
NO_IMBALANCE = 1e-4

_LIMITS = {Stop.TIME_LIMIT: Status.TIME_LIMIT, Stop.ITERATION_LIMIT: Status.ITERATION_LIMIT}
_GOALS = {Purpose.LEAST_VIOLATION: LEAST_VIOLATION, Purpose.LEAST_IMBALANCE: LEAST_IMBALANCE}
_AS_POSED = (Purpose.WARM, Purpose.COLD, Purpose.RETRY)


def _settings_for(purpose: Purpose, settings: Settings) -> Settings:
    if purpose is Purpose.COLD:
        return settings
    if purpose in (Purpose.WARM, Purpose.CORRECTION):
        return settings._replace(
            rho_initial=max(settings.rho_initial, settings.rho_ample),
            barrier_initial=settings.barrier_final * settings.tolerance,
            subproblem_steps=40,
        )
    if purpose is Purpose.RETRY:
        return settings._replace(
            rho_initial=max(settings.rho_initial, 1e5),
            rho_hopeless=settings.rho_largest,
            barrier_shrink=0.3,
            barrier_power=1.0,
            subproblem_steps=500,
        )
    own = Settings(tolerance=1e-6, rho_initial=1e4, multiplier_tolerance=0.0)  # a diagnosis needs no user's options
    if purpose is Purpose.LEAST_VIOLATION:
        return own._replace(
            multiplier_bound=np.inf, barrier_initial=0.1, rho_ample=1e9, rho_hopeless=1e13, rho_largest=1e14
        )
    if purpose is Purpose.LEAST_IMBALANCE:  # a fixed penalty: plain least squares
        return own._replace(rho_initial=100.0, rho_growth=1.0, multiplier_bound=0.0, residual_small=np.inf)
    return own._replace(
        rho_initial=100.0, rho_hopeless=own.rho_largest, multiplier_bound=np.inf, subproblem_steps=60, max_iterations=30
    )


class _Solve:
    def __init__(self, problem: Problem, pattern: Pattern, settings: Settings, clock: Clock) -> None:
        self.problem, self.pattern, self.settings, self.clock = problem, pattern, settings, clock
        self.padded = padded(problem)
        self.runs: list[Run] = []

    def run(self, purpose: Purpose, problem: Problem, start: Solution | None = None) -> Run:
        settings = _settings_for(purpose, self.settings)
        subproblem: Subproblem
        if self.settings.formulation == "line_end" and purpose in _AS_POSED:
            from opfd.solver.line_end.subproblem import LineEndSubproblem  # only this formulation needs SciPy

            subproblem = LineEndSubproblem(problem, settings, start)
        else:
            subproblem = BusSubproblem(problem, self.pattern, settings, _GOALS.get(purpose, WELFARE), start)
        stop, history = method_of_multipliers(subproblem, settings, self.clock)
        self.runs.append(Run(purpose, stop, history, *subproblem.outcome()))
        return self.runs[-1]

    def optimise(self, previous: Solution | None) -> Answer:
        if previous is not None:
            warm = self.run(Purpose.WARM, self.padded, previous)
            if warm.stop is Stop.CONVERGED:
                return self.solved(Status.OPTIMAL, warm)
            if warm.stop is Stop.TIME_LIMIT:
                return self.stopped(warm, None)
        cold = self.run(Purpose.COLD, self.padded)
        if cold.stop is Stop.CONVERGED:
            return self.solved(Status.OPTIMAL, cold)
        return self.stopped(cold, None) if cold.stop in _LIMITS else self.diagnose(cold)

    def diagnose(self, cold: Run) -> Answer:
        least = self.run(Purpose.LEAST_VIOLATION, self.padded)
        if least.stop not in (Stop.CONVERGED, Stop.TIME_LIMIT):
            flow = self.run(Purpose.LEAST_IMBALANCE, without_grid_limits(self.problem))
            if flow.stop is not Stop.CONVERGED:
                return self.stopped(cold, None)
            if flow.history[-1].residual > NO_IMBALANCE:
                return self.without_power_flow(flow)
            least = self.run(Purpose.LEAST_VIOLATION, self.padded, _without_prices(flow.solution))
        if least.stop is not Stop.CONVERGED:
            return self.stopped(cold, None)

        relaxed, violation = relaxed_to(self.padded, least.solution)
        if violation > NO_VIOLATION:
            best = self.run(Purpose.RELAXED, relaxed)
            return self.solved(Status.INFEASIBLE, best if best.stop is Stop.CONVERGED else least)
        retry = self.run(Purpose.RETRY, relaxed, _without_prices(least.solution))
        if retry.stop is Stop.CONVERGED:
            return self.solved(Status.OPTIMAL, retry)
        return self.stopped(retry, least.solution)

    def solved(self, status: Status, run: Run) -> Answer:
        if stable := stable_flow(self.problem, self.pattern, run.solution, run.accuracy.swing):
            if status is Status.OPTIMAL:
                safe = self.run(Purpose.LEAST_VIOLATION, self.padded).solution
                return self.stopped(run, safe)._replace(doubt=Doubt.UNSTABLE)
            return self.answer(status, stable, Origin.SOLVED, run.accuracy)
        if self.padded is self.problem:
            power = shared_evenly(self.problem, run.solution.power)
            solution = run.solution if power is run.solution.power else run.solution._replace(power=power)
            return self.answer(status, solution, Origin.SOLVED, run.accuracy)

        exact = flow_at(self.problem, self.pattern, run.solution.power, run.solution)
        if not splits_alike(self.problem, exact.solution, self.padded, run.solution):
            self.padded = self.problem
            return self.optimise(None)
        if status is Status.OPTIMAL and not exact.keeps_limits:
            moved = compensated(self.problem, exact.solution, self.padded, run.solution)
            run = self.run(Purpose.CORRECTION, moved, run.solution)
            if run.stop is not Stop.CONVERGED:
                return self.stopped(run, None)
            exact = flow_at(self.problem, self.pattern, run.solution.power, run.solution)
        solution = exact.solution._replace(node_price=run.solution.node_price, limit_price=run.solution.limit_price)
        return self.answer(status, solution, Origin.SOLVED, run.accuracy)

    def without_power_flow(self, run: Run) -> Answer:
        """No voltage or current is known, so no setpoint is known to be safe but the one nearest zero.

        Where the devices are all the generation there is, they stay where the imbalance is least.
        """
        if not self.problem.is_source.any():
            return self.answer(Status.INFEASIBLE, run.solution, Origin.SOLVED, run.accuracy)
        idle = flow_at(self.problem, self.pattern, np.zeros_like(run.solution.power)).solution.power
        run = self.run(Purpose.LEAST_IMBALANCE, with_devices_at(without_grid_limits(self.problem), idle))
        return self.answer(Status.INFEASIBLE, run.solution, Origin.NEAREST_ZERO, run.accuracy)

    def stopped(self, last: Run, safe: Solution | None) -> Answer:
        status = Status.TIME_LIMIT if self.runs[-1].stop is Stop.TIME_LIMIT else _LIMITS.get(last.stop, Status.STALLED)
        return self.answer(status, *fall_back(self.problem, self.pattern, last.solution, safe), last.accuracy)

    def answer(self, status: Status, solution: Solution, origin: Origin, accuracy: Accuracy) -> Answer:
        history = next(run.history for run in reversed(self.runs) if run.purpose in _AS_POSED)
        memory = Memory(self.problem.ends, self.pattern, solution if status is Status.OPTIMAL else None)
        return Answer(status, solution, origin, accuracy, history, self.runs, memory)


def _without_prices(solution: Solution) -> Solution:
    return solution._replace(node_price=0 * solution.node_price, limit_price=0 * solution.limit_price)


def retreat(problem: Problem, answer: Answer) -> Answer:
    """For an optimum that has failed the independent check: the answer of a stalled solve."""
    solution, origin = fall_back(problem, answer.memory.pattern, answer.solution, None)
    memory = answer.memory._replace(solution=None)
    return answer._replace(
        status=Status.STALLED, solution=solution, origin=origin, memory=memory, doubt=Doubt.FAILED_CHECK
    )


def order(problem: Problem) -> Pattern | None:
    """None if the grid is too densely meshed to factorise."""
    pattern, finished = find_pattern(len(problem.band), problem.ends, ORDERING_WORK)
    return pattern if finished else None


def solve(
    problem: Problem,
    settings: Settings,
    memory: Memory | None = None,
    monitor: Callable[[Progress], None] | None = None,
) -> Answer | None:
    """None if the grid is too densely meshed to factorise. A memory that does not fit the problem is ignored."""
    clock, previous = Clock(settings.time_limit_s, monitor), None
    pattern: Pattern | None
    if memory and len(memory.pattern.order) == len(problem.band) and np.array_equal(memory.ends, problem.ends):
        pattern, known = memory.pattern, memory.solution
        if known and len(known.power) == len(problem.unit_node) and len(known.limit_price) == count_limits(problem):
            previous = known if settings.formulation == "bus" else None
    else:
        pattern = order(problem)
    return None if pattern is None else _Solve(problem, pattern, settings, clock).optimise(previous)
