"""What the operator knows: the four-wire village, with a profile and a deviation for each load."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from examples.summer_day import clear_sun, usual_demand

# Roofs that have no meter and take no setpoint: bus, phase, and kW under a clear midday sky.
_ROOFS = (("green-3", "a", 4), ("green-4", "b", 3), ("mill-2", "b", 4), ("mill-3", "a", 3), ("pond-2", "a", 3))
_USUAL_SUN = 0.75  # The roofs' profile expects this share of a clear sky's power.

# Standard deviations, as shares of a profile: the error that a group has in common, and each load's own.
GROUP_STD = {"demand": 0.2, "roofs": 0.2}
OWN_STD = {"demand": 0.4, "roofs": 0.1}
SOURCE_STD_PU = 0.004


class Conditions(NamedTuple):
    """Everything that opfd does not control, at one moment."""

    source_pu: float
    loads_kva: NDArray[np.complex128]
    available_kw: NDArray[np.float64]


def _village() -> dict[str, Any]:
    snapshot: dict[str, Any] = json.loads((Path(__file__).parents[1] / "four-wire.json").read_bytes())
    homes = [load | {"group": "demand"} for load in snapshot["loads"]]
    roofs = [
        {"id": f"roof-{bus}", "bus": bus, "phases": phase, "p_kw": -kw, "q_kvar": 0, "group": "roofs"}
        for bus, phase, kw in _ROOFS
    ]
    groups = [{"id": group, "std_percent": 0} for group in GROUP_STD]
    return snapshot | {"network_id": "estimation-example", "loads": homes + roofs, "load_groups": groups}


VILLAGE = _village()
GROUPS = [load["group"] for load in VILLAGE["loads"]]
V_MIN_PU, V_MAX_PU = 0.9, 1.1  # The village has the default band.


def profiles_at(hour: float) -> Conditions:
    """Return what is expected at this hour. The snapshot is the village at a clear midday."""
    sun = _USUAL_SUN * clear_sun(hour)
    scale = {"demand": usual_demand(hour), "roofs": sun}
    return Conditions(
        source_pu=VILLAGE["sources"][0]["vm_pu"],
        loads_kva=np.array([complex(one["p_kw"], one["q_kvar"]) * scale[one["group"]] for one in VILLAGE["loads"]]),
        available_kw=np.array([sun * device["p_max_kw"] for device in VILLAGE["devices"]]),
    )
