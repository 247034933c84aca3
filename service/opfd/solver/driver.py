"""The runs of one solve: the method of multipliers with the settings for each purpose, under one clock."""

import numpy as np

from opfd.solver.answer import Answer, Doubt, Found, Memory, Origin, Purpose, Run
from opfd.solver.bus_subproblem import BusSubproblem
from opfd.solver.limits import count_limits
from opfd.solver.multipliers import method_of_multipliers
from opfd.solver.newton.model import LEAST_IMBALANCE, LEAST_VIOLATION, WELFARE
from opfd.solver.newton.ordering import Pattern, find_pattern
from opfd.solver.problem import AnyProblem, Problem, Solution, Status, count_nodes, joined_nodes
from opfd.solver.settings import Clock, Settings
from opfd.solver.subproblem import Accuracy, Stop, Subproblem

ORDERING_WORK = 200_000_000  # a square lattice of 27,000 buses takes this, and a 10,000-bus transmission grid 1% of it
TIED_WORK = 3  # times as much for a schedule; 200 stores over 96 periods may take half of that

_GOALS = {Purpose.LEAST_VIOLATION: LEAST_VIOLATION, Purpose.LEAST_IMBALANCE: LEAST_IMBALANCE}
_AS_POSED = (Purpose.WARM, Purpose.COLD, Purpose.RETRY)
_ONCE_MORE = {Purpose.COLD: Purpose.RETRY} | {
    same: same for same in (Purpose.RETRY, Purpose.CORRECTION, Purpose.RELAXED)
}
_BY_ROUNDING = (Stop.STEPS_FAILED, Stop.RESIDUAL_STUCK)
MANY_NODES = 1000  # with fewer, long steps from a flat start save little, and more often end at a worse local optimum

SCALED_PRICE = 1.0
"""A limit that is far out of reach makes the prices of a least violation huge. Against them the barrier is negligible,
and the steps may wander without end in directions that hardly change the violation. A second run then scales the
violation down to prices of this size. The first does not, because weak devices are then solved less accurately."""


def _gentle(settings: Settings) -> Settings:
    """At a large ρ the binding limits swamp the curvature along them, and its rounding errors steer the last steps.
    With the multipliers nearly right, a small ρ does as well."""
    return settings._replace(
        rho_initial=1e4,
        rho_growth=2.0,
        rho_hopeless=settings.rho_largest,
        barrier_initial=settings.barrier_final * settings.tolerance,
        subproblem_steps=40,
        stride=1.0,
        max_iterations=min(settings.max_iterations, 30),
    )


def _settings_for(purpose: Purpose, settings: Settings) -> Settings:
    if purpose is Purpose.COLD:
        return settings
    if purpose in (Purpose.WARM, Purpose.CORRECTION):
        if barrier := settings.far_barrier:
            rho = max(settings.rho_initial, 100 / barrier)
            return settings._replace(rho_initial=rho, barrier_initial=barrier, subproblem_steps=40)
        return settings._replace(
            rho_initial=max(settings.rho_initial, settings.rho_ample),
            barrier_initial=settings.barrier_final * settings.tolerance,
            subproblem_steps=40,
            stride=1e3,
        )
    if purpose is Purpose.RETRY:
        return settings._replace(
            rho_initial=max(settings.rho_initial, 1e5),
            rho_hopeless=settings.rho_largest,
            barrier_shrink=0.3,
            barrier_power=1.0,
            subproblem_steps=500,
            stride=1.0,
        )
    own = Settings(tolerance=1e-6, rho_initial=1e4, multiplier_tolerance=0.0)  # a diagnosis needs no user's options
    if purpose is Purpose.LEAST_VIOLATION:
        return own._replace(
            multiplier_bound=np.inf, barrier_initial=0.1, rho_ample=1e9, rho_hopeless=1e13, rho_largest=1e14
        )
    if purpose is Purpose.LEAST_IMBALANCE:  # a fixed penalty: plain least squares
        return own._replace(rho_initial=100.0, rho_growth=1.0, multiplier_bound=0.0, residual_small=np.inf)
    return own._replace(rho_initial=100.0, rho_hopeless=own.rho_largest, multiplier_bound=np.inf, max_iterations=30)


