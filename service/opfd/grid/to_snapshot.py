"""Writes a MATPOWER case or a pandapower file as a snapshot, where a snapshot can express it."""

from typing import Any

import numpy as np
import orjson

from opfd.grid.from_matpower import network_from_case
from opfd.grid.from_pandapower import read_pandapower
from opfd.grid.load import choose_format
from opfd.grid.network import Network
from opfd.grid.to_snapshot_branches import write_branches
from opfd.grid.to_snapshot_details import Demand, Details, Element, Writer, element
from opfd.grid.to_snapshot_injections import write_injections
from opfd.readers.matpower.case import read_case
from opfd.readers.snapshot import read_snapshot
from opfd.readers.text import decode_text, unpack
from opfd.schemas.options import ReadOptions
from opfd.schemas.problem import InputError
from opfd.schemas.result import Notice

_TABLES = ("buses", "sources", "lines", "transformers", "switches", "shunts", "loads", "devices")
_HIGHEST_BAND_PU = 10.0
_UNKNOWN_LEVEL_KV = 1.0


@np.errstate(all="ignore")
def convert(body: bytes, options: ReadOptions) -> tuple[dict[str, Any], list[Notice]]:
    """The snapshot, and a warning wherever its meaning is not quite the file's.

    Raises an InputError that names each thing that a snapshot cannot express.
    """
    writer = Writer(*_read(unpack(body), options), tables={name: [] for name in _TABLES})
    network = writer.network
    _fill_in_levels(writer)
    write_injections(writer)
    for table, demands in (("loads", writer.details.loads), ("shunts", writer.details.shunts)):
        writer.tables[table] += [row for demand in demands for row in _demand(writer, demand)]
    write_branches(writer)
    writer.tables["buses"] = _buses(writer)
    writer.findings.raise_faults()
    snapshot = element(network_id=network.network_id) | {name: rows for name, rows in writer.tables.items() if rows}
    try:
        read_snapshot(orjson.dumps(snapshot))
    except InputError as error:
        raise InputError(error.status, f"The file does not fit into a snapshot. {error.detail}", error.faults) from None
    return snapshot, network.warnings + writer.findings.warnings


def _read(body: bytes, options: ReadOptions) -> tuple[Network, Details]:
    found = choose_format(body, options)
    if found == "pandapower":
        return read_pandapower(body, options)
    if found == "snapshot":
        read_snapshot(body)
        raise InputError(422, "This is a snapshot already. Give a MATPOWER case or a pandapower file.")
    case = read_case(decode_text(body))
    network = network_from_case(case)
    buses = network.buses
    details = Details(set_voltage=dict(zip(case.gen.ids, case.gen.finite("VG").tolist(), strict=True)))
    for demands, power in ((details.loads, buses.load), (details.shunts, buses.shunt.conj())):
        rows = np.flatnonzero(power)
        demands.append(Demand([buses.ids[row] for row in rows], rows, np.ones(len(rows), np.bool_), power[rows]))
    return network, details


def _fill_in_levels(writer: Writer) -> None:
    buses = writer.network.buses
    unknown = np.isnan(buses.vn_kv)
    buses.vn_kv[unknown] = _UNKNOWN_LEVEL_KV
    message = f"Without a baseKV, {_UNKNOWN_LEVEL_KV:g} kV is assumed, so ohms and amperes are not the real ones at bus"
    writer.findings.warn_rows("level_assumed", message, buses.ids, unknown)


def _demand(writer: Writer, demand: Demand) -> list[Element]:
    rows = zip(demand.ids, demand.bus.tolist(), demand.power.tolist(), demand.in_service.tolist(), strict=True)
    return [
        element(id=name, bus=writer.bus_id(bus), p_kw=power.real, q_kvar=power.imag, in_service=on)
        for name, bus, power, on in rows
    ]


def _buses(writer: Writer) -> list[Element]:
    """A voltage that no source holds becomes a band of zero width."""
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
        )
        for row in [*range(len(buses.ids)), *sorted(writer.inner_ids)]
    ]
