"""Whether the returned numbers are a power flow and keep every limit. It trusts nothing that the solver says."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from opfd.grid.units import HasInjections
from opfd.report.findings import Findings, Owner, owner
from opfd.report.limits import NAME_AND_UNIT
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
    violations: list[Violation]
    ranks: list[float]  # of each, falling
    residuals: dict[str, dict[str, Any]]  # power_balance, ampacity, voltage and capability


def residual(value: float | None, unit: str, place: Owner | None = None) -> dict[str, Any]:
    return {"value": value, "unit": unit, "table": place and place["table"], "id": place and place["id"]}


def check(network: HasInjections, found: Findings, corners: Sequence[Findings] = ()) -> Check:
    """An element that breaks a limit on several phases, or at several corners, is named once, with the worst."""
    residuals = {
        "power_balance": residual(found.imbalance[1], "kVA", found.imbalance[0]),
        "ampacity": residual(None if found.is_dark else 0.0, "share of the limit"),
        "voltage": residual(None if found.is_dark else 0.0, "pu"),
        "capability": residual(0.0, "share of the device's size"),
    }
    unbalanced = [pair for one in (found, *corners) for pair in one.unbalanced]
    ranked = [(np.inf, _violation(place, "power_balance", kva, 0, "kVA")) for place, kva in unbalanced]
    for group, limits in (item for one in (found, *corners) for item in one.limits.items()):
        for kind, row, value, bound, _, excess in limits:
            if excess <= 0:
                continue
            place, (name, unit) = owner(network, found, group, kind, row), NAME_AND_UNIT[kind]
            counted = "capability" if group == "devices" else _GROUPS.get(name)
            if counted and excess > residuals[counted]["value"]:
                residuals[counted] = residual(excess, residuals[counted]["unit"], place)
            if excess > (DEVICE_SLACK if group == "devices" else GRID_SLACK):
                rank = excess * (VOLTAGE_WEIGHT if counted == "voltage" else 1)
                ranked.append((rank, _violation(place, name, value, bound, unit)))
    ranked.sort(key=lambda entry: -entry[0])
    worst: dict[object, tuple[float, Violation]] = {}
    for number, (rank, one) in enumerate(ranked):
        worst.setdefault((one["table"], one["id"], one["limit"]) if corners or "phase" in one else number, (rank, one))
    return Check([one for _, one in worst.values()], [rank for rank, _ in worst.values()], residuals)


def _violation(place: Owner, limit: str, value: float, bound: float, unit: str) -> Violation:
    return {**place, "limit": limit, "value": float(value), "bound": float(bound), "unit": unit}


def allowed_imbalance(base_kva: float, source_scale: float) -> float:
    return BALANCE_SLACK * base_kva * max(source_scale, 0.1)
