"""The answer of a solve, and the record of the runs that led to it."""

from enum import Enum
from typing import NamedTuple

from opfd.arrays import Indices
from opfd.solver.multipliers import Iteration
from opfd.solver.newton.ordering import Pattern
from opfd.solver.problem import AnyProblem, Solution, Status
from opfd.solver.subproblem import Accuracy, Stop


class Purpose(Enum):
    """What a run seeks. It decides the run's objective and its settings."""

    WARM = "warm"  # the most welfare, starting from the last solution
    COLD = "cold"  # the most welfare, from a flat start
    LEAST_VIOLATION = "least_violation"  # the least violation of the grid's limits, on the exact equations
    LEAST_IMBALANCE = "least_imbalance"  # the least mismatch without the grid's limits: does a power flow exist?
    RETRY = "retry"  # the most welfare, from a point that is known to keep the limits
    CORRECTION = "correction"  # the most welfare, after a small change for a busbar, a load's model or a battery
    RELAXED = "relaxed"  # the most welfare, with the limits that cannot be kept widened or left out


class Run(NamedTuple):
    """One run of the method of multipliers."""

    purpose: Purpose
    problem: AnyProblem
    stop: Stop
    history: list[Iteration]
    solution: Solution
    accuracy: Accuracy


class Origin(Enum):
    """Where the setpoints come from."""

    SOLVED = "solved"  # the optimum of the problem as it was posed
    RELAXED = "relaxed"  # the optimum with each limit widened by its least violation
    RELIEVED = "relieved"  # the setpoints that relieve the limits that cannot be kept
    KEPT = "kept"  # the best setpoints that are known to keep the limits
    NEAREST_ZERO = "nearest_zero"  # every device is at zero output, or as near to it as its capability allows


class Doubt(Enum):
    """Why the setpoints are not the ones that were sought."""

    UNSTABLE = "unstable"  # the optimum's setpoints have another power flow, which the real grid would take
    FAILED_CHECK = "failed_check"  # the independent check rejected the solver's point
    UNFINISHED = "unfinished"  # a stage of the relief did not converge


class Found(NamedTuple):
    """A status, and the converged run whose solution goes with it."""

    status: Status
    run: Run
    origin: Origin = Origin.SOLVED
    doubt: Doubt | None = None


class Memory(NamedTuple):
    """What a later solve of the same grid can start from."""

    ends: Indices  # the pairs of joined nodes, which tell whether the topology is still the same
    pattern: Pattern
    solution: Solution | None  # None unless the solve was optimal


class Answer(NamedTuple):
    """The result of a solve: its status, its solution, and the runs that it took."""

    status: Status
    solution: Solution
    origin: Origin
    accuracy: Accuracy
    history: list[Iteration]  # of the last run that sought the most welfare within the limits as posed
    runs: list[Run]
    memory: Memory
    doubt: Doubt | None = None
