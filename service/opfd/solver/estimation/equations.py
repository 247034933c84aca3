"""The power flow's equations F(x, inputs) = 0, linearised in the variables x and in the inputs.

The solver's own model gives the mismatches and the Jacobian. One change is made to them. A source's node would take up
any mismatch, so its power would be no variable and would have no variance. Here that node's equations hold its voltage
instead, and its balance moves to an extra node whose variables are the source's P and Q.

Further extra nodes stand for *sums* of inputs, such as a site's net power. Each has that sum as its equation.
"""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Complexes, Floats, Indices
from opfd.solver import sparse_rows as rows
from opfd.solver.estimation import kernels
from opfd.solver.estimation.probes import Probes, read_probes
from opfd.solver.network_models import (
    banded_voltages,
    build_model,
    load_entries,
    load_factors,
    load_powers,
    phasors,
    set_load_powers,
    source_nodes,
    tangents,
)
from opfd.solver.newton import power_flow
from opfd.solver.newton.blocks import Records
from opfd.solver.newton.model import HELD, LEAST_VIOLATION
from opfd.solver.newton.ordering import Pattern
from opfd.solver.problem import AnyProblem, Forms, P, Q, Solution, count_nodes

_OF_POWER = np.array([1, -1j])  # the tangents of an extra node, whose phasor is conj(P + jQ)


class Sums(NamedTuple):
    """How many sums of inputs there are, and the value that each input has at the equations' own power flow."""

    size: int
    values: Floats


class Linearised(NamedTuple):
    """The equations at one point."""

    mismatch: Floats  # (nodes, 2)
    jacobian: Floats  # the solver's blocks, as cells
    by_input: Forms  # a row of equations for each input
    drawn: Floats  # by input, the factor between a load's power at 1 pu and at its voltage; 1 for any other input
    phasors: Complexes
    tangents: Complexes

    def read(self, probes: Probes, forms: Forms) -> tuple[Floats, Forms]:
        """Return the values and the slopes of some probes."""
        return read_probes(probes, forms, self.phasors, self.tangents)


