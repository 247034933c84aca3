"""The parameters of the method, and the clock that a solve runs against."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

# The fall-back needs time for its power flows after the time limit. It may go on for this share of the limit, and so
# ends by 1.8 times the limit, but it always gets at least this many seconds.
FALL_BACK_SHARE, LEAST_FALL_BACK_S = 0.8, 0.25
LOOSEST_FEASIBILITY = 1e-6  # the balances and the limits are held to this, however loose the user's tolerance is


class Settings(NamedTuple):
    """The parameters of one run, in the solver's scaled units. driver.py adapts them to each run's purpose.

    The *residual* is the largest mismatch or excess over a limit. ρ is the penalty's weight, and μ the barrier's.
    """

    # The user's options.
    time_limit_s: float = 30.0  # the time for all the runs of one solve together
    tolerance: float = 1e-6  # the largest error in stationarity and complementarity that an optimum may have
    max_iterations: int = 100  # the most updates of the multipliers in one run; six or seven are usual
    rho_initial: float = 100.0  # the first ρ
    rho_growth: float = 10.0  # the factor by which an iteration raises ρ
    multiplier_bound: float = 1e8  # λ̄: each update clips the multipliers to ±λ̄
    # δ: a run stops when no multiplier changes by this much. The change of a multiplier above 1 is taken as a share.
    multiplier_tolerance: float = 1e-12
    formulation: str = "bus"  # or "line_end", for the slow reference implementation

    # The penalty. Past `rho_ample`, ρ grows only while the residual fails to fall tenfold, because a needlessly large ρ
    # magnifies rounding errors.
    rho_ample: float = 1e7
    rho_largest: float = 1e12  # ρ never grows beyond this
    rho_hopeless: float = 1e7  # past this ρ, a residual that does not fall ends the run: the limits may be infeasible

    # The barrier. Each iteration lowers μ to min(barrier_shrink · μ, μ ** barrier_power).
    barrier_initial: float = 0.5  # the first μ, which keeps the first steps well inside the bounds
    barrier_shrink: float = 0.2  # this factor sets the pace while μ is large
    barrier_power: float = 1.65  # this exponent makes μ fall ever faster once it is small
    # The last μ, as a share of the tolerance, so that complementarity can meet the tolerance. It is lowered further if
    # some unit's price is far below the typical one, so that a device of small weight is solved as well as the others.
    barrier_final: float = 0.2
    barrier_waits: float = 30.0  # μ waits for the constraints while the residual is more than this many times μ

    # When a run gives up. A residual below `residual_small` does not hold μ back, and counts as stuck only once ρ has
    # reached `rho_largest`.
    residual_small: float = 1e-4
    # After this many iterations at an ample ρ with a residual that meets its tolerance, the other conditions count as
    # stuck.
    idle_updates: int = 12
    subproblem_steps: int = 200  # a run fails if a subproblem is found unsolved after this many Newton steps

    # If this is not zero, a warm run starts at this μ, because many limits will begin or cease to bind.
    far_barrier: float = 0.0
    # A long step goes up to this many times as far as the nearest bound, so that it finds many binding limits at once.
    # 1 turns long steps off. See newton/steps.py.
    stride: float = 10.0
    # A least-violation run scales its objective down until no node's price is above this. See driver.SCALED_PRICE.
    largest_price: float = math.inf

    @property
    def feasibility_tolerance(self) -> float:
        """The tolerance of the balances and the limits. A loose `tolerance` loosens the optimum, but never these."""
        return min(self.tolerance, LOOSEST_FEASIBILITY)


class Progress(NamedTuple):
    """What a monitor is told while a solve goes on."""

    iteration: int
    newton_steps: int
    residual: float
    elapsed_s: float


class Clock:
    """Counts the time, iterations and Newton steps of all the runs of one solve, and reports them to a monitor."""

    __slots__ = ("_began", "_limit", "_monitor", "iteration", "newton_steps")

    def __init__(self, time_limit_s: float, monitor: Callable[[Progress], None] | None = None) -> None:
        self._began, self._limit, self._monitor = time.perf_counter(), time_limit_s, monitor
        self.iteration = self.newton_steps = 0

    def elapsed_s(self) -> float:
        return time.perf_counter() - self._began

    def is_overdue(self, more_s: float = 0.0) -> bool:
        """Tell whether the time limit and the fall-back's extra time will both be used up in `more_s` seconds."""
        return self.elapsed_s() + more_s > self._limit + max(FALL_BACK_SHARE * self._limit, LEAST_FALL_BACK_S)

    def expired_after(self, newton_steps: int, residual: float) -> bool:
        """Record these further steps, report to the monitor, and tell whether the time limit has passed."""
        self.newton_steps += newton_steps
        elapsed = time.perf_counter() - self._began
        if self._monitor is not None:
            self._monitor(Progress(self.iteration, self.newton_steps, residual, elapsed))
        return elapsed > self._limit
