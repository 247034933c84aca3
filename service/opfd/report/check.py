"""Whether the returned numbers are a power flow and keep every limit. It trusts nothing that the solver says."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from opfd.arrays import Floats, Indices
from opfd.grid.network import Network
from opfd.grid.per_unit import PerUnit
from opfd.grid.topology import DEAD
from opfd.report.limits import NAME_AND_UNIT, Limits, element, owner, reached_limits
from opfd.report.state import State, without_buses
from opfd.solver.problem import FROM_FROM, TO_TO
from opfd.studies.relaxation import VOLTAGE_WEIGHT

GRID_SLACK = 5e-6  # pu of voltage, or the share of a limit, by which it still counts as kept
DEVICE_SLACK = 1e-9  # of the device's size
BALANCE_SLACK = 1e-5  # of the base power, at each node; down to a tenth of that where a source has a fine limit
ROUNDING = 2e-14  # of the admittance at a node: the imbalance that rounding its voltage may cause
UNBALANCED_NAMED = 10

Violation = dict[str, Any]  # as schemas.result.Violation

_GROUPS = {"v_min": "voltage", "v_max": "voltage", "ampacity": "ampacity", "apparent_power": "ampacity"}


@dataclass(frozen=True, slots=True)
class Check:
    state: State  # with nothing left of an island whose voltages are no power flow: only that is reported of it
    limits: Limits
    unbalanced: list[int]  # the worst nodes of such islands
    violations: list[Violation]
    residuals: dict[str, dict[str, Any]]  # power_balance, ampacity, voltage and capability

    @property
    def balanced(self) -> bool:
        return not self.unbalanced


def residual(value: float | None, unit: str, place: tuple[str, str] | None = None) -> dict[str, Any]:
    table, name = place or (None, None)
    return {"value": value, "unit": unit, "table": table, "id": name}


def check(network: Network, grid: PerUnit, state: State) -> Check:
    imbalance, wrong = _imbalance(network, grid, state)
    unbalanced = wrong[:UNBALANCED_NAMED].tolist()
    if unbalanced:
        island = grid.topology.island
        state = without_buses(network, grid, state, np.isin(island, island[np.isin(grid.topology.node, wrong)]))
    limits, unmeasured = reached_limits(network, grid, state), unbalanced and np.isnan(state.vm).all()
    worst = int(imbalance.argmax())
    residuals = {
        "power_balance": residual(imbalance.item(worst), "kVA", _node_name(network, grid, worst)),
        "ampacity": residual(None if unmeasured else 0.0, "share of the limit"),
        "voltage": residual(None if unmeasured else 0.0, "pu"),
        "capability": residual(0.0, "share of the device's size"),
    }
    ranked: list[tuple[float, dict[str, Any]]] = [
        (np.inf, _violation(_node_name(network, grid, node), "power_balance", imbalance[node], 0, "kVA"))
        for node in unbalanced
    ]
    for group in limits:
        for kind, row, value, bound, _, excess in limits[group]:
            if excess <= 0:
                continue
            place, (name, unit) = owner(network, group, kind, row), NAME_AND_UNIT[kind]
            counted = "capability" if group == "devices" else _GROUPS.get(name)
            if counted and excess > residuals[counted]["value"]:
                residuals[counted] = residual(excess, residuals[counted]["unit"], place)
            if excess > (DEVICE_SLACK if group == "devices" else GRID_SLACK):
                rank = excess * (VOLTAGE_WEIGHT if counted == "voltage" else 1)
                ranked.append((rank, _violation(place, name, value, bound, unit)))
    ranked.sort(key=lambda entry: -entry[0])
    return Check(state, limits, unbalanced, [violation for _, violation in ranked], residuals)


def _violation(place: tuple[str, str], limit: str, value: float, bound: float, unit: str) -> dict[str, Any]:
    table, name = place
    return {"table": table, "id": name, "limit": limit, "value": float(value), "bound": float(bound), "unit": unit}


def _node_name(network: Network, grid: PerUnit, node: int) -> tuple[str, str]:
    return element(network, "buses", int((grid.topology.node == node).argmax()))


def _imbalance(network: Network, grid: PerUnit, state: State) -> tuple[Floats, Indices]:
    """Each node's imbalance in kVA, and the nodes where it is too large, worst first."""
    topology, shortfall = grid.topology, state.shortfall
    if topology.node_count < len(shortfall):
        shortfall = np.zeros(topology.node_count + 1, np.complex128)
        np.add.at(shortfall, topology.node, state.shortfall)
        shortfall = shortfall[:DEAD]
    imbalance: Floats = np.abs(shortfall)
    allowed = BALANCE_SLACK * grid.base_kva * max(grid.problem.source_scale, 0.1)
    if imbalance.max() <= allowed:
        return imbalance, np.empty(0, np.int64)
    own = abs(grid.admittance[topology.solved][:, (FROM_FROM, TO_TO)])
    rounding = ROUNDING * np.bincount(topology.ends.ravel(), own.ravel(), topology.node_count)
    imbalance = np.nan_to_num(imbalance, nan=np.finfo(float).max)
    unbalanced = (imbalance > allowed + rounding).nonzero()[0]
    return imbalance, unbalanced[np.argsort(-imbalance[unbalanced])]
