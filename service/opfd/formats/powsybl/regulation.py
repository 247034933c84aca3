"""Settles the units that regulate a voltage, with PowSyBl's power flow at the file's own operating point.

In opfd a unit holds the voltage at its own bus. One that regulates another bus therefore holds the voltage at which it
settles here, and one that reaches a limit of its reactive power stays at that limit.
"""

import math
import os
from copy import deepcopy
from dataclasses import replace
from functools import cache
from typing import NamedTuple

from opfd.formats.powsybl.draft import KILO, Draft
from opfd.formats.powsybl.importer import Imported, powsybl
from opfd.formats.powsybl.units import Unit

_STANDARD_ERROR = 2
_AT_TARGET_PU = 1e-5
_AT_LIMIT_KVAR = 1e-2
_PLENTY_MW = 4999.0  # PowSyBl takes a generator with more for an error in the data
_SETTINGS = {
    "slackBusSelectionMode": "NAME",
    "newtonRaphsonConvEpsPerEq": "1e-8",
    "generatorsWithZeroMwTargetAreNotStarted": "false",
}


class _Settled(NamedTuple):
    """A unit in PowSyBl's power flow."""

    own_pu: float
    regulated_pu: float
    kvar: float


def settle(draft: Draft, sources: list[Unit], devices: list[Unit], others: list[Unit]) -> None:
    """Give the `sources` and the `others` their local voltage or their fixed power, in place."""
    regulating = [unit for unit in others if unit.regulates and unit.row.get("bus_id")]
    remote = [unit for unit in sources if unit.regulated]
    if not (regulating or remote):
        return
    try:
        settled = _power_flow(_in_service(draft), draft, sources, devices)
    except powsybl().PyPowsyblError:
        settled = {}
    held, limited = {unit.row.get("bus_id") for unit in sources}, []
    for unit in remote:
        if state := settled.get(unit.row["id"]):
            unit.target_pu = state.own_pu
    for unit in regulating:
        if (state := settled.get(unit.row["id"])) and math.isfinite(state.kvar):
            unit.power = complex(unit.power.real, state.kvar)
            holds = _holds(unit, state.regulated_pu)
            unit.target_pu = state.own_pu if holds else math.nan
            limited += [unit.row] * (not holds)
        if unit.row["bus_id"] in held:  # A source holds this voltage already.
            unit.target_pu = math.nan
    units = remote + regulating
    moved = (unit.row for unit in units if unit.regulated and unit.regulates and unit.row["id"] in settled)
    message = "These regulate another bus, and hold the voltage at their own bus that does so at the file's powers"
    draft.warn("regulation_held", message, moved)
    message = "At the file's powers these do not hold their voltage, so they keep a fixed reactive power"
    draft.warn("cut_to_limits", message, limited)
    message = "PowSyBl finds no power flow at the file's powers, so these hold their target in pu at their own bus"
    draft.warn("regulation_held", message, (unit.row for unit in units if unit.row["id"] not in settled))


def _holds(unit: Unit, regulated_pu: float) -> bool:
    """Tell whether a settled unit has reached its target inside its range of reactive power."""
    low, high = unit.q_range
    is_inside = low + _AT_LIMIT_KVAR < unit.power.imag < high - _AT_LIMIT_KVAR
    return is_inside and abs(regulated_pu - unit.target_pu) < _AT_TARGET_PU


def _in_service(draft: Draft) -> Imported:
    """Return the grid without the equipment that CGMES marks as out of service, which PowSyBl would keep running.

    Disconnecting that equipment would not do, because PowSyBl can disconnect only what has a breaker.
    """
    if not draft.idle:
        return draft.imported
    network = deepcopy(draft.imported.network)
    halves = network.get_boundary_lines().tie_line_id
    ties = set(halves[halves.index.isin(draft.idle)]) - {""}
    network.remove_elements([*ties, *sorted(draft.idle.intersection(network.get_identifiables().index) - ties)])
    return replace(draft.imported, network=network)


def _power_flow(grid: Imported, draft: Draft, sources: list[Unit], devices: list[Unit]) -> dict[str, _Settled]:
    """Run PowSyBl's power flow with opfd's sources as slacks. Return the units of the islands that it has solved."""
    library, network = powsybl(), grid.network
    slacks = [unit for unit in sources if unit.table == "generators"]
    for unit in slacks:
        key = unit.row["id"]
        network.create_minmax_reactive_limits(id=key, min_q=-KILO * _PLENTY_MW, max_q=KILO * _PLENTY_MW)
        network.update_generators(id=key, max_p=_PLENTY_MW, min_p=-_PLENTY_MW)
        if not unit.regulated:
            kv = unit.target_pu * draft.buses[unit.bus].kv
            network.update_generators(id=key, regulated_element_id=key, target_v=kv, voltage_regulator_on=True)
    for unit in devices:
        if unit.regulates:
            network.update_generators(id=unit.row["id"], target_q=unit.power.imag / KILO, voltage_regulator_on=False)
    slack_buses = network.get_generators().bus_id[[unit.row["id"] for unit in slacks]]
    parameters = library.loadflow.Parameters(
        voltage_init_mode=library.loadflow.VoltageInitMode.DC_VALUES,
        component_mode=library.loadflow.ComponentMode.ALL_CONNECTED,
        distributed_slack=False,
        read_slack_bus=False,
        provider_parameters=_SETTINGS | {"slackBusesIds": ",".join(slack_buses)},
    )
    _load_solver()
    results = library.loadflow.run_ac(network, parameters)
    return _units_of(grid, {one.synchronous_component_num for one in results if one.status.name == "CONVERGED"})


def _units_of(grid: Imported, islands: set[int]) -> dict[str, _Settled]:
    """Return the state of each unit in these islands of a solved grid, by its id."""
    kv = grid.nominal_kv()
    solved = (bus for bus in grid.table("buses") if bus["synchronous_component"] in islands)
    pu = {bus["id"]: bus["v_mag"] / kv[bus["id"]] for bus in solved}
    return {
        row["id"]: _Settled(pu[own], pu.get(row.get("regulated_bus_id") or own, math.nan), -KILO * row["q"])
        for table in ("generators", "batteries", "static_var_compensators")
        for row in grid.table(table)
        if (own := row["bus_id"]) in pu
    }


@cache
def _load_solver() -> None:
    """Run a first power flow with standard error closed, because Java warns there as it loads the sparse solver."""
    library, saved = powsybl(), os.dup(_STANDARD_ERROR)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), _STANDARD_ERROR)
            library.loadflow.run_dc(library.network.create_ieee9())
    finally:
        os.dup2(saved, _STANDARD_ERROR)
        os.close(saved)
