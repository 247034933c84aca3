"""The table of everything in a grid that can be limited or measured."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.solver.limits import OUTWARDS, count_limits, split_limits
from opfd.solver.problem import AnyProblem, Solution
from opfd.solver.slopes import PERTURBATION

VOLTAGE, CURRENT, APPARENT_POWER, ANGLE, UNBALANCE = range(5)  # in pu, A, kVA, degrees and percent
TABLES = ("buses", "lines", "transformers", "sources", "loads", "devices", "sites")
BUSES, LINES, TRANSFORMERS, SOURCES, LOADS, DEVICES, SITES = range(len(TABLES))
NONE = -1

_LETTERS = {0: "", 1: "a", 2: "b", 3: "c", 4: "n"}


class Name(NamedTuple):
    """How a result names an element, or one phase of it."""

    table: str
    id: str
    phase: str | None = None


class Correction(NamedTuple):
    """The meters' correction of each quantity: the real grid has `factor` times the model's value, plus `added`."""

    factor: Floats
    added: Floats

    def after(self, first: "Correction | None") -> "Correction":
        """Return the correction that applies `first`, and then this one."""
        return Correction(self.factor * first.factor, self.factor * first.added + self.added) if first else self

    def faded(self, share: float) -> "Correction":
        """Return this share of the correction."""
        return self if share == 1 else Correction(1 + share * (self.factor - 1), share * self.added)


class Margins(NamedTuple):
    """How far inside each limit of the grid the expected value must stay, in the units of a result."""

    of_quantities: Floats  # (quantities, 2) for the lower and the upper bound
    of_sources: Floats  # (sources, 2, 2) for the bounds of P and of Q
    of_sites: Floats  # (2, sites) for the export and the import


class Quantities(NamedTuple):
    """A row for each voltage, flow, angle and unbalance, in the units of a result. The voltages come first."""

    ids: list[str]  # by element: the buses, then the branches, then any others
    table: Indices  # by element

    kind: Indices
    element: Indices
    end: Indices  # 1 at the far end of a branch, and otherwise 0
    conductors: Indices  # (rows, 2) the node numbers that the quantity is on or across; NONE if it has no phase
    island: Indices  # NONE where the model has no value of its own, as at a dead bus or in a closed switch
    entries: Indices  # (rows, 2) the positions of its bounds among the problem's limits, or NONE

    bounds: Floats  # (rows, 2) infinite where there is no limit
    scale: Floats  # what counts as 100% of the limit
    rating: Floats  # what counts as 100% loading; infinite if there is no such thing
    per_unit: Floats  # the factor that converts from the result's units to the problem's
    evaluate: Callable[[Solution], Floats]  # computes the model's own values, without corrections
    correction: Correction | None = None
    margin: Floats | None = None  # (rows, 2) how far inside each bound the expected value must stay

    def name(self, row: int) -> Name:
        element, numbers = self.element.item(row), self.conductors[row].tolist()
        return Name(TABLES[self.table[element]], self.ids[element], None if NONE in numbers else phase_name(*numbers))

    def values(self, point: Solution) -> Floats:
        """Return the values to expect in the real grid."""
        return self.corrected(self.evaluate(point))

    def corrected(self, values: Floats) -> Floats:
        """Turn the model's own values into those to expect in the real grid."""
        if self.correction is None:
            return values
        values = self.correction.factor * values + self.correction.added
        return np.where(self.kind == CURRENT, values.clip(min=0), values)

    def slopes(self, point: Solution, responses: Iterable[Solution]) -> Floats:
        """Return the slopes of all values for each of the small changes that `Slopes.responses` returns."""
        values = self.evaluate(point)
        return np.reshape([self.evaluate(moved) - values for moved in responses], (-1, len(values))) / PERTURBATION

    @property
    def model_bounds(self) -> Floats:
        """The bounds on the model's values that keep the real grid inside `bounds`, by its margins if it has any.

        Held voltages are not moved.
        """
        moved = self.bounds if self.margin is None else self.bounds - OUTWARDS * self.margin
        if self.correction:
            moved = (moved - self.correction.added[:, None]) / self.correction.factor[:, None]
        return np.where(self.bounds[:, :1] < self.bounds[:, 1:], moved, self.bounds)

    def with_moved_limits(self, problem: AnyProblem) -> AnyProblem:
        """Move the problem's limits so that the corrected values keep the bounds and their margins."""

        def tightest(bounds: Floats) -> Floats:
            found = np.full(count_limits(problem) + 1, np.inf)
            np.minimum.at(found, self.entries.ravel(), (OUTWARDS * bounds * self.per_unit[:, None]).ravel())
            return found[:NONE]

        moves = tightest(self.model_bounds) - tightest(self.bounds)
        by = split_limits(problem, np.where(np.isnan(moves), 0.0, moves))
        return problem._replace(
            band=problem.band + OUTWARDS * by.band,
            flow_limit=problem.flow_limit + by.flow,
            angle_limit=problem.angle_limit + OUTWARDS * by.angle,
        )


def is_neutral(numbers: Indices) -> Flags:
    """Mark the node numbers of the earth and the neutral, which a meter of the phases leaves out."""
    marked: Flags = (numbers == 0) | (numbers == 4)
    return marked


def phase_name(*numbers: int) -> str:
    """Return the name of the phase that these node numbers stand for.

    Node 1 is `a`, alone or against a neutral or the earth, and nodes 1 and 2 are `ab`. Nodes above 4 keep their
    numbers.
    """
    named = [number for number in numbers if number]
    if len(named) == 2 and min(named) <= 3 < max(named):
        named = [min(named)]
    if all(number in _LETTERS for number in named):
        return "".join(_LETTERS[number] for number in named) or "earth"
    return ".".join(map(str, named))
