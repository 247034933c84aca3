"""Writes a grid that came in another format as a snapshot, where a snapshot can express it."""

from typing import Any

import numpy as np
import orjson

from opfd.formats.snapshot.names import write_names
from opfd.formats.snapshot.reader import read_snapshot
from opfd.formats.snapshot.writer.banks import stepped_banks
from opfd.formats.snapshot.writer.branches import write_branches
from opfd.formats.snapshot.writer.draft import Element, Writer, element
from opfd.formats.snapshot.writer.feeder import feeder_tables, warn_of_voltage_controls
from opfd.formats.snapshot.writer.horizon import tables_with_horizon
from opfd.formats.snapshot.writer.injections import write_injections
from opfd.formats.snapshot.writer.phases import add_phases
from opfd.formats.text.findings import Findings
from opfd.grid.balanced.network import Network
from opfd.grid.injections import Demand
from opfd.grid.model import Grid
from opfd.grid.unbalanced.feeder import Feeder
from opfd.schemas.problem import InputError
from opfd.schemas.result import Notice

_TABLES = ("buses", "sources", "lines", "transformers", "switches", "shunts", "loads", "devices")
_HIGHEST_BAND_PU = 10.0
_UNKNOWN_LEVEL_KV = 1.0


@np.errstate(all="ignore")
def write_snapshot(network: Grid) -> tuple[dict[str, Any], list[Notice]]:
    """Return the grid as a snapshot, with a warning wherever its meaning differs from the file's.

    Raises an InputError that names each thing that a snapshot cannot express.
    """
    findings = Findings("The conversion to a snapshot")
    if not isinstance(network, Feeder):
        tables, horizon = _network_tables(network, findings), None
    elif network.positive_sequence:
        tables, horizon = _network_tables(network.positive_sequence, findings), None
        add_phases(tables, network)
        warn_of_voltage_controls(network, findings)
    elif network.horizon:
        tables, horizon = tables_with_horizon(network, findings)
    else:
        tables, horizon = feeder_tables(network, findings), None
    findings.raise_faults()
    _mark_switchable(network, tables)
    write_names(network.names, tables)
    snapshot = element(network_id=network.network_id) | {name: tables[name] for name in _TABLES if tables.get(name)}
    if horizon:
        snapshot = element(network_id=network.network_id, timestamp=network.timestamp) | snapshot | {"horizon": horizon}
    try:
        read_snapshot(orjson.dumps(snapshot))
    except InputError as error:
        raise InputError(error.status, f"The file does not fit into a snapshot. {error.detail}", error.faults) from None
    return snapshot, network.warnings + findings.warnings


def _mark_switchable(network: Grid, tables: dict[str, list[Element]]) -> None:
    """Mark the switchable elements. An open line gets an open end, because one that is out of service stays out."""
    chosen = {(one.table, one.id): one for one in network.switchables}
    for table in ("lines", "switches") if chosen else ():
        for row in tables.get(table, ()):
            if one := chosen.get((table, row["id"])):
                row["switchable"] = True
                if table == "lines" and not one.posted and not row.pop("in_service", True):
                    row["open_end"] = "to"


def _network_tables(network: Grid, findings: Findings) -> dict[str, list[Element]]:
    assert isinstance(network, Network)
    assert network.details is not None
    writer = Writer(network, network.details, {name: [] for name in _TABLES}, findings)
    _fill_in_levels(writer)
    write_injections(writer)
    for table, demands in (("loads", [network.loads]), ("shunts", writer.details.shunts)):
        writer.tables[table] += [row for demand in demands for row in _demand(writer, demand)]
    shunts = {shunt["id"]: shunt for shunt in writer.tables["shunts"]}
    for bank, steps in stepped_banks(network):
        shunts[bank.id] |= element(p_kw=bank.admittance.real, q_kvar=-bank.admittance.imag) | steps
    write_branches(writer)
    writer.tables["buses"][:0] = _buses(writer)
    return writer.tables


def _fill_in_levels(writer: Writer) -> None:
    """Give a nominal voltage to the buses that have none, with a warning."""
    buses = writer.network.buses
    unknown = np.isnan(buses.vn_kv)
    buses.vn_kv[unknown] = _UNKNOWN_LEVEL_KV
    message = f"Without a baseKV, {_UNKNOWN_LEVEL_KV:g} kV is assumed, so ohms and amperes are not the real ones at bus"
    writer.findings.warn_rows("level_assumed", message, buses.ids, unknown)


def _demand(writer: Writer, demand: Demand) -> list[Element]:
    rows = zip(demand.ids, demand.bus.tolist(), demand.power.tolist(), demand.in_service.tolist(), strict=True)
    return [
        element(id=name, bus=writer.bus_id(bus, name), p_kw=power.real, q_kvar=power.imag, in_service=on)
        for name, bus, power, on in rows
    ]


def _buses(writer: Writer) -> list[Element]:
    """Return the buses. A voltage that is held, but not by a source, becomes a band of zero width."""
    buses = writer.network.buses
    held = ~np.isnan(buses.v_held)
    held[writer.network.reference_bus] = False
    least = np.where(held, buses.v_held, buses.v_min)
    greatest = np.where(held, buses.v_held, buses.v_max.clip(max=_HIGHEST_BAND_PU))
    return [
        element(
            id=writer.bus_id(row),
            vn_kv=buses.vn_kv[row],
            v_min_pu=least[row],
            v_max_pu=greatest[row],
            x=buses.x[row],
            y=buses.y[row],
            phases_summed=row in writer.details.summed_buses or None,
        )
        for row in [*range(len(buses.ids)), *sorted(writer.inner_ids)]
    ]