class Driver:
    def __init__(self, problem: AnyProblem, pattern: Pattern, settings: Settings, clock: Clock) -> None:
        self.problem, self.pattern, self.settings, self.clock = problem, pattern, settings, clock
        self.runs: list[Run] = []

    def for_part(self, problem: AnyProblem) -> "Driver":
        """For some of the islands, with the same clock and the same list of runs."""
        pattern = find_pattern(count_nodes(problem), joined_nodes(problem), 2 * _work(problem))[0]
        part = Driver(problem, pattern, self.settings, self.clock)
        part.runs = self.runs
        return part

    def posing(self, problem: AnyProblem, far_barrier: float = 0.0) -> "Driver":
        """Likewise for the same grid with other limits."""
        other = Driver(problem, self.pattern, self.settings._replace(far_barrier=far_barrier), self.clock)
        other.runs = self.runs
        return other

    def run(self, purpose: Purpose, problem: AnyProblem, start: Solution | None = None) -> Run:
        """Run the method once, and a second time with other settings if it fails in a way that those can mend."""
        settings = _settings_for(purpose, self.settings)
        if start is None and isinstance(problem, Problem) and count_nodes(problem) < MANY_NODES:
            settings = settings._replace(stride=1.0)
        run = self._run(purpose, problem, settings, start)
        if run.stop in _BY_ROUNDING and purpose is Purpose.LEAST_VIOLATION:
            return self._run(purpose, problem, settings._replace(largest_price=SCALED_PRICE), start)
        if run.stop not in _BY_ROUNDING or purpose not in _ONCE_MORE:
            return run
        if min(row.residual for row in run.history[-3:]) > settings.feasibility_tolerance:
            return run
        gentle = self._run(_ONCE_MORE[purpose], problem, _gentle(settings), run.solution)
        return gentle if gentle.stop in (Stop.CONVERGED, Stop.TIME_LIMIT) else run

    def _run(self, purpose: Purpose, problem: AnyProblem, settings: Settings, start: Solution | None) -> Run:
        subproblem: Subproblem
        if self.settings.formulation == "line_end" and purpose in _AS_POSED and isinstance(problem, Problem):
            from opfd.solver.line_end.subproblem import LineEndSubproblem  # only this formulation needs SciPy

            subproblem = LineEndSubproblem(problem, settings, start)
        else:
            subproblem = BusSubproblem(problem, self.pattern, settings, _GOALS.get(purpose, WELFARE), start)
        stop, history = method_of_multipliers(subproblem, settings, self.clock)
        self.runs.append(Run(purpose, problem, stop, history, *subproblem.outcome()))
        return self.runs[-1]

    def answer_with(self, found: Found, solution: Solution) -> Answer:
        return self.answer(found.status, solution, found.origin, found.run.accuracy, found.doubt)

    def answer(
        self, status: Status, solution: Solution, origin: Origin, accuracy: Accuracy, doubt: Doubt | None = None
    ) -> Answer:
        history = next(run.history for run in reversed(self.runs) if run.purpose in _AS_POSED)
        memory = Memory(joined_nodes(self.problem), self.pattern, solution if status is Status.OPTIMAL else None)
        return Answer(status, solution, origin, accuracy, history, self.runs, memory, doubt)


def _work(problem: AnyProblem) -> int:
    return ORDERING_WORK * (TIED_WORK if len(problem.ledger_size) else 1)


def order(problem: AnyProblem) -> Pattern | None:
    """None if the grid is too densely meshed to factorise."""
    pattern, finished = find_pattern(count_nodes(problem), joined_nodes(problem), _work(problem))
    return pattern if finished else None


def recall(problem: AnyProblem, memory: Memory | None) -> tuple[Pattern | None, Solution | None]:
    """The order, and a solution to start from, as far as the memory fits the problem."""
    ends = joined_nodes(problem)
    if not (memory and len(memory.pattern.order) == count_nodes(problem) and np.array_equal(memory.ends, ends)):
        return order(problem), None
    known = memory.solution
    fits = known and len(known.power) == len(problem.unit_node) and len(known.limit_price) == count_limits(problem)
    return memory.pattern, known if fits else None
