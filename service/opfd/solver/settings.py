"""The parameters of the method, and the clock that a solve runs against."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

FALL_BACK_SHARE, LEAST_FALL_BACK_S = 0.8, 0.25  # of the time limit: how long after it the fall-back may go on


class Settings(NamedTuple):
    time_limit_s: float = 30.0
    tolerance: float = 1e-6
    max_iterations: int = 100
    rho_initial: float = 100.0
    rho_growth: float = 10.0
    multiplier_bound: float = 1e8  # λ̄
    multiplier_tolerance: float = 1e-12  # δ
    formulation: str = "bus"

    rho_ample: float = 1e7  # past this, ρ grows only while the residual fails to fall tenfold
    rho_largest: float = 1e12
    rho_hopeless: float = 1e7  # past this, a residual that does not fall ends the run
    barrier_initial: float = 0.5  # μ; then min(barrier_shrink · μ, μ ** barrier_power)
    barrier_shrink: float = 0.2
    barrier_power: float = 1.65
    barrier_final: float = 0.2  # times the tolerance
    barrier_waits: float = 30.0  # μ stays while the residual is more than this many times μ
    residual_small: float = 1e-4  # neither holds μ back nor counts as stuck
    idle_updates: int = 12  # at a large ρ and a residual that meets its tolerance
    subproblem_steps: int = 200
    far_barrier: float = 0.0  # if set, a warm run's first μ: many limits will begin or cease to bind
    stride: float = 10.0  # how many times further than to the nearest bound a step may go
    largest_price: float = math.inf  # a least violation is scaled down until no node's price is above this

    @property
    def feasibility_tolerance(self) -> float:
        """A loose tolerance loosens the optimum, never the limits."""
        return min(self.tolerance, 1e-6)


class Progress(NamedTuple):
    iteration: int
    newton_steps: int
    residual: float
    elapsed_s: float


class Clock:
    """Counts time and work across all the runs of one solve, and tells a monitor of them."""

    __slots__ = ("_began", "_limit", "_monitor", "iteration", "newton_steps")

    def __init__(self, time_limit_s: float, monitor: Callable[[Progress], None] | None = None) -> None:
        self._began, self._limit, self._monitor = time.perf_counter(), time_limit_s, monitor
        self.iteration = self.newton_steps = 0

    def elapsed_s(self) -> float:
        return time.perf_counter() - self._began

    def is_overdue(self, more_s: float = 0.0) -> bool:
        """Whether the time for the fall-back would be used up too, after `more_s`."""
        return self.elapsed_s() + more_s > self._limit + max(FALL_BACK_SHARE * self._limit, LEAST_FALL_BACK_S)

    def expired_after(self, newton_steps: int, residual: float) -> bool:
        """Records that these further steps were taken."""
        self.newton_steps += newton_steps
        elapsed = time.perf_counter() - self._began
        if self._monitor is not None:
            self._monitor(Progress(self.iteration, self.newton_steps, residual, elapsed))
        return elapsed > self._limit