class Equations:
    """The equations around one power flow.

    `effects` has a row for each input, which says what a change of 1 in it adds to some *targets*. The targets are the
    problem's `load_powers`, then each unit's power, then the held voltage at each unit's node, and then the sums.
    """

    def __init__(
        self, problem: AnyProblem, pattern: Pattern, point: Solution, effects: Forms, forms: Forms, sums: Sums
    ) -> None:
        """Prepare the equations. `forms` are the voltages and currents that probes refer to.

        An island in which `point` is NaN has no power flow. It is linearised at no load, and counts as balanced there.
        A unit with curves follows them, and its P in `point` is its cap.
        """
        self.problem, self.forms, self._pattern = problem, forms, pattern
        self._model, self._effects = build_model(problem, pattern, LEAST_VIOLATION), effects
        count, self._held = count_nodes(problem), source_nodes(problem).nonzero()[0]
        self.count, self._sums = count + len(self._held) + sums.size, sums
        self._extra, balance = np.arange(count, self.count), np.arange(count)
        balance[self._held] = self._extra[: len(self._held)]
        self._lay_out_jacobian(balance)
        self.unsolved = np.pad(
            ~np.isfinite(point.variables[np.append(np.arange(count), self._held), 0]), (0, sums.size)
        )
        if self.unsolved.any():
            at_no_load = _halves(self._model.state)[pattern.position, : kernels.EQUATIONS]
            variables = np.where(self.unsolved[:count, None], at_no_load, point.variables)
            point = point._replace(variables=variables, power=np.nan_to_num(point.power))
        self.point = point
        power_flow.place_units(self._model, point.power)

        # A node without a source may take up its mismatch too, as in newton/power_flow.py.
        nodes, is_plain = self._model.nodes, balance < count
        holding = (pattern.order[hold.nonzero()[0]] for hold in (nodes["a_hold"], nodes["a_hold"] + nodes["v_hold"]))
        self._takes_p, self._takes_q = (own[is_plain[own]] for own in holding)
        self._power = (point.power[:, P] + 1j * point.power[:, Q]) * (is_plain[problem.unit_node] | ~problem.is_source)

        of_loads = load_entries(problem)
        targets = rows.stacked(
            of_loads._replace(node=balance[of_loads.node]),
            rows.single(balance[problem.unit_node], -1),
            rows.single(problem.unit_node, -1),
            rows.single(self._extra[len(self._held) :]),
        )
        self._input = rows.owners(effects)
        self._effect, entry = rows.spans(targets.start[effects.node], targets.start[effects.node + 1])
        start = self._effect.searchsorted(effects.start)
        self.by_input = Forms(start, targets.node[entry], targets.by[entry])  # without the factors of `linearised`

    def _lay_out_jacobian(self, balance: Indices) -> None:
        """List where each 2×2 block of the Jacobian comes from and goes to, and the pairs of nodes that it joins."""
        (one, other), pattern, nodes = self.problem.ends.T, self._pattern, np.arange(len(balance))
        block, is_first = pattern.branch_block[: len(one)], pattern.position[one] < pattern.position[other]
        self._places = np.empty((len(nodes) + 2 * len(one), 2), np.int64)
        self._places[:, 0] = balance[np.concatenate((nodes, one, other))]
        self._places[:, 1] = np.concatenate((nodes, other, one))
        self._sources = np.empty_like(self._places)
        self._sources[:, 0] = np.concatenate((pattern.position, block, block))
        self._sources[:, 1] = np.concatenate((nodes >= 0, ~is_first, is_first))
        moved = self._places[self._places[:, 0] >= len(nodes)]
        self.pairs = np.concatenate((self.problem.ends, moved))

    def linearised(self, variables: Floats, change: Floats | None = None) -> Linearised:
        """Linearise at these variables of the problem's nodes, with the inputs changed from those of `point`."""
        problem, model, effects, order = self.problem, self._model, self._effects, self._pattern.order
        loads, units = len(load_powers(problem)), len(self._power)
        added = np.zeros((first_sum := loads + 2 * units) + self._sums.size, np.complex128)
        if change is not None and change.any():
            np.add.at(added, effects.node, effects.by * change[self._input])
        set_load_powers(problem, model, load_powers(problem) + added[:loads])
        model.units["p"], model.units["q"] = self._power.real, self._power.imag
        _halves(model.state)[:, : kernels.EQUATIONS] = variables.take(order, axis=0)
        power_flow.linearise(model)

        mismatch, held = np.zeros((self.count, 2)), self._held
        mismatch[: len(order)] = _halves(model.residual).take(self._pattern.position, axis=0)[:, kernels.EQUATIONS :]
        np.subtract.at(mismatch, problem.unit_node, added[loads : loads + units, None].view(np.float64))
        supplied, mismatch[held] = mismatch[held], variables[held] - self.point.variables[held]
        np.subtract.at(mismatch[:, 0], problem.unit_node, added[loads + units : first_sum].real)
        mismatch[self._takes_p, 0] = mismatch[self._takes_q, 1] = mismatch[self.unsolved] = 0.0

        point = self.point._replace(variables=variables)
        (by, drawn), sums = self._by_effect(point, len(added)), np.zeros(len(added), np.complex128)
        if self._sums.size:
            np.add.at(sums, effects.node, by * (self._sums.values + (0 if change is None else change))[self._input])
        x = np.concatenate((phasors(problem, point), supplied @ _OF_POWER, sums[first_sum:].conj()))
        return Linearised(
            mismatch,
            model.blocks.view(np.float64).reshape(-1, 4, 4).copy(),
            self.by_input._replace(by=self.by_input.by * by[self._effect]),
            drawn,
            x,
            np.concatenate((tangents(problem, point, x[: len(order)]), np.tile(_OF_POWER, (len(self._extra), 1)))),
        )

    def _by_effect(self, point: Solution, targets: int) -> tuple[Complexes, Floats]:
        """Return the factor of each effect on its target's equations, and `Linearised.drawn`."""
        effects, count = self._effects, len(self._effects.start) - 1
        if (factors := load_factors(self.problem, point)) is None:
            return effects.by, np.ones(count)
        per_power, law = np.ones(targets, np.complex128), np.full(targets, 1 + 1j)
        per_power[: len(factors[0])], law[: len(factors[0])] = factors
        by = effects.by.real * law.real[effects.node] + 1j * effects.by.imag * law.imag[effects.node]
        of_grid = effects.node < targets - self._sums.size
        now, at_one_pu = (
            np.bincount(self._input, (part.real + part.imag) * of_grid, count) for part in (by, effects.by)
        )
        drawn = np.divide(now, at_one_pu, out=np.ones(count), where=at_one_pu != 0)
        return by * np.where(of_grid, per_power[effects.node], drawn[self._input]), drawn

    def add_jacobian(self, pattern: Pattern, cells: Floats, at: Linearised, first: int = 0) -> None:
        """Add the Jacobian to a matrix in which this grid's nodes are numbered from `first`."""
        kernels.add_jacobian(pattern, cells, self._places + first, at.jacobian, self._sources)
        position = pattern.position[first:]
        for nodes, slope in ((self._held, 1.0), (self._extra, -1.0)):
            cells[position[nodes, None], (0, 1, 2, 3), (2, 3, 0, 1)] = slope
        if len(self._takes_q):
            cells[position[self._takes_q, None], (0, 3), (0, 3)] = (HELD, -HELD)
            cells[position[self._takes_p, None], (1, 2), (1, 2)] = (HELD, -HELD)

    def voltage_change(self, before: Floats, after: Floats) -> float:
        """Return the largest change of a voltage magnitude between two sets of variables, in pu."""
        one, other = (banded_voltages(self.problem, self.point._replace(variables=x)) for x in (before, after))
        return float(abs(one - other).max(initial=0.0))


def _halves(vector: Records) -> Floats:
    """Return a view of the solver's VECTOR records with the shape (nodes, 4)."""
    view: Floats = vector.view(np.float64).reshape(-1, 4)
    return view
