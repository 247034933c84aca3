"""Whether the returned numbers are a power flow and keep every limit. It trusts nothing that the solver says."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from opfd.grid.network import Floats, Network
from opfd.grid.per_unit import PerUnit
from opfd.grid.topology import DEAD
from opfd.report.limits import Limit, element
from opfd.report.state import State
from opfd.solver.problem import FROM_FROM, TO_TO

GRID_SLACK = 5e-6  # pu of voltage, or the share of a limit, by which it still counts as kept
DEVICE_SLACK = 1e-9  # of the device's size
BALANCE_SLACK = 1e-5  # of the base power, at each node
ROUNDING = 2e-14  # of the admittance at a node: the imbalance that rounding its voltage may cause
VOLTAGE_WEIGHT = 10  # for "worst first": 0.01 pu outside a band ranks with 10% over a flow limit
UNBALANCED_NAMED = 10

_GROUPS = {"v_min": "voltage", "v_max": "voltage", "ampacity": "ampacity", "apparent_power": "ampacity"}


@dataclass(frozen=True, slots=True)
class Check:
    unbalanced: list[int]  # the worst nodes; if there are any, the voltages are no power flow and only that is reported
    violations: list[dict[str, Any]]
    residuals: dict[str, dict[str, Any]]  # power_balance, ampacity, voltage and capability

    @property
    def balanced(self) -> bool:
        return not self.unbalanced


def residual(value: float | None, unit: str, place: tuple[str, str] | None = None) -> dict[str, Any]:
    table, name = place or (None, None)
    return {"value": value, "unit": unit, "table": table, "id": name}


def check(network: Network, grid: PerUnit, state: State, limits: list[Limit]) -> Check:
    imbalance, unbalanced = _imbalance(network, grid, state)
    worst = int(imbalance.argmax())
    balanced = not len(unbalanced)
    residuals = {
        "power_balance": residual(float(imbalance[worst]), "kVA", _node_name(network, grid, worst)),
        "ampacity": residual(0.0 if balanced else None, "share of the limit"),
        "voltage": residual(0.0 if balanced else None, "pu"),
        "capability": residual(0.0, "share of the device's size"),
    }
    ranked: list[tuple[float, dict[str, Any]]] = []
    named = unbalanced[np.argsort(-imbalance[unbalanced])[:UNBALANCED_NAMED]].tolist()
    for node in named:
        ranked.append((np.inf, _violation(_node_name(network, grid, node), "power_balance", imbalance[node], 0, "kVA")))

    for limit in limits:
        broken = (limit.excess > 0).nonzero()[0]
        if not len(broken) or not (balanced or limit.table == "devices"):
            continue
        excess = limit.excess[broken]
        group = "capability" if limit.table == "devices" else _GROUPS.get(limit.name)
        if group and excess.max() > residuals[group]["value"]:
            place = element(network, limit.table, int(broken[excess.argmax()]))
            residuals[group] = residual(float(excess.max()), residuals[group]["unit"], place)
        for row in broken[excess > (DEVICE_SLACK if limit.table == "devices" else GRID_SLACK)].tolist():
            place = element(network, limit.table, row)
            rank = limit.excess[row] * (VOLTAGE_WEIGHT if group == "voltage" else 1)
            ranked.append((rank, _violation(place, limit.name, limit.value[row], limit.bound[row], limit.unit)))
    ranked.sort(key=lambda entry: -entry[0])
    return Check(named, [violation for _, violation in ranked], residuals)


def _violation(place: tuple[str, str], limit: str, value: float, bound: float, unit: str) -> dict[str, Any]:
    table, name = place
    return {"table": table, "id": name, "limit": limit, "value": float(value), "bound": float(bound), "unit": unit}


def _node_name(network: Network, grid: PerUnit, node: int) -> tuple[str, str]:
    return element(network, "buses", int((grid.topology.node == node).argmax()))


def _imbalance(network: Network, grid: PerUnit, state: State) -> tuple[Floats, np.ndarray]:
    """Each node's imbalance in kVA, and the nodes where it is too large."""
    topology, surplus = grid.topology, state.surplus
    if topology.node_count < len(surplus):
        surplus = np.zeros(topology.node_count + 1, np.complex128)
        np.add.at(surplus, topology.node, state.surplus)
        surplus = surplus[:DEAD]
    imbalance: Floats = np.abs(surplus)
    allowed = BALANCE_SLACK * grid.base_kva
    if imbalance.max() <= allowed:
        return imbalance, np.empty(0, np.int64)
    own = abs(grid.admittance[topology.solved][:, (FROM_FROM, TO_TO)])
    rounding = ROUNDING * np.bincount(topology.ends.ravel(), own.ravel(), topology.node_count)
    imbalance = np.nan_to_num(imbalance, nan=np.finfo(float).max)
    return imbalance, (imbalance > allowed + rounding).nonzero()[0]
