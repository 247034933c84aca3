"""Settles the units that regulate a voltage, with PowSyBl's power flow at the file's own operating point.

In opfd a unit holds the voltage at its own bus. One that regulates another bus therefore holds the voltage at which it
settles here, and one that reaches a limit of its reactive power stays at that limit.
"""

import math
import os
from functools import cache

from opfd.formats.powsybl.draft import KILO, Draft
from opfd.formats.powsybl.importer import Row, powsybl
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


def settle(draft: Draft, sources: list[Unit], devices: list[Unit], others: list[Unit]) -> None:
    """Give the `sources` and the `others` their local voltage or their fixed power, in place."""
    regulating = [unit for unit in others if unit.regulates and unit.row.get("bus_id")]
    remote = [unit for unit in sources if unit.regulated]
    if not (regulating or remote):
        return
    levels = {level["id"]: level["nominal_v"] for level in draft.imported.table("voltage_levels")}
    pu = {bus["id"]: bus["v_mag"] / levels[bus["voltage_level_id"]] for bus in _power_flow(draft, sources, devices)}
    tables = {unit.table for unit in regulating}
    kvar = {row["id"]: -KILO * row["q"] for table in tables for row in draft.imported.table(table)}
    held, limited = {unit.row.get("bus_id") for unit in sources}, []
    for unit in remote:
        unit.target_pu = pu.get(unit.row["bus_id"], unit.target_pu)
    for unit in regulating:
        own, q = unit.row["bus_id"], kvar[unit.row["id"]]
        if own in pu and math.isfinite(q):
            unit.power = complex(unit.power.real, q)
            holds = _holds(unit, pu.get(unit.regulated or own, math.nan))
            unit.target_pu = pu[own] if holds else math.nan
            limited += [unit.row] * (not holds)
        if own in held:  # A source holds this voltage already.
            unit.target_pu = math.nan
    settled = [
        unit.row for unit in remote + regulating if unit.regulated and unit.regulates and unit.row["bus_id"] in pu
    ]
    message = "These regulate another bus, and hold the voltage at their own bus that does so at the file's powers"
    draft.warn("regulation_held", message, settled)
    message = "At the file's powers these do not hold their voltage, so they keep a fixed reactive power"
    draft.warn("cut_to_limits", message, limited)
    message = "PowSyBl finds no power flow at the file's powers, so these hold their target in pu at their own bus"
    draft.warn("regulation_held", message, (unit.row for unit in remote + regulating if unit.row["bus_id"] not in pu))


def _holds(unit: Unit, regulated_pu: float) -> bool:
    """Tell whether a settled unit has reached its target inside its range of reactive power."""
    low, high = unit.q_range
    is_inside = low + _AT_LIMIT_KVAR < unit.power.imag < high - _AT_LIMIT_KVAR
    return is_inside and abs(regulated_pu - unit.target_pu) < _AT_TARGET_PU


def _power_flow(draft: Draft, sources: list[Unit], devices: list[Unit]) -> list[Row]:
    """Run PowSyBl's power flow with opfd's sources as slacks. Return the buses of the islands that it has solved."""
    library, network = powsybl(), draft.imported.network
    slacks = [unit for unit in sources if unit.table == "generators"]
    try:
        for unit in slacks:
            key = unit.row["id"]
            network.create_minmax_reactive_limits(id=key, min_q=-KILO * _PLENTY_MW, max_q=KILO * _PLENTY_MW)
            network.update_generators(id=key, max_p=_PLENTY_MW, min_p=-_PLENTY_MW)
            if not unit.regulated:
                kv = unit.target_pu * draft.buses[unit.bus].kv
                network.update_generators(id=key, regulated_element_id=key, target_v=kv, voltage_regulator_on=True)
        for unit in devices:
            if unit.regulates:
                network.update_generators(
                    id=unit.row["id"], target_q=unit.power.imag / KILO, voltage_regulator_on=False
                )
        for key in draft.idle.intersection(network.get_injections().index.union(network.get_branches().index)):
            network.disconnect(key)
        parameters = library.loadflow.Parameters(
            voltage_init_mode=library.loadflow.VoltageInitMode.DC_VALUES,
            component_mode=library.loadflow.ComponentMode.ALL_CONNECTED,
            distributed_slack=False,
            read_slack_bus=False,
            provider_parameters=_SETTINGS | {"slackBusesIds": ",".join(unit.row["bus_id"] for unit in slacks)},
        )
        _load_solver()
        results = library.loadflow.run_ac(network, parameters)
    except library.PyPowsyblError:
        return []
    solved = {one.synchronous_component_num for one in results if one.status.name == "CONVERGED"}
    return [bus for bus in draft.imported.table("buses") if bus["synchronous_component"] in solved]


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
