"""Proportionally fair shares under linear limits, as a subproblem for the method of multipliers.

    maximise Σ weight · ln(offset + x)    subject to    slopes · x ≤ room,    0 ≤ x ≤ 1

`room` is each limit's headroom. The limits have slacks and a penalty, like the rows in newton/rows.py. The Newton
system is dense, because every share may affect every limit.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from opfd.arrays import Floats
from opfd.solver.newton.steps import BOUNDARY_SHARE
from opfd.solver.settings import Clock, Settings
from opfd.solver.subproblem import Accuracy, Maximum, Stop, Worst

# The problem is convex and x = 0 keeps its limits, so ρ may start large and grow far before the run gives up.
SETTINGS = Settings(tolerance=1e-8, rho_initial=1e4, rho_ample=1e10, rho_hopeless=1e12, multiplier_tolerance=0.0)
WARM_SETTINGS = SETTINGS._replace(barrier_initial=1e-3, rho_initial=1e7)
WARM_INSIDE = 0.01  # a warm start keeps this share of each range or headroom away from its end
INNER_TOLERANCE = 10.0  # a subproblem counts as solved when its error is at most this many times μ
LEAST_START = 0.01  # the shares and the slacks start at least this far from zero, where the barrier is infinite
REGULARISATION = 1e-13  # the diagonal grows by this share, so that rows which repeat each other can be factorised


class FairShares:
    """The subproblem and its iterate `x`. The weights should be about 1, and no headroom may be negative."""

    def __init__(self, weight: Floats, offset: Floats, slopes: Floats, room: Floats) -> None:
        self._weight, self._offset, self._slopes, self._room = weight, offset, slopes, room
        self.x = np.full(len(weight), np.clip(0.5 * (room / slopes.sum(axis=1)).min(initial=1.0), LEAST_START, 0.5))
        # These arrays hold the entries of the limits, then those of x ≥ 0, and then those of x ≤ 1.
        self._slack = np.r_[np.maximum(room - slopes @ self.x, LEAST_START), self.x, 1 - self.x]
        self._share = np.r_[np.ones(len(room)), weight, weight]
        self._dual = SETTINGS.barrier_initial * self._share / self._slack
        self.multipliers, self.accuracy = np.zeros(len(room)), Accuracy()

    def start_near(self, x: Floats, prices: Floats) -> None:
        """Start from the solution of a similar problem. The run must then use WARM_SETTINGS."""
        self.x = x.clip(WARM_INSIDE * self._offset.clip(max=0.5), 1 - WARM_INSIDE)
        slack = np.maximum(self._room - self._slopes @ self.x, WARM_INSIDE * self._room.clip(min=LEAST_START))
        self._slack = np.r_[slack, self.x, 1 - self.x]
        net = prices @ self._slopes - self._weight / (self._offset + self.x)
        self._dual = np.maximum(np.r_[prices, net, -net], WARM_SETTINGS.barrier_initial * self._share / self._slack)
        self.multipliers = prices.copy()

    @property
    def prices(self) -> Floats:
        prices: Floats = self._dual[: len(self._room)]
        return prices

    def maximise(self, rho: float, barrier: float, clock: Clock) -> Maximum:
        """Take Newton steps until the subproblem is solved or the run must stop."""
        for steps in range(1, SETTINGS.subproblem_steps + 1):
            self._step(1 / rho, barrier)
            inner, excess, error = self._errors(1 / rho, barrier)
            stop = None
            if max(excess, error) <= SETTINGS.tolerance:
                stop = Stop.CONVERGED
            elif clock.expired_after(1, excess):
                stop = Stop.TIME_LIMIT
            elif steps == SETTINGS.subproblem_steps or np.isnan(inner):
                stop = Stop.STEPS_FAILED
            if stop or inner <= INNER_TOLERANCE * barrier:
                break
        welfare = float(self._weight @ np.log1p(self.x / self._offset))
        return Maximum(stop, self.prices.copy(), welfare, excess, steps, 1.0)

    def _step(self, give: float, barrier: float) -> None:
        """Take one primal-dual Newton step. `give` is 1 / ρ."""
        slopes, m, k = self._slopes, len(self._room), len(self.x)
        slack, dual, target = self._slack, self._dual, barrier * self._share
        gain, pull, marginal = dual / slack, target / slack, self._weight / (self._offset + self.x)
        curvature = marginal / (self._offset + self.x) + gain[m : m + k] + gain[m + k :]
        gradient = self.prices @ slopes - marginal - pull[m : m + k] + pull[m + k :]
        missed = slopes @ self.x - self._room - give * (self.prices - self.multipliers) + target[:m] / self.prices
        softness = 1 / gain[:m] + give
        if m <= k:  # solve for the prices or for the shares, whichever are fewer
            dz = _solve_dense(slopes / np.sqrt(curvature), softness, missed - slopes @ (gradient / curvature))
            dx = -(gradient + dz @ slopes) / curvature
        else:
            dx = -_solve_dense(slopes.T / np.sqrt(softness), curvature, gradient + (missed / softness) @ slopes)
            dz = (missed + slopes @ dx) / softness
        d_slack = np.r_[(target[:m] - slack[:m] * (self.prices + dz)) / self.prices, dx, -dx]
        d_dual = pull - dual - gain * d_slack
        reach = max(BOUNDARY_SHARE, 1 - barrier)
        for values, change in ((slack, d_slack), (dual, d_dual)):
            values += change * reach / max(reach, (-change / values).max())
        self.x = slack[m : m + k]

    def _errors(self, give: float, barrier: float) -> tuple[float, float, float]:
        """Return the subproblem's error, the largest excess over a limit, and the error in the other conditions.

        This also sets `accuracy`.
        """
        m, k, dual = len(self._room), len(self.x), self._dual
        marginal, value = self._weight / (self._offset + self.x), self._slopes @ self.x - self._room
        burden = self.prices @ self._slopes
        stationarity = (abs(burden - marginal - dual[m : m + k] + dual[m + k :]) / (marginal + burden)).max()
        complementarity = (self._slack * dual / self._share).max()
        missed = abs(value + self._slack[:m] - give * (self.prices - self.multipliers)).max(initial=0.0)
        self.accuracy = Accuracy(Worst(float(stationarity)), Worst(float(complementarity)))
        inner = np.max((stationarity, complementarity - barrier, missed))
        return inner, float(value.max(initial=0.0)), max(stationarity, complementarity, missed)


def _solve_dense(half: Floats, diagonal: Floats, right: Floats) -> Floats:
    """Return (half · halfᵀ + diagonal)⁻¹ · right, by a Cholesky factorisation."""
    matrix = half @ half.T
    matrix[np.diag_indices_from(matrix)] = matrix.diagonal() * (1 + REGULARISATION) + diagonal
    solution: Floats = (
        cho_solve(cho_factor(matrix, check_finite=False), right, check_finite=False) if len(right) else right
    )
    return solution
