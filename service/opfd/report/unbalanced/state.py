"""The voltages and powers that a feeder's result returns, and the currents that follow from them by Ohm's law.

None of it uses the solver's equations or its variables' forms beyond reading the voltages off them.
"""

from dataclasses import dataclass

import numpy as np

from opfd.arrays import Complexes, Floats, Indices
from opfd.grid.unbalanced.feeder import Feeder
from opfd.grid.unbalanced.no_load import FLOATING, difference
from opfd.grid.unbalanced.per_unit import FeederPerUnit
from opfd.report.check import ROUNDING, allowed_imbalance
from opfd.report.injections import injected
from opfd.solver.problem import Solution


@dataclass(frozen=True, slots=True)
class State:
    """NaN marks what a dead node does not have, or one in an island whose voltages are no power flow."""

    volts: Complexes  # by node, with the earth
    amperes: Complexes  # into each pole
    p: Floats  # of the devices and then the sources
    q: Floats
    imbalance: Floats  # by node, in kVA at its base voltage
    unbalanced: Indices  # the nodes where that is too large, worst first


def read_state(feeder: Feeder, grid: FeederPerUnit, solution: Solution) -> State:
    circuit, island = grid.idle.circuit, grid.idle.island
    volts, (p, q) = grid.volts(solution), injected(feeder, grid.units, grid.base_kva, solution)
    amperes = circuit.pole_currents(volts)
    imbalance = np.nan_to_num(_imbalance(feeder, grid, volts, amperes, p + 1j * q), nan=np.finfo(float).max)

    allowed = np.full(len(imbalance), allowed_imbalance(grid.base_kva, grid.problem.source_scale))
    if imbalance.max() > allowed[0]:
        drop = abs(grid.idle.drop)
        own = drop.T @ (abs(circuit.admittance) @ (drop @ circuit.base_volts)) * circuit.base_volts / 1e3
        allowed += ROUNDING * own
        allowed[grid.idle.variables.origin[(grid.problem.weight == 0).nonzero()[0]]] += FLOATING * grid.base_kva
    wrong = (imbalance > allowed).nonzero()[0]

    unknown = np.isin(island, island[wrong])
    volts[:-1][unknown | ~grid.idle.live] = np.nan
    element = circuit.poles.element
    amperes[np.isin(element, element[np.r_[unknown, False][circuit.poles.node]])] = np.nan
    sources = len(feeder.devices.ids) + circuit.drives.source[np.r_[unknown, False][circuit.drives.node]]
    p[sources] = q[sources] = np.nan
    return State(volts, amperes, p, q, imbalance, wrong[np.argsort(-imbalance[wrong])])


def _imbalance(feeder: Feeder, grid: FeederPerUnit, volts: Complexes, amperes: Complexes, kva: Complexes) -> Floats:
    """Kirchhoff's current law. A source gives what its nodes lack, and that must come to the power said of it."""
    circuit, customers = grid.idle.circuit, grid.idle.customers
    across = difference(customers.nodes, circuit.earth)
    lacking = np.zeros(circuit.earth + 1, np.complex128)
    np.add.at(lacking, circuit.poles.node, amperes)
    lacking[:-1] += across.T @ _customer_amperes(feeder, grid, across @ volts[:-1], kva)

    drives, shared = circuit.drives, grid.idle.variables.of_source
    once = np.unique(drives.node, return_index=True)[1]
    node, star, given = drives.node[once], drives.star[once], lacking[drives.node[once]]
    np.add.at(lacking, star, given)
    lacking[node] -= given
    missing = np.zeros(len(grid.idle.x), np.complex128)
    np.add.at(missing, shared[drives.source[once]], drives.volts[once] * given.conj() / 1e3)
    np.subtract.at(missing, shared[shared >= 0], kva[len(feeder.devices.ids) :][shared >= 0])
    imbalance: Floats = np.abs(lacking) * np.r_[circuit.base_volts, 0] / 1e3
    imbalance[node] += abs(missing[shared[drives.source[once]]])
    return imbalance[:-1]


def _customer_amperes(feeder: Feeder, grid: FeederPerUnit, volts: Complexes, kva: Complexes) -> Complexes:
    customers, loads = grid.idle.customers, feeder.loads
    count, is_fed = len(feeder.devices.ids), grid.ports.is_fed[: len(volts)]
    power = np.r_[[load.kva for load in loads], -kva[:count]][customers.row] * customers.share * 1e3
    models = np.array([load.model for load in loads] + [(0, 0, 0, 0, 0, np.inf)] * count).reshape(-1, 6)
    p_exponent, q_exponent, edge, low, least, most = models[customers.row].T
    m = abs(volts) / customers.volts
    sagging = low + (least ** (edge - 1) - low) * (m - low) / (least - low)
    by_admittance = power * np.select((~is_fed | (m <= low), m > most), (1.0, most ** (edge - 2)), sagging / m)
    by_own_law = (power.real * m**p_exponent + 1j * power.imag * m**q_exponent) / m**2
    at_one_pu = np.where(is_fed & (m > np.maximum(least, low)) & (m <= most), by_own_law, by_admittance)
    amperes: Complexes = at_one_pu.conj() * volts / customers.volts**2
    return amperes
