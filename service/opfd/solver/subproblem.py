"""The interface between the method of multipliers and a formulation of its subproblem."""

from enum import Enum
from typing import NamedTuple, Protocol

from opfd.arrays import Floats
from opfd.solver.problem import Solution
from opfd.solver.settings import Clock


class Stop(Enum):
    """Why a run of the method ended."""

    CONVERGED = "converged"  # the residuals meet the tolerance
    MULTIPLIERS_SETTLED = "multipliers_settled"  # no multiplier has changed by as much as δ
    RESIDUAL_STUCK = "residual_stuck"  # further iterations bring no progress
    STEPS_FAILED = "steps_failed"  # the Newton steps did not solve a subproblem
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"


class Maximum(NamedTuple):
    """Where the Newton steps on one subproblem ended. Every number is finite."""

    stop: Stop | None  # None if the subproblem is solved, but not yet the problem
    estimate: Floats  # the Newton steps' estimate of the next multipliers, λ + ρc
    welfare: float
    residual: float  # the largest |c|
    newton_steps: int
    price_level: float  # at most 1; the final μ is lowered by this factor


class Place(Enum):
    """The kind of element at which a residual is worst."""

    NOWHERE = 0
    NODE = 1
    BRANCH = 2  # in an unbalanced problem, a limited current
    UNIT = 3
    PORT = 4


class Worst(NamedTuple):
    """The largest value of a residual, and where it occurs."""

    value: float  # NaN where it was not measured
    place: Place = Place.NOWHERE
    row: int = 0  # in the problem's order


class Accuracy(NamedTuple):
    """The residuals that only the solver can know."""

    stationarity: Worst = Worst(float("nan"))
    complementarity: Worst = Worst(float("nan"))
    voltage_consistency: Worst = Worst(0.0)
    least_price: float = 0.0  # a price below this cannot be told from zero
    swing: float = float("inf")  # an upper bound on any voltage's move from the flat start, in pu plus radians
    prices_resolved: bool = True  # false if some unit's price is too far below the others' to be solved for


class Maximiser(Protocol):
    """A subproblem. It holds the iterate, and each call of `maximise` continues from there."""

    multipliers: Floats  # λ, which the outer loop updates in place

    def maximise(self, rho: float, barrier: float, clock: Clock) -> Maximum:
        """Maximise f − λᵀc − (ρ/2) ‖c‖² over h ≥ 0, with the barrier μ on h, in at least one Newton step."""


class Subproblem(Maximiser, Protocol):
    """The subproblem of a grid, which can also return its iterate as a solution."""

    def outcome(self) -> tuple[Solution, Accuracy]:
        """Return the iterate, with every device inside its capability, and its accuracy."""
