"""The signals of the simulated feeder, and the gateway's configuration for them."""

import csv
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

FALL_BACK_SHARE = 0.35
"""Of each inverter's rating, at unity power factor: what this grid can take from all of them with no load at all."""


class Signal(NamedTuple):
    table: str
    id: str
    field: str
    fallback: float | None = None


def metered_lines(snapshot: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the cables that leave the station."""
    return [line for line in snapshot["lines"] if line["from_bus"] == snapshot["transformers"][0]["lv_bus"]]


def measured_signals(snapshot: dict[str, Any]) -> list[Signal]:
    """Return what the RTU measures, in the order of its addresses."""
    devices = snapshot["devices"]
    return [
        Signal("sources", snapshot["sources"][0]["id"], "vm_pu"),
        *(Signal("loads", load["id"], field) for load in snapshot["loads"] for field in ("p_kw", "q_kvar")),
        *(Signal("devices", device["id"], "p_max_kw") for device in devices),
        *(Signal("devices", one["id"], field) for one in devices for field in ("measured_p_kw", "measured_q_kvar")),
        *(Signal("buses", bus, "measured_vm_pu") for bus in dict.fromkeys(device["bus"] for device in devices)),
        *(Signal("lines", line["id"], "measured_i_from_a") for line in metered_lines(snapshot)),
    ]


def commanded_signals(snapshot: dict[str, Any]) -> list[Signal]:
    """Return the commands that the RTU takes, in the order of its addresses. The last two serve all inverters."""
    powers = [
        Signal("setpoints", device["id"], field, round(share * device["s_max_kva"], 2))
        for device in snapshot["devices"]
        for field, share in (("p_kw", FALL_BACK_SHARE), ("q_kvar", 0))
    ]
    return [*powers, Signal("control", "", "valid_for_s", 300), Signal("control", "", "active", 0)]


def write_point_table(
    path: Path, snapshot: dict[str, Any], kind: str, address_of: Callable[[str, int], str], metered: bool = True
) -> None:
    """Write the point table for the link `rtu`. Unless `metered`, it leaves out the voltages, currents and outputs."""
    with path.open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file)
        table.writerow(["link", "address", "type", "direction", "network", *Signal._fields])
        for direction, signals in (("read", measured_signals(snapshot)), ("write", commanded_signals(snapshot))):
            table.writerows(
                ["rtu", address_of(direction, number), kind, direction, snapshot["network_id"], *signal]
                for number, signal in enumerate(signals)
                if metered or not signal.field.startswith("measured_")
            )
