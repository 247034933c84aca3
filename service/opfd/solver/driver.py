"""Runs the method of multipliers with the settings that suit each purpose. The runs of one solve share a clock."""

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

# After a failure with curves, their corners are rounded over each of these distances in turn. Each run but the first
# starts from the last one, at this barrier.
WIDE_CORNERS, SHARPENING_BARRIER = (0.02, 0.005, 0.001), 1e-4
# A grid whose ordering takes more operations than this is too densely meshed to factorise. A square lattice of 27,000
# buses takes this many, and a 10,000-bus transmission grid takes 1% of them.
ORDERING_WORK = 200_000_000
# A schedule may take this many times as much. 200 batteries over 96 periods can need half of that.
SCHEDULE_WORK_FACTOR = 3

# A balanced grid with fewer nodes takes no long steps from a flat start. They would save it only a tenth of its steps,
# and would more often end at a worse local optimum.
MANY_NODES = 1000
WARM_STEPS = 40  # the limit on one subproblem's steps in a run that starts near an optimum, and so should need few
FAR_RHO_FACTOR = 100  # a warm run that starts at `far_barrier` has a first ρ of at least this divided by that barrier

# The objective of each purpose that does not seek the most welfare.
_GOALS = {Purpose.LEAST_VIOLATION: LEAST_VIOLATION, Purpose.LEAST_IMBALANCE: LEAST_IMBALANCE}
_AS_POSED = (Purpose.WARM, Purpose.COLD, Purpose.RETRY)  # these seek the optimum of the problem as it was posed
# The purposes whose runs are repeated if rounding errors hold them up, each with the purpose of the repetition.
_REPEATED_AS = {Purpose.COLD: Purpose.RETRY} | {
    same: same for same in (Purpose.RETRY, Purpose.CORRECTION, Purpose.RELAXED)
}
_STALLED = (Stop.STEPS_FAILED, Stop.RESIDUAL_STUCK)  # the failures that a run with other settings may overcome

SCALED_PRICE = 1.0
"""A limit that is far out of reach makes the prices of a least violation huge. Against them the barrier is negligible,
and the steps may wander without end in directions that hardly change the violation. A second run then scales the
violation down to prices of this size. The first does not, because weak devices are then solved less accurately."""


def _with_small_rho(settings: Settings) -> Settings:
    """Return the settings that continue a run which keeps the constraints but misses the other conditions.

    At a large ρ the binding limits swamp the curvature along them, so rounding errors steer the last steps. The
    multipliers are nearly right by then, and a small ρ that grows slowly does as well. The point is nearly optimal too,
    so the run starts at the final barrier, takes no long steps, and gets few iterations.
    """
    return settings._replace(
        rho_initial=1e4,
        rho_growth=2.0,
        rho_hopeless=settings.rho_largest,
        barrier_initial=settings.barrier_final * settings.tolerance,
        subproblem_steps=WARM_STEPS,
        stride=1.0,
        max_iterations=min(settings.max_iterations, 30),
    )


def _settings_for(purpose: Purpose, settings: Settings) -> Settings:
    """Return the settings of a run with this purpose, given those that the user chose."""
    if purpose is Purpose.COLD:
        return settings
    if purpose in (Purpose.WARM, Purpose.CORRECTION):
        if barrier := settings.far_barrier:
            # Many limits will begin or cease to bind, so the run starts at a larger barrier and a ρ to match.
            rho = max(settings.rho_initial, FAR_RHO_FACTOR / barrier)
            return settings._replace(rho_initial=rho, barrier_initial=barrier, subproblem_steps=WARM_STEPS)
        # The start is next to the optimum, so the run begins where the last one ended: at a large ρ and the final
        # barrier. Steps that stop at the nearest bound hardly move there, so they may go a thousand times as far.
        return settings._replace(
            rho_initial=max(settings.rho_initial, settings.rho_ample),
            barrier_initial=settings.barrier_final * settings.tolerance,
            subproblem_steps=WARM_STEPS,
            stride=1e3,
        )
    if purpose is Purpose.RETRY:
        # An earlier run has failed, so this one is cautious: the barrier falls slowly, and the steps are short and may
        # be many. The start keeps the limits, so ρ begins large, and a slow residual is no sign of infeasibility.
        return settings._replace(
            rho_initial=max(settings.rho_initial, 1e5),
            rho_hopeless=settings.rho_largest,
            barrier_shrink=0.3,
            barrier_power=1.0,
            subproblem_steps=500,
            stride=1.0,
        )
    # The other purposes are those of a diagnosis, which does not depend on the user's options. It never stops merely
    # because the multipliers have settled.
    own = Settings(tolerance=1e-6, rho_initial=1e4, multiplier_tolerance=0.0)
    if purpose is Purpose.LEAST_VIOLATION:
        # The objective is itself a penalty, so the equations need a far larger ρ, and their prices have no bound.
        return own._replace(
            multiplier_bound=np.inf, barrier_initial=0.1, rho_ample=1e9, rho_hopeless=1e13, rho_largest=1e14
        )
    if purpose is Purpose.LEAST_IMBALANCE:
        # With a fixed ρ and no multipliers, this is plain least squares. Its residual need not fall to zero.
        return own._replace(rho_initial=100.0, rho_growth=1.0, multiplier_bound=0.0, residual_small=np.inf)
    # A relaxed run. Its limits were widened so that they can be kept, perhaps only just. Their prices may therefore be
    # large, and a slow residual is no sign of infeasibility.
    return own._replace(rho_initial=100.0, rho_hopeless=own.rho_largest, multiplier_bound=np.inf, max_iterations=30)


