"""The state of a feeder: the voltages and powers that a result returns, and the currents that follow from them."""

from typing import TYPE_CHECKING

import numpy as np

from opfd.arrays import Complexes, Flags, Floats
from opfd.grid.quantities import Name
from opfd.grid.state import ROUNDING, Columns, State, allowed_mismatch, injected, overloaded
from opfd.grid.switching import Switchable
from opfd.grid.unbalanced import tables
from opfd.grid.unbalanced.equations import Equations
from opfd.grid.unbalanced.no_load import FLOATING
from opfd.grid.unbalanced.quantities import conductor_name, values_at
from opfd.grid.unbalanced.regulators import moving_warnings
from opfd.grid.unbalanced.voltage_control import generator_warnings
from opfd.schemas.result import Notice
from opfd.solver.load_pieces import jumps
from opfd.solver.problem import LEAST_EDGE, Solution
from opfd.wording import name_some

if TYPE_CHECKING:
    from opfd.grid.unbalanced.case import FeederCase

ON_AN_EDGE = 1e-5  # in pu: a load this near to a jump in its model gets the warning `load_on_jump`
LEAST_PHASE_VOLTAGE = 0.2  # as a share of `vn_kv`: a conductor below this is a neutral, whose angle means nothing
_CONSTANT_POWER = (0, 0, 0, 0, 0, np.inf)


class FeederState(State):
    """The `State` of an unbalanced grid."""

    def __init__(self, case: "FeederCase", point: Solution, load_kva: Complexes) -> None:
        equations, idle, circuit = case.equations, case.equations.idle, case.equations.idle.circuit
        self._case, (self.p, self.q) = case, injected(case.grid, case.units, case.base_kva, point)
        volts, amperes = equations.volts(point), equations.amperes(point)
        mismatch = _mismatch(case, volts, amperes, load_kva, self.p + 1j * self.q)
        self.mismatch = np.where(np.isfinite(mismatch), mismatch, np.finfo(float).max)
        allowed = np.full(len(mismatch), allowed_mismatch(case.base_kva, case.problem.source_scale))
        if self.mismatch.max() > allowed[0]:
            cancelled = abs(idle.drop).T @ (abs(circuit.admittance) @ abs(idle.variable_drop).sum(axis=1))
            allowed += ROUNDING * cancelled * circuit.base_volts / 1e3
            allowed[idle.variables.origin[(case.problem.weight == 0).nonzero()[0]]] += FLOATING * case.base_kva
        wrong = (self.mismatch > allowed).nonzero()[0]
        self.failing = wrong[np.argsort(-self.mismatch[wrong])]

        volts[:-1][~idle.live] = np.nan
        if len(wrong):
            unknown, element = np.append(np.isin(idle.island, idle.island[wrong]), False), circuit.poles.element
            sources = len(case.grid.devices.ids) + circuit.drives.source[unknown[circuit.drives.node]]
            volts[unknown] = amperes[np.isin(element, element[unknown[circuit.poles.node]])] = np.nan
            self.p[sources] = self.q[sources] = np.nan
        self._volts, self._amperes, self.values = volts, amperes, values_at(equations, volts, amperes)

    def node_name(self, node: int) -> Name:
        return conductor_name(self._case.equations, self._case.quantities, node)

    def buses(self, optimum: Solution | None) -> Columns:
        prices = self._case.current_prices(optimum) if optimum else None
        return tables.buses(self._case.equations, self._volts, self._corrected(), prices)

    def conductors(self) -> Columns:
        return tables.conductors(self._case.equations, self._volts, self._corrected())

    def degrees_across(self, switchables: list[Switchable]) -> Floats:
        """Compare conductor by conductor, as a tie may join different phases, and return the largest angle of each."""
        feeder, circuit = self._case.grid, self._case.equations.idle.circuit
        conductors = zip(circuit.conductor_bus.tolist(), circuit.conductor_number.tolist(), strict=True)
        volts = dict(zip(conductors, self._volts[circuit.conductor_node[:-1]].tolist(), strict=True))
        degrees = np.full(len(switchables), np.nan)
        for at, (near, far) in enumerate(feeder.lines[one.row].ends for one in switchables):
            least = LEAST_PHASE_VOLTAGE * 1e3 * feeder.buses[near.bus].vn_kv
            for one, other in zip(near.nodes, far.nodes, strict=True):
                here, there = volts.get((near.bus, one), np.nan), volts.get((far.bus, other), np.nan)
                if abs(here) > least and abs(there) > least:
                    degrees[at] = np.fmax(degrees[at], abs(np.angle(here / there, deg=True)))
        return degrees

    def branches(self) -> tuple[Columns, Flags]:
        return tables.branches(self._case.equations, self._volts, self._amperes, self._corrected())

    def _corrected(self) -> Floats:
        return self._case.quantities.corrected(self.values)

    def warnings(self) -> list[Notice]:
        if len(self.failing):
            return []
        feeder, equations, loads = self._case.grid, self._case.equations, self._case.problem.loads
        notices = moving_warnings(feeder, equations.idle.circuit, self._volts, self._amperes)
        notices += generator_warnings(feeder, equations.idle.circuit, self._volts)
        rows = jumps(self._case.problem).nonzero()[0]
        port = loads.port[rows]
        level = (
            abs(self._volts[equations.ports.nodes[port]] @ (1, -1)) / equations.ports.volts[port] * loads.scale[rows]
        )
        on_edge = (abs(loads.model[rows, LEAST_EDGE:] - level[:, None]) < ON_AN_EDGE).any(axis=1)
        if held := list(dict.fromkeys(feeder.loads[row].id for row in equations.load_shares.row[rows[on_edge]])):
            message = (
                f"The voltage of {name_some(held)} is held just short of a discontinuity in the load's model. On the "
                "other side of it, the grid may have a slightly different power flow."
            )
            notices.append(Notice(code="load_on_jump", message=message))
        return notices

    def likely_cause(self) -> str:
        feeder, idle, worst = self._case.grid, self._case.equations.idle, int(self.failing[0])
        customers, island = idle.customers, np.r_[idle.island, -1]
        here = (island[customers.nodes] == island[worst]).any(axis=1)
        size = np.zeros(len(feeder.buses))
        for row in np.unique(customers.row[here & (customers.row < len(feeder.loads))]).tolist():
            size[feeder.loads[row].at.bus] += abs(feeder.loads[row].kva)
        return overloaded([bus.id for bus in feeder.buses], size, np.inf, self.node_name(worst).id)


