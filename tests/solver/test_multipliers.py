"""The outer loop, on a problem small enough to solve its subproblem by hand."""

import numpy as np
import pytest

from opfd.solver.multipliers import method_of_multipliers
from opfd.solver.settings import Clock, Settings
from opfd.solver.subproblem import Maximum, Stop


class Parabola:
    """Maximise −x²/2 subject to c = x − 3 = 0. The multiplier is −3."""

    def __init__(self, tolerance=0.0):
        self.multipliers, self.tolerance, self.seen = np.zeros(1), tolerance, []

    def maximise(self, rho, barrier, clock):
        self.seen.append(self.multipliers[0])
        x = (3 * rho - self.multipliers[0]) / (1 + rho)
        stop = Stop.CONVERGED if abs(x - 3) < self.tolerance else None
        return Maximum(stop, self.multipliers + rho * (x - 3), -x * x / 2, abs(x - 3), 1, 1.0)


def run(subproblem, **settings):
    return method_of_multipliers(subproblem, Settings(rho_initial=1.0, **settings), Clock(60))


def test_the_history_is_the_record_of_the_updates():
    parabola = Parabola()
    stop, history = run(parabola, rho_growth=2.0, max_iterations=3)
    assert stop is Stop.ITERATION_LIMIT
    assert parabola.seen == pytest.approx([0, -1.5, -2.5])
    assert [row.rho for row in history] == [1, 2, 4]
    assert [row.residual for row in history] == pytest.approx([1.5, 0.5, 0.1])
    assert [row.multiplier_change for row in history] == pytest.approx([1, 1 / 2.5, 0.4 / 2.9])


def test_it_stops_on_the_change_of_the_multipliers():
    stop, history = run(Parabola(), multiplier_tolerance=1e-3)
    assert stop is Stop.MULTIPLIERS_SETTLED
    assert history[-1].multiplier_change < 1e-3 <= history[-2].multiplier_change


def test_the_residuals_decide_what_has_converged():
    parabola = Parabola(tolerance=1e-9)
    assert run(parabola)[0] is Stop.CONVERGED
    assert parabola.multipliers == pytest.approx([-3])


def test_a_multiplier_on_its_bound_settles_without_converging():
    parabola = Parabola(tolerance=1e-9)
    stop, history = run(parabola, multiplier_bound=2.0)
    assert stop is Stop.MULTIPLIERS_SETTLED
    assert parabola.multipliers == [-2]
    assert history[-1].residual > 1e-3
