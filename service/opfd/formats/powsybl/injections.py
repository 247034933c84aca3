"""Turns an imported grid's units into sources, devices and negative loads, and reads its loads and shunts."""

import numpy as np

from opfd.formats.powsybl.draft import KILO, Draft
from opfd.formats.powsybl.importer import Row
from opfd.formats.powsybl.units import RENEWABLE, UNSTATED, Unit, is_energy_source
from opfd.grid.banks import Bank
from opfd.grid.injections import Demand, Injections
from opfd.schemas.sizes import MAX_BANK_STEPS

# The same as the defaults of a snapshot's device.
_FAIR_OFFSET, _CONVERTER_LOSS = 0.01, 0.01

_Consumer = tuple[Row, int, bool, complex]  # with its bus, whether it is in service, and its kVA


def choose_controlled(draft: Draft, units: list[Unit]) -> list[Unit]:
    """Return the units that `control=sgens` makes devices.

    Those are the solar and wind units. If the file marks none, they are the generators of no stated kind that
    regulate no voltage.
    """
    if draft.options.control != "sgens":
        return []
    chosen = [unit for unit in units if unit.energy_source in RENEWABLE]
    is_assumed = not chosen
    chosen = chosen or [unit for unit in units if unit.energy_source == UNSTATED and not unit.target_pu > 0]
    message = "These generators consume power, so they are not controlled"
    draft.warn("not_controllable", message, (unit.row for unit in chosen if unit.power.real < 0))
    chosen = [unit for unit in chosen if unit.power.real >= 0]
    message = "The file marks no unit as solar or wind, so these generators of no stated kind are controlled as PV"
    draft.warn("kind_assumed", message, (unit.row for unit in chosen if is_assumed))
    if not chosen:
        draft.findings.warn("ignored_option", "control=sgens has no effect: the file has no solar or wind unit.")
    return chosen


def source_table(draft: Draft, units: list[Unit]) -> Injections:
    """Return the sources, whose power has no limit."""
    sources = _table(draft, "sources", units, ["source"] * len(units))
    sources.vm_set = np.array([unit.target_pu for unit in units])
    return sources


def device_table(draft: Draft, controlled: list[Unit], regulating: list[Unit]) -> Injections:
    """Return the controlled units as PV or wind, followed by the units that hold a voltage at a fixed P."""
    units, own = controlled + regulating, slice(len(controlled))
    kinds = [RENEWABLE.get(unit.energy_source, "pv") for unit in controlled] + ["generator"] * len(regulating)
    devices = _table(draft, "devices", units, kinds)
    devices.output = np.array([unit.power for unit in units], complex)
    devices.vm_set = np.array([np.nan] * len(controlled) + [unit.target_pu for unit in regulating])
    devices.p_range[:] = devices.output.real[:, None]
    ranges = [unit.curtailed_q_range for unit in controlled] + [unit.q_range for unit in regulating]
    devices.q_range[:] = np.reshape(ranges, (-1, 2))

    rating = np.array([max(unit.rating, abs(unit.power)) or 1.0 for unit in controlled])
    devices.s_max[own], devices.p_range[own, 0] = rating, 0.0
    devices.q_range[own] = devices.q_range[own].clip(-rating[:, None], rating[:, None])
    devices.p_cost[own, 2] = devices.q_cost[own, 2] = _CONVERTER_LOSS / rating
    devices.fair_weight[own], devices.fair_offset[own] = 1.0, _FAIR_OFFSET
    return devices


def load_table(draft: Draft, fixed: list[Unit]) -> Demand:
    """Return the loads, the exchange at the boundary, and the `fixed` units as negative loads."""
    loads: list[_Consumer] = []
    for row in draft.imported.table("loads"):
        draft.require("load", row, "p0", "q0")
        if not is_energy_source(row):
            loads.append((row, *draft.place(row), KILO * complex(row["p0"], row["q0"])))
    for row in draft.imported.table("boundary_lines"):
        if not row["paired"]:
            draft.require("boundary line", row, "p0", "q0")
            own = row | {"id": row.get("CGMES.EquivalentInjection") or row["id"]}
            loads.append((own, draft.boundary[row["id"]], draft.place(row)[1], KILO * complex(row["p0"], row["q0"])))
    return _demand(draft, "loads", loads + [(unit.row, unit.bus, unit.is_on, -unit.power) for unit in fixed])


def read_shunts(draft: Draft) -> tuple[Demand, list[Bank], list[str]]:
    """Return the shunts at their present step, those with several equal steps, and the ids of those with unequal."""
    rows, shunts, banks, uneven = draft.imported.table("shunt_compensators"), list[_Consumer](), [], []
    linear = {row["id"]: row for row in draft.imported.table("linear_shunt_compensator_sections")}
    for row in rows:
        draft.require("shunt", row, "g", "b")
        (bus, is_on), steps = draft.place(row), row["max_section_count"]
        at_one_pu = KILO * draft.buses[bus].kv ** 2
        shunts.append((row, bus, is_on, at_one_pu * complex(row["g"], -row["b"])))
        if (step := linear.get(row["id"])) and 1 < steps <= MAX_BANK_STEPS:
            whole = at_one_pu * steps * complex(np.nan_to_num(step["g_per_section"]), step["b_per_section"])
            banks.append(Bank(row["id"], row["section_count"], steps, row=bus, admittance=whole))
        elif steps > 1:
            uneven.append(row["id"])
    message = "These shunts regulate in the file, but stay at their present step"
    draft.warn("regulation_held", message, (row for row in rows if row["regulating"]))
    return _demand(draft, "shunts", shunts), banks, uneven


def _table(draft: Draft, table: str, units: list[Unit], kinds: list[str]) -> Injections:
    ids = [draft.named(table, unit.row) for unit in units]
    rows = Injections.unlimited(ids, kinds, np.array([unit.bus for unit in units], np.int64))
    rows.in_service = np.array([unit.is_on for unit in units], np.bool_)
    return rows


def _demand(draft: Draft, table: str, consumers: list[_Consumer]) -> Demand:
    rows, buses, flags, powers = zip(*consumers, strict=True) if consumers else [()] * 4
    ids = [draft.named(table, row) for row in rows]
    return Demand(ids, np.array(buses, np.int64), np.array(flags, np.bool_), np.array(powers, complex))