def _mismatch(case: "FeederCase", volts: Complexes, amperes: Complexes, load_kva: Complexes, kva: Complexes) -> Floats:
    """Return each node's mismatch by Kirchhoff's current law, in kVA at its base voltage.

    A source supplies the current that balances its nodes. The mismatch there is the difference between the power of
    that current and the source's power in `kva`.
    """
    idle, circuit, across = case.equations.idle, case.equations.idle.circuit, case.equations.across_customers
    devices, lacking = len(case.grid.devices.ids), np.zeros(circuit.earth + 1, np.complex128)
    np.add.at(lacking, circuit.poles.node, amperes)
    drawn = _customer_amperes(case.equations, across @ volts[:-1], np.concatenate((load_kva, -kva[:devices])))
    lacking[:-1] += drawn @ across

    drives, shared = circuit.drives, idle.variables.of_source
    once = np.unique(drives.node, return_index=True)[1]
    node, star, source, given = drives.node[once], drives.star[once], drives.source[once], lacking[drives.node[once]]
    np.add.at(lacking, star, given)
    lacking[node] -= given
    missing = np.zeros(len(idle.x), np.complex128)
    np.add.at(missing, shared[source], drives.volts[once] * case.source_factors[source] * given.conj() / 1e3)
    np.subtract.at(missing, shared[shared >= 0], kva[devices:][shared >= 0])
    mismatch: Floats = np.abs(lacking) * np.append(circuit.base_volts, 0) / 1e3
    mismatch[node] += abs(missing[shared[source]])
    return mismatch[:-1]


def _customer_amperes(equations: Equations, volts: Complexes, kva: Complexes) -> Complexes:
    """Return the current through each customer's port. `kva` is what each load and then each device draws at 1 pu."""
    customers, is_fed = equations.idle.customers, equations.ports.is_fed[: len(volts)]
    power, models = kva[customers.row] * customers.share * 1e3, np.vstack((equations.load_models, _CONSTANT_POWER))
    p_exponent, q_exponent, edge, low, least, most = models[customers.row.clip(max=len(models) - 1)].T
    m = abs(volts) / customers.volts
    sagging = low + (least ** (edge - 1) - low) * (m - low) / (least - low)
    by_admittance = power * np.select((~is_fed | (m <= low), m > most), (1.0, most ** (edge - 2)), sagging / m)
    by_own_law = (power.real * m**p_exponent + 1j * power.imag * m**q_exponent) / m**2
    at_one_pu = np.where(is_fed & (m > np.maximum(least, low)) & (m <= most), by_own_law, by_admittance)
    amperes: Complexes = at_one_pu.conj() * volts / customers.volts**2
    return amperes
