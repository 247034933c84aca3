"""The generators of an imported grid, and the other elements that can inject power or regulate a voltage."""

import math
from collections import defaultdict
from dataclasses import dataclass

from opfd.formats.powsybl.draft import KILO, Draft
from opfd.formats.powsybl.importer import Row
from opfd.formats.powsybl.limits import UNLIMITED

RENEWABLE = {"SOLAR": "pv", "WIND": "wind"}
UNSTATED = "OTHER"

_NO_LIMITS = (-math.inf, math.inf)


@dataclass(slots=True)
class Unit:
    """An element that injects power. It becomes a source, a device or a negative load."""

    row: Row
    table: str  # PowSyBl's
    bus: int
    is_on: bool
    power: complex  # kVA
    energy_source: str = ""  # empty unless it is a generator
    q_range: tuple[float, float] = _NO_LIMITS  # at its present P
    curtailed_q_range: tuple[float, float] = _NO_LIMITS  # at every P up to that
    rating: float = 0.0  # 0 if the file gives none
    target_pu: float = math.nan  # the voltage that it regulates to, if it does
    regulated: str = ""  # PowSyBl's id of the bus that it regulates, if that is not its own
    is_external: bool = False  # whether it stands for another grid

    @property
    def regulates(self) -> bool:
        return self.is_on and self.target_pu > 0


def read_units(draft: Draft) -> list[Unit]:
    imported, curves = draft.imported, defaultdict(list)
    for point in imported.table("reactive_capability_curve_points"):
        curves[point["id"]].append(point)
    kv = imported.nominal_kv()
    units = [_generator(draft, row, curves[row["id"]]) for row in imported.table("generators")]
    units += [_battery(draft, row) for row in imported.table("batteries")]
    units += [_compensator(draft, row) for row in imported.table("static_var_compensators")]
    for unit in units:
        row = unit.row
        if row["regulating"] and row["regulation_mode"] == "VOLTAGE":
            regulated = row.get("regulated_bus_id", "")
            unit.regulated = regulated if regulated != row["bus_id"] else ""
            target = row.get("target_v", float(row["local_target_v"]))
            unit.target_pu = target / kv.get(unit.regulated, draft.buses[unit.bus].kv)
        elif row["regulating"] and row["regulated_element_id"] not in ("", row["id"]):
            draft.refuse("generator", row, "regulates the reactive power of another element")
    return units + _energy_sources(draft) + _boundary_generators(draft)


def is_energy_source(load: Row) -> bool:
    """Tell whether a load is a CGMES EnergySource, which is how some programs export static generators."""
    return bool(load.get("CGMES.originalClass") == "EnergySource")


def _generator(draft: Draft, row: Row, curve: list[Row]) -> Unit:
    draft.require("generator", row, "target_p")
    unit = _battery(draft, row)
    unit.table, unit.energy_source = "generators", row["energy_source"]
    unit.rating = next((KILO * size for size in (row["rated_s"], row["max_p"]) if 0 < size < UNLIMITED), 0.0)
    below = [point for point in curve if point["p"] <= row["target_p"]]
    low = max([unit.q_range[0], *(KILO * point["min_q"] for point in below)])
    high = min([unit.q_range[1], *(KILO * point["max_q"] for point in below)])
    unit.curtailed_q_range = (low, high) if low <= high else (unit.power.imag, unit.power.imag)
    origin = row.get("CGMES.originalClass")
    unit.is_external = origin == "ExternalNetworkInjection"
    if origin in ("ExternalNetworkInjection", "EquivalentInjection"):
        unit.energy_source = ""
    return unit


def _battery(draft: Draft, row: Row) -> Unit:
    power = KILO * complex(_or(row["target_p"], 0.0), _or(row["target_q"], 0.0))
    low, high = _or(row["min_q_at_target_p"], -math.inf), _or(row["max_q_at_target_p"], math.inf)
    return Unit(row, "batteries", *draft.place(row), power, q_range=(KILO * low, KILO * high))


def _compensator(draft: Draft, row: Row) -> Unit:
    """Return a static var compensator. Its target counts as consumption, and its range is that at 1 pu."""
    bus, is_on = draft.place(row)
    at_one_pu = KILO * draft.buses[bus].kv ** 2
    q = -KILO * _or(row["target_q"], 0.0) if row["regulating"] else 0.0
    q_range = at_one_pu * _or(row["b_min"], -math.inf), at_one_pu * _or(row["b_max"], math.inf)
    return Unit(row, "static_var_compensators", bus, is_on, 1j * q, q_range=q_range)


def _energy_sources(draft: Draft) -> list[Unit]:
    return [
        Unit(row, "loads", *draft.place(row), -KILO * complex(row["p0"], row["q0"]), UNSTATED)
        for row in filter(is_energy_source, draft.imported.table("loads"))
    ]


def _boundary_generators(draft: Draft) -> list[Unit]:
    """Return the generators at the far ends of the boundary lines that are not part of a tie line."""
    lines, units = {line["id"]: line for line in draft.imported.table("boundary_lines")}, []
    for row in draft.imported.table("boundary_lines_generation"):
        if not (line := lines[row["id"]])["paired"]:
            bus, power = draft.boundary[row["id"]], KILO * complex(_or(row["target_p"], 0.0), _or(row["target_q"], 0.0))
            target = row["target_v"] / draft.buses[bus].kv if row["voltage_regulator_on"] else math.nan
            own = {"id": f"{row['id']} generation", "name": line["name"]}
            units.append(Unit(own, "boundary_lines", bus, draft.place(line)[1], power, target_pu=target))
    return units


def _or(value: float, default: float) -> float:
    """Return a number, or the default if it is missing or stands for no limit."""
    return value if abs(value) < UNLIMITED else default
