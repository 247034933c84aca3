"""Power flows at other positions of the regulators' taps, without building the feeder's equations again.

A tap changes only the admittances between the few variables at its transformer. That change is added to the problem.
"""

from copy import copy
from itertools import combinations
from typing import NamedTuple

import numpy as np

from opfd.arrays import Complexes, Indices
from opfd.grid.unbalanced.case import FeederCase
from opfd.grid.unbalanced.feeder import Transformer
from opfd.grid.unbalanced.primitives import limb_primitives
from opfd.solver.answer import Memory
from opfd.solver.driver import order


class _Regulated(NamedTuple):
    """A transformer that has a regulator. Its terminals are the two ends of each coil, limb by limb."""

    transformer: Transformer  # the feeder's own, whose taps move
    built_taps: list[float]  # those in the equations
    built_limb: Complexes  # the admittance matrix of one limb at those taps
    nodes: Indices  # by terminal
    poles: Indices  # by terminal
    variables: Indices  # the variables that the terminals' voltages depend on, in rising order
    to_volts: Complexes  # (terminals, variables)

    @classmethod
    def of(cls, case: FeederCase, row: int) -> "_Regulated":
        transformer, idle = case.grid.transformers[row], case.equations.idle
        poles, limbs = idle.circuit.poles, range(len(transformer.windings[0].coils))
        own = (poles.element == len(case.grid.lines) + row).nonzero()[0]
        pole_of = dict(zip(zip(poles.side[own].tolist(), poles.number[own].tolist(), strict=True), own, strict=True))
        sides = list(enumerate(transformer.windings))
        chosen = np.array([pole_of[side, end] for limb in limbs for side, one in sides for end in one.coils[limb]])
        nodes = poles.node[chosen]
        is_earth = nodes == idle.circuit.earth
        forms = idle.variables.to_volts[nodes[~is_earth]]
        variables = np.unique(forms.indices)
        to_volts = np.zeros((len(nodes), len(variables)), np.complex128)
        to_volts[np.flatnonzero(~is_earth).repeat(np.diff(forms.indptr)), variables.searchsorted(forms.indices)] = (
            forms.data
        )
        return cls(transformer, _taps(transformer), _limb(transformer), nodes, chosen, variables, to_volts)

    def change(self) -> Complexes:
        """Return what the present taps add to the admittance matrix of the terminals."""
        limbs = np.eye(len(self.transformer.windings[0].coils))
        return np.kron(limbs, _limb(self.transformer) - self.built_limb).astype(np.complex128)


class TapFlows:
    """The power flows of a case whose regulators' taps are moved in place."""

    def __init__(self, case: FeederCase) -> None:
        feeder, ends = case.grid, case.problem.ends
        rows = sorted({one.transformer for one in feeder.regulators if feeder.transformers[one.transformer].in_service})
        self.case, self._regulated = case, [_Regulated.of(case, row) for row in rows]
        # Each pair of variables at a transformer needs a row in `ends`. Some have none, since their terms cancelled.
        pairs = {pair for one in self._regulated for pair in combinations(one.variables.tolist(), 2)}
        near = np.flatnonzero(np.isin(ends, list(pairs)).all(axis=1))
        self._row_of = dict(zip(map(tuple, ends[near].tolist()), near.tolist(), strict=True))
        missing = sorted(pairs - self._row_of.keys())
        self._row_of |= {pair: row for row, pair in enumerate(missing, len(ends))}
        self._problem = case.problem._replace(
            ends=np.concatenate((ends, np.array(missing, np.int64).reshape(-1, 2))),
            admittance=np.pad(case.problem.admittance, ((0, len(missing)), (0, 0))),
        )
        pattern = order(self._problem)
        self._memory = pattern and Memory(self._problem.ends, pattern, None)

    @property
    def has_moved(self) -> bool:
        return any(_taps(one.transformer) != one.built_taps for one in self._regulated)

    @property
    def has_floating_nodes(self) -> bool:
        """Whether some nodes have no path to earth. After a move, only the voltages between them are right."""
        return not self._problem.weight.all()

    def solve(self, outputs: Complexes) -> tuple[Complexes, Complexes]:
        """Return the voltages of the nodes and the currents into the poles, at the present taps and these outputs.

        They are NaN if no power flow is found. Behind a very stiff regulator, that can be due to rounding errors.
        """
        changes = [(one, one.change()) for one in self._regulated if _taps(one.transformer) != one.built_taps]
        own, between, case = self._problem.own.copy(), self._problem.admittance.copy(), copy(self.case)
        for one, change in changes:
            scale = self._problem.weight[one.variables, None] / (1e3 * case.base_kva)
            block = scale * (one.to_volts.conj().T @ change @ one.to_volts)
            own[one.variables] += block.diagonal()
            upper = np.triu_indices(len(block), 1)
            rows = [self._row_of[pair] for pair in combinations(one.variables.tolist(), 2)]
            between[rows] += np.column_stack((block[upper], block.T[upper]))
        case.problem = self._problem._replace(own=own, admittance=between)
        flow = case.power_flow(outputs, self._memory)
        volts, amperes = case.equations.volts(flow), case.equations.amperes(flow)
        for one, change in changes:
            np.add.at(amperes, one.poles, change @ volts[one.nodes])
        return volts, amperes


def _taps(transformer: Transformer) -> list[float]:
    return [winding.tap for winding in transformer.windings]


def _limb(transformer: Transformer) -> Complexes:
    """Return the admittance matrix of one limb."""
    leakage, shunts = limb_primitives([transformer])
    matrix: Complexes = leakage.matrix()[0] + shunts.matrix()[0]
    return matrix
