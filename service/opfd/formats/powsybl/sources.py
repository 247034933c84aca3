"""Chooses the units that are the sources of an imported grid. Most files mark only one slack, or none."""

import math
from collections import defaultdict

from opfd.arrays import Indices
from opfd.formats.powsybl.draft import Draft
from opfd.formats.powsybl.units import RENEWABLE, Unit
from opfd.schemas.problem import Fault

_FORMING = ("generators", "boundary_lines")  # the tables whose units can supply an island


def choose_sources(draft: Draft, units: list[Unit], island: Indices) -> list[tuple[Unit, float]]:
    """Return the sources with their angles, and give each a voltage. `island` has the island of each bus."""
    imported = draft.imported
    solved = {bus["id"]: bus for bus in imported.table("buses")}
    priority = {one["id"]: one["priority"] for one in imported.extension("referencePriorities") if one["priority"] > 0}
    slack_buses = {one["bus_id"] for one in imported.extension("slackTerminal")} - {""}
    candidates = defaultdict(list)
    for unit in units:
        is_slack = unit.table == "generators" and unit.row["bus_id"] in slack_buses
        if is_slack:
            priority[unit.row["id"]] = 0
        if is_slack and imported.kind.name == "psse" and not unit.regulates:
            # A swing bus holds its scheduled voltage, but PowSyBl lets only a machine with a range of Q regulate.
            unit.target_pu = unit.row["local_target_v"] / draft.buses[unit.bus].kv
        can_form_grid = unit.is_external or (unit.regulates and unit.energy_source not in RENEWABLE)
        if unit.is_on and (unit.row["id"] in priority or (can_form_grid and unit.table in _FORMING)):
            candidates[island[unit.bus]].append(unit)

    def rank(unit: Unit) -> tuple[float, bool, bool]:
        return priority.get(unit.row["id"], math.inf), not unit.is_external, not unit.regulates

    sources, chosen, further, unset = [], [], [], []
    for own in candidates.values():
        first = min(own, key=lambda unit: (rank(unit), -unit.rating))
        # External grids of one rank all hold their angle. Of those at one busbar, one is enough.
        equals = [unit for unit in own if unit.is_external and rank(unit) == rank(first)] or [first]
        equals = list({unit.row.get("bus_id"): unit for unit in reversed(equals)}.values())[::-1]
        states = [solved.get(unit.row.get("bus_id"), {}) for unit in equals]
        angles = [math.radians(state.get("v_angle", math.nan)) for state in states]
        for unit, state, angle in zip(equals, states, angles, strict=True):
            if not unit.regulates:
                found = state.get("v_mag", math.nan) / draft.buses[unit.bus].kv
                unit.target_pu, unit.regulated = found if found > 0 else 1.0, ""
                unset.append(unit.row)
            sources.append((unit, angle - angles[0] if math.isfinite(sum(angles)) else 0.0))
        chosen += [first.row] * (first.row["id"] not in priority and not first.is_external)
        further += [unit.row for unit in equals[1:]]
    if not sources:
        message = "The grid has no source. It needs an external grid, a slack, or a generator that regulates a voltage."
        draft.findings.add(Fault(message=message))
    message = "The file marks no slack in an island, so its largest generator that regulates a voltage is the source"
    draft.warn("reference_chosen", message, chosen)
    message = "Several external grids feed one island. Each holds its angle in the file's solved state, or else 0, also"
    draft.warn("several_references", message, further)
    message = "These sources regulate no voltage, so they hold the one in the file's solved state, or else 1 pu"
    draft.warn("voltage_held", message, unset)
    return sources
