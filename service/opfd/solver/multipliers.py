"""The centralized method of multipliers: Algorithm 3 of Christakou, Tomozei, Le Boudec and Paolone."""

from typing import NamedTuple

from opfd.solver.newton.steps import update_multipliers
from opfd.solver.settings import Clock, Settings
from opfd.solver.subproblem import Maximiser, Maximum, Stop

GOOD_FALL = 10  # an ample ρ stays as it is if the last iteration has divided the residual by this
WELL_WITHIN = 100  # it also stays if μ has reached the tolerance and the residual is this many times below its own


class Iteration(NamedTuple):
    """The record of one iteration, which is one subproblem and one update of the multipliers."""

    welfare: float
    rho: float
    residual: float
    multiplier_change: float
    newton_steps: int
    elapsed_s: float


def method_of_multipliers(subproblem: Maximiser, settings: Settings, clock: Clock) -> tuple[Stop, list[Iteration]]:
    """Run the method, and return why it stopped and the record of its iterations."""
    rho, barrier = settings.rho_initial, settings.barrier_initial
    history: list[Iteration] = []
    for _ in range(settings.max_iterations):
        clock.iteration += 1

        # 1. Maximise the augmented Lagrangian for fixed multipliers (5.60).
        found = subproblem.maximise(rho, barrier, clock)

        # 2. λ ← clip(λ + ρc, −λ̄, λ̄) (5.61).
        change = update_multipliers(subproblem.multipliers, found.estimate, settings.multiplier_bound)
        history.append(Iteration(found.welfare, rho, found.residual, change, found.newton_steps, clock.elapsed_s()))

        # 3. Stop, or go on with a larger ρ and a smaller barrier.
        if found.stop is not None:
            return found.stop, history
        if change < settings.multiplier_tolerance:
            return Stop.MULTIPLIERS_SETTLED, history
        if _stuck(history, settings):
            return Stop.RESIDUAL_STUCK, history
        rho, barrier = _next_rho(history, barrier, settings), _next_barrier(barrier, found, settings)
    return Stop.ITERATION_LIMIT, history


def _next_rho(history: list[Iteration], barrier: float, settings: Settings) -> float:
    """Return the next penalty weight. An ample one grows only while the residual is large and falls too slowly."""
    rho, residual = history[-1].rho, history[-1].residual
    if rho >= settings.rho_ample:
        before = history[-2].residual if len(history) > 1 else 0.0
        negligible = barrier if barrier > settings.tolerance else settings.feasibility_tolerance / WELL_WITHIN
        if residual <= max(before / GOOD_FALL, negligible):
            return rho
    return max(rho, min(rho * settings.rho_growth, settings.rho_largest))


def _next_barrier(barrier: float, found: Maximum, settings: Settings) -> float:
    """Return the next barrier weight, which is lower unless the residual is still large against it."""
    if found.residual > max(settings.barrier_waits * barrier, settings.residual_small):
        return barrier
    lowered: float = min(settings.barrier_shrink * barrier, barrier**settings.barrier_power)
    return max(lowered, settings.barrier_final * settings.tolerance * found.price_level)


def _stuck(history: list[Iteration], settings: Settings) -> bool:
    """Tell whether the run has stopped making progress.

    That is so if two updates at a large ρ have not halved the residual, in which case the limits may be impossible to
    keep. It is also so if the residual has long met its tolerance while the other conditions have not.
    """
    last = history[-1]
    if last.rho < settings.rho_ample and last.rho < settings.rho_hopeless:
        return False
    met = settings.feasibility_tolerance
    if sum(row.rho >= settings.rho_ample and row.residual <= met for row in history) >= settings.idle_updates:
        return True
    if last.rho < settings.rho_hopeless or len(history) < 3:
        return False
    return last.residual > max(history[-3].residual / 2, met) and (
        last.residual > settings.residual_small or history[-3].rho >= settings.rho_largest
    )
