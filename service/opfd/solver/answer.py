"""What a solve comes to."""

from enum import Enum
from typing import NamedTuple

from opfd.arrays import Indices
from opfd.solver.multipliers import Iteration
from opfd.solver.newton.ordering import Pattern
from opfd.solver.problem import AnyProblem, Solution, Status
from opfd.solver.subproblem import Accuracy, Stop


class Purpose(Enum):
    WARM = "warm"  # most welfare, from the last solution
    COLD = "cold"  # most welfare, from a flat start
    LEAST_VIOLATION = "least_violation"  # the physics exact, the grid's limits soft
    LEAST_IMBALANCE = "least_imbalance"  # no limits of the grid: is there any power flow?
    RETRY = "retry"  # most welfare, from a point known to keep the limits
    CORRECTION = "correction"  # most welfare, with the limits moved by what padding a busbar did to them
    RELAXED = "relaxed"  # most welfare, with the limits that cannot be kept moved or left out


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

    SOLVED = "solved"
    RELAXED = "relaxed"  # the optimum with each limit moved out to its least violation
    RELIEVED = "relieved"  # by the rule for limits that cannot be kept
    KEPT = "kept"  # the best known to keep the limits
    NEAREST_ZERO = "nearest_zero"


class Doubt(Enum):
    """Why the setpoints are not the ones that were sought."""

    UNSTABLE = "unstable"  # its setpoints have another power flow, which is the one that the grid would take
    FAILED_CHECK = "failed_check"
    UNFINISHED = "unfinished"  # a stage of the relief did not converge


class Found(NamedTuple):
    """A verdict, and the run that has converged to its point."""

    status: Status
    run: Run
    origin: Origin = Origin.SOLVED
    doubt: Doubt | None = None


class Memory(NamedTuple):
    """What a later solve of the same grid can start from."""

    ends: Indices
    pattern: Pattern
    solution: Solution | None


class Answer(NamedTuple):
    status: Status
    solution: Solution
    origin: Origin
    accuracy: Accuracy
    history: list[Iteration]  # of the last run that sought the most welfare within the limits as posed
    runs: list[Run]
    memory: Memory
    doubt: Doubt | None = None
