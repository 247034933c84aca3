"""The variables as one vector, their flat start, and the directions in which they may move."""

import heapq
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from opfd.arrays import Floats, Indices
from opfd.solver.line_end.capability import shape_of
from opfd.solver.problem import FROM, FROM_TO, HIGH, LOW, TO, Problem, Solution

Matrix: TypeAlias = Any  # a SciPy sparse array
Entries: TypeAlias = tuple[ArrayLike, ArrayLike, ArrayLike]  # rows, columns and values, which broadcast together

WEAK_FEEDER = 0.1  # a node's size is at most the power that moves its voltage by this much
ROUNDING = 1e-15  # the relative rounding error of a variable
INWARDS = 1e-3  # a given start moves this share of the way to the flat start, off its bounds
MOST_BAND_MARGIN = 0.01  # in pu: the start keeps a tenth of a band's width from its edges, but no more than this


def matrix(shape: tuple[int, int], *parts: Entries) -> Matrix:
    """Build a sparse matrix from parts of (rows, columns, values). Entries at the same place add up."""
    flat = [[array.ravel() for array in np.broadcast_arrays(*part)] for part in parts]
    rows, columns, values = (np.concatenate(arrays) for arrays in zip(*flat, strict=True))
    return sparse.csr_array((values, (rows.astype(np.int64), columns.astype(np.int64))), shape)


def rounding_in(derivative: Matrix, x: Floats) -> Floats:
    """Return the error in a function that the rounding of x alone may cause."""
    error: Floats = ROUNDING * (abs(derivative) @ abs(x))
    return error


class Numbering:
    """Hands out consecutive places in a vector."""

    def __init__(self) -> None:
        self.count = 0

    def take(self, *shape: int) -> Indices:
        places = self.count + np.arange(np.prod(shape), dtype=np.int64).reshape(shape)
        self.count += places.size
        return places


class Variables:
    """The position of each variable in the vector. The paper calls the line-end voltages y, and all others x."""

    def __init__(self, problem: Problem) -> None:
        nodes, branches, units = len(problem.band), len(problem.ends), len(problem.unit_node)
        self.limited_flow = np.isfinite(problem.flow_limit)
        self.limited_angle = np.isfinite(problem.angle_limit)
        places = Numbering()
        self.vm, self.va = places.take(nodes), places.take(nodes)
        self.end_vm, self.end_va = places.take(branches, 2), places.take(branches, 2)
        self.power = places.take(units, 2)
        self.flow_slack = places.take(int(self.limited_flow.sum()))
        self.angle_slack = places.take(int(self.limited_angle.sum()))
        self.count = places.count

        self.problem = problem
        self.shapes = [shape_of(problem, unit) for unit in range(units)]
        self.unit_extent = np.reshape([shape.extent() for shape in self.shapes], (-1, 2))
        self.unit_size: Floats = self.unit_extent.max(axis=1)
        self.vm_moves = problem.band[:, LOW] < problem.band[:, HIGH]
        self._idle_vm, self._idle_va, path = _without_current(problem)
        # The power that counts as large at each node.
        self.node_size: Floats = (WEAK_FEEDER / np.maximum(path, WEAK_FEEDER)).clip(max=problem.source_scale)
        self.basis, self.owner = self._directions()
        self.unit_directions = np.flatnonzero(np.isin(self.owner, self.power))

    def _directions(self) -> tuple[Matrix, Indices]:
        """Return a matrix with a column for each free direction, and one variable that each direction moves.

        A variable that is held or fixed has no direction.
        """
        free_angle = np.isnan(self.problem.reference_angle)
        alone = (self.vm[self.vm_moves], self.va[free_angle], self.end_vm, self.end_va)
        single = np.concatenate((*alone, self.flow_slack, self.angle_slack), axis=None)
        of_units = self.power.repeat([len(shape.directions) for shape in self.shapes], axis=0)
        along = np.vstack([np.empty((0, 2)), *(shape.directions for shape in self.shapes)])
        columns = Numbering()
        parts = (single, columns.take(len(single)), 1.0), (of_units, columns.take(len(of_units), 1), along)
        basis = matrix((self.count, columns.count), *parts)
        basis.eliminate_zeros()
        return basis, np.concatenate((single, of_units[:, 0]))

    def start(self, near: Solution | None) -> Floats:
        """Return the flat start, or a point close to the solution `near`.

        The point is strictly inside every band and capability, and its slacks are zero.
        """
        problem, x = self.problem, np.zeros(self.count)
        low, high = problem.band.T
        margin = np.minimum((high - low) / 10, MOST_BAND_MARGIN)
        x[self.vm], x[self.va] = self._idle_vm.clip(low + margin, high - margin), self._idle_va
        x[self.power] = np.reshape([shape.centre for shape in self.shapes], (-1, 2))
        if near is None:  # no branch carries a current, even where that takes its ends away from their nodes
            first, second = problem.ends.T
            turn = self._idle_va[first] - np.angle(problem.ratio) - self._idle_va[second]
            x[self.end_vm] = self._idle_vm[first, None] / np.column_stack((np.ones(len(first)), abs(problem.ratio)))
            x[self.end_va] = self._idle_va[problem.ends]
            x[self.end_va[:, TO]] += np.angle(np.exp(1j * turn))
            return x
        there = x.copy()
        vm, va = near.variables.T
        there[self.vm], there[self.va] = vm.clip(low, high), va
        ranges = np.stack((problem.p_range, problem.q_range), axis=1)
        there[self.power] = near.power.clip(ranges[..., LOW], ranges[..., HIGH])
        x += (1 - INWARDS) * (self.basis @ (self.basis.T @ (there - x)))
        x[self.end_vm], x[self.end_va] = vm[problem.ends], va[problem.ends]
        return x


def _without_current(problem: Problem) -> tuple[Floats, Floats, Floats]:
    """Return each node's voltage and angle at no load, and its impedance to a reference.

    The voltages are carried outwards from the references along the paths of least impedance.
    """
    neighbours: list[list[tuple[int, float, complex]]] = [[] for _ in problem.band]
    for ends, mutual, ratio in zip(problem.ends.tolist(), problem.admittance[:, FROM_TO], problem.ratio, strict=True):
        neighbours[ends[FROM]].append((ends[TO], 1 / abs(mutual), 1 / ratio))
        neighbours[ends[TO]].append((ends[FROM], 1 / abs(mutual), ratio))
    references = np.flatnonzero(~np.isnan(problem.reference_angle)).tolist()
    queue = [(0.0, node, np.clip(1.0, *problem.band[node]), problem.reference_angle[node]) for node in references]
    vm, va, path = np.full((3, len(problem.band)), np.nan)
    while queue:
        impedance, node, magnitude, angle = heapq.heappop(queue)
        if np.isnan(path[node]):
            vm[node], va[node], path[node] = magnitude, angle, impedance
            for other, more, factor in neighbours[node]:
                heapq.heappush(queue, (impedance + more, other, magnitude * abs(factor), angle + np.angle(factor)))
    return vm, va, path