class Driver:
    """Makes the runs of one solve, keeps a list of them, and builds the answer."""

    def __init__(self, problem: AnyProblem, pattern: Pattern, settings: Settings, clock: Clock) -> None:
        self.problem, self.pattern, self.settings, self.clock = problem, pattern, settings, clock
        self.runs: list[Run] = []

    def for_part(self, problem: AnyProblem) -> "Driver":
        """Return a driver for some of the islands, which shares this one's clock and list of runs."""
        pattern = find_pattern(count_nodes(problem), joined_nodes(problem), 2 * _ordering_work(problem))[0]
        part = Driver(problem, pattern, self.settings, self.clock)
        part.runs = self.runs
        return part

    def posing(self, problem: AnyProblem, far_barrier: float = 0.0) -> "Driver":
        """Return a driver for the same grid with other limits, which shares this one's clock and list of runs."""
        other = Driver(problem, self.pattern, self.settings._replace(far_barrier=far_barrier), self.clock)
        other.runs = self.runs
        return other

    def run(self, purpose: Purpose, problem: AnyProblem, start: Solution | None = None) -> Run:
        """Run the method once, and a second time with other settings if it fails in a way that those can overcome."""
        settings = _settings_for(purpose, self.settings)
        if start is None and isinstance(problem, Problem) and count_nodes(problem) < MANY_NODES:
            settings = settings._replace(stride=1.0)
        run = self._run(purpose, problem, settings, start)
        if run.stop is Stop.STEPS_FAILED and len(problem.curves.unit) and purpose is not Purpose.WARM:
            run = self._by_sharpening(purpose, problem, settings, start) or run
        if run.stop in _STALLED and purpose is Purpose.LEAST_VIOLATION:
            return self._run(purpose, problem, settings._replace(largest_price=SCALED_PRICE), start)
        if run.stop not in _STALLED or purpose not in _REPEATED_AS:
            return run
        # Rounding errors are the cause only if the run has lately kept the constraints.
        if min(row.residual for row in run.history[-3:]) > settings.feasibility_tolerance:
            return run
        repeated = self._run(_REPEATED_AS[purpose], problem, _with_small_rho(settings), run.solution)
        return repeated if repeated.stop in (Stop.CONVERGED, Stop.TIME_LIMIT) else run

    def _by_sharpening(
        self, purpose: Purpose, problem: AnyProblem, settings: Settings, start: Solution | None
    ) -> Run | None:
        """Solve with widely rounded curves, and sharpen them run by run. Returns None if the last run fails.

        That helps where the steps hop across a steep part of a curve.
        """
        for width in (*WIDE_CORNERS, 0.0):
            curves = problem.curves._replace(width=problem.curves.width.clip(min=width))
            run = self._run(purpose, problem._replace(curves=curves) if width else problem, settings, start)
            if run.stop is Stop.TIME_LIMIT:
                return run._replace(problem=problem)
            if run.stop is Stop.CONVERGED:
                start, barrier = run.solution, min(settings.barrier_initial, SHARPENING_BARRIER)
                settings = settings._replace(
                    barrier_initial=barrier, rho_initial=max(settings.rho_initial, 1 / barrier)
                )
        return None if run.stop is Stop.STEPS_FAILED else run

    def _run(self, purpose: Purpose, problem: AnyProblem, settings: Settings, start: Solution | None) -> Run:
        """Run the method once with exactly these settings, and add the run to the list."""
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
        """Build the answer, with the runs so far and the memory that a later solve can start from."""
        history = next(run.history for run in reversed(self.runs) if run.purpose in _AS_POSED)
        memory = Memory(joined_nodes(self.problem), self.pattern, solution if status is Status.OPTIMAL else None)
        return Answer(status, solution, origin, accuracy, history, self.runs, memory, doubt)


def _ordering_work(problem: AnyProblem) -> int:
    return ORDERING_WORK * (SCHEDULE_WORK_FACTOR if len(problem.ledger_size) else 1)


def order(problem: AnyProblem) -> Pattern | None:
    """Return the order of elimination, or None if the grid is too densely meshed to factorise."""
    pattern, finished = find_pattern(count_nodes(problem), joined_nodes(problem), _ordering_work(problem))
    return pattern if finished else None


def recall(problem: AnyProblem, memory: Memory | None) -> tuple[Pattern | None, Solution | None]:
    """Return the order of elimination and a solution to start from, using the memory as far as it fits the problem."""
    ends = joined_nodes(problem)
    if not (memory and len(memory.pattern.order) == count_nodes(problem) and np.array_equal(memory.ends, ends)):
        return order(problem), None
    known = memory.solution
    fits = known and len(known.power) == len(problem.unit_node) and len(known.limit_price) == count_limits(problem)
    return memory.pattern, known if fits else None
