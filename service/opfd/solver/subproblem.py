"""What the method of multipliers asks of a formulation."""

from enum import Enum
from typing import NamedTuple, Protocol

from opfd.arrays import Floats
from opfd.solver.problem import Solution
from opfd.solver.settings import Clock


class Stop(Enum):
    """Why a run of the method ended."""

    CONVERGED = "converged"  # the residuals meet the tolerance
    MULTIPLIERS_SETTLED = "multipliers_settled"
    RESIDUAL_STUCK = "residual_stuck"
    STEPS_FAILED = "steps_failed"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"


class Maximum(NamedTuple):
    """Where the Newton steps on one subproblem ended. Every number is finite."""

    stop: Stop | None  # None: the subproblem is solved, but not yet the problem
    estimate: Floats  # λ + ρc, as the Newton steps carry it
    welfare: float
    residual: float  # the largest |c|
    newton_steps: int
    price_level: float  # at most 1; the final μ is lowered by this factor


class Place(Enum):
    NOWHERE = 0
    NODE = 1
    BRANCH = 2  # of an unbalanced problem, a current
    UNIT = 3
    PORT = 4


class Worst(NamedTuple):
    value: float  # NaN where it was not measured
    place: Place = Place.NOWHERE
    row: int = 0  # in the problem's order


class Accuracy(NamedTuple):
    """The residuals that only the solver can know."""

    stationarity: Worst = Worst(float("nan"))
    complementarity: Worst = Worst(float("nan"))
    voltage_consistency: Worst = Worst(0.0)
    least_price: float = 0.0  # a price below this cannot be told from zero
    swing: float = float("inf")  # at least the most that a voltage has moved from the flat start, in pu plus radians
    prices_resolved: bool = True  # false if some unit's price is too far below the others' to be solved for


class Maximiser(Protocol):
    """Holds the iterate, which each call of `maximise` carries further."""

    multipliers: Floats  # λ, which the outer loop updates in place

    def maximise(self, rho: float, barrier: float, clock: Clock) -> Maximum:
        """Maximises f − λᵀc − (ρ/2) ‖c‖² over h ≥ 0, with the barrier μ on h, in at least one Newton step."""


class Subproblem(Maximiser, Protocol):
    """That of a grid."""

    def outcome(self) -> tuple[Solution, Accuracy]:
        """The iterate, with every device inside its capability."""
