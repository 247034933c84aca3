"""Writes a Network's sources and devices as those of a snapshot, in which a source holds its voltage and angle."""

import math

import numpy as np

from opfd.arrays import Flags, Floats
from opfd.formats.snapshot.columns import ENERGY_FIELDS
from opfd.formats.snapshot.inverters import CURVES
from opfd.formats.snapshot.writer.draft import Element, Writer, element
from opfd.grid.injections import Injections

_ROOM = 1.01  # keeps a made-up rating above the apparent power at the corners of the P and Q limits
_LIMITS = ("p_min_kw", "p_max_kw", "q_min_kvar", "q_max_kvar")
_NO_POWER = dict.fromkeys(_LIMITS, 0.0)


def write_injections(writer: Writer) -> None:
    """Write the sources and devices.

    Each reference bus gets a source: the file's own, or else its first generator, or else one that exchanges no power.
    """
    network = writer.network
    sources, devices = network.sources, network.devices
    _fix_transfers(writer, devices)
    angles = dict(zip(network.reference_bus.tolist(), np.degrees(network.reference_angle).tolist(), strict=True))
    holds = ~sources.in_service | np.isin(sources.bus, network.reference_bus)
    unheld = set(angles) - set(sources.bus[sources.in_service].tolist())
    promoted = np.zeros(len(devices.ids), np.bool_)
    for row in np.flatnonzero(devices.in_service & np.isin(devices.bus, list(unheld))).tolist():
        promoted[row] = devices.bus[row] in unheld
        unheld.discard(devices.bus[row])
    _write(writer, sources, holds, angles)
    _write(writer, devices, promoted, angles)
    for bus in sorted(unheld):
        place = {"id": f"reference {writer.bus_id(bus)}", "bus": writer.bus_id(bus)}
        voltage = _held_voltage(writer, bus, 1.0)
        writer.tables["sources"].append(element(**place, vm_pu=voltage, va_deg=angles[bus], **_NO_POWER))
    writer.findings.warn_rows(
        "role_changed", "These sources hold no voltage angle, so they become devices", sources.ids, ~holds
    )
    writer.findings.warn_rows(
        "role_changed", "These devices hold a voltage angle, so they become sources", devices.ids, promoted
    )


def _fix_transfers(writer: Writer, devices: Injections) -> None:
    """Fix each DC line at the file's power and at no cost, as a snapshot cannot tie one device's power to another's."""
    for row, (other, factor, offset) in devices.transfers.items():
        power = np.clip(writer.details.set_power[row], *devices.p_range[row])
        devices.p_range[row], devices.p_range[other] = power, offset + factor * power
        devices.p_cost[row] = devices.q_cost[row] = 0
        for curves in (devices.p_curves, devices.q_curves):
            curves.pop(row, None)
    message = (
        "A snapshot cannot dispatch a DC line, so the line's power is fixed at p_mw and its costs are left out. This "
        "applies to"
    )
    tied = np.isin(np.arange(len(devices.ids)), list(devices.transfers))
    writer.findings.warn_rows("transfer_fixed", message, devices.ids, tied)


def _write(writer: Writer, table: Injections, as_source: Flags, angles: dict[int, float]) -> None:
    """Write each row of `table` as a source, as a device, or as both."""
    _check(writer, table)
    plenty = _plenty(writer)
    for row in range(len(table.ids)):
        if as_source[row]:
            writer.tables["sources"].append(_source(writer, table, row, angles.get(table.bus[row], 0.0)))
        if not (as_source[row] and _has_a_price(table, row)):
            writer.tables["devices"].append(_device(writer, table, row, plenty))


def _check(writer: Writer, table: Injections) -> None:
    """Report the costs and limits that a snapshot cannot express, and warn of the costs that are left out."""

    def rows(keys: set[int]) -> Flags:
        return np.isin(np.arange(len(table.ids)), list(keys))

    obstacles = {
        "a piecewise-linear cost": rows({*table.p_curves, *table.q_curves}),
        "a cost of reactive power": table.q_cost[:, 1:].any(axis=1) & (table.fair_weight == 0),
        "a cost of a degree above 2": table.p_cost[:, 3:].any(axis=1),
        "a concave cost": table.p_cost[:, 2] < 0,
        "a capability curve": rows(set(table.cuts)),
        "a load at a constant power factor": ~np.isnan(table.q_per_p),
    }
    for what, concerned in obstacles.items():
        writer.cannot(what, "the power of", table.ids, np.asarray(concerned))
    if constant := table.p_cost[:, 0].sum() + table.q_cost[:, 0].sum():
        message = f"A snapshot has no constant costs, so its welfare leaves out {constant:.12g} of them."
        writer.findings.warn("constant_cost", message)
    if writer.network.format == "matpower":
        message = "These generators are out of service, so their costs are left out"
        writer.findings.warn_rows("cost_left_out", message, table.ids, ~table.in_service)


def _plenty(writer: Writer) -> float:
    """Return a stand-in for a missing limit, as a device needs a rating: ten times the sum of the grid's powers."""
    network = writer.network
    ranges = np.abs([*network.devices.p_range.flat, *network.devices.q_range.flat])
    named = np.abs(network.buses.load).sum() + np.abs(network.buses.shunt).sum() + ranges[np.isfinite(ranges)].sum()
    return 10 * max(float(named + np.abs(network.branches.shunt).sum()), 1.0)


def _has_a_price(table: Injections, row: int) -> bool:
    """Tell whether the cost is linear, which is the only kind that a source can have."""
    return not table.p_cost[row, 2] and not table.fair_weight[row]


def _source(writer: Writer, table: Injections, row: int, angle: float) -> Element:
    """Return a source. If its cost is quadratic, it only holds the voltage, and a device of its id has the power."""
    name, bus, on = table.ids[row], int(table.bus[row]), bool(table.in_service[row])
    wanted = writer.details.set_voltage.get(name, 1.0)
    priced = _has_a_price(table, row)
    return element(
        id=name,
        bus=writer.bus_id(bus),
        vm_pu=_held_voltage(writer, bus, wanted) if on else wanted,
        va_deg=angle,
        **(power_limits(table.p_range[row], table.q_range[row]) if priced else _NO_POWER),
        price=table.p_cost[row, 1] if priced else None,
        in_service=on,
    )


def _held_voltage(writer: Writer, bus: int, wanted: float) -> float:
    """Return the voltage that a source holds at a bus. A free voltage is fixed at `wanted`, within the bus's band."""
    buses = writer.network.buses
    if np.isnan(buses.v_held[bus]):
        buses.v_held[bus] = min(max(wanted or 1.0, buses.v_min[bus]), buses.v_max[bus])
        if buses.v_min[bus] < buses.v_max[bus]:
            message = f"The voltage of bus {buses.ids[bus]} was free; its source holds it at {buses.v_held[bus]:g} pu."
            writer.findings.warn("voltage_held", message)
    return float(buses.v_held[bus])


def _device(writer: Writer, table: Injections, row: int, plenty: float) -> Element:
    """Return a device. If it has no rating, it gets one that is just above its limits."""
    name, rating, is_fair = table.ids[row], table.s_max[row], table.fair_weight[row] > 0
    p_range, q_range = table.p_range[row], table.q_range[row]
    if math.isinf(rating):
        p_range, q_range = (
            np.where(np.isinf(limits), np.sign(limits) * plenty, limits) for limits in (p_range, q_range)
        )
        rating = _ROOM * math.hypot(np.abs(p_range).max(), np.abs(q_range).max())
    cost = element(kind="quadratic", c1=-table.p_cost[row, 1], c2=table.p_cost[row, 2])
    return element(
        id=name,
        bus=writer.bus_id(int(table.bus[row]), name),
        kind="generator" if table.kinds[row] == "source" else table.kinds[row],
        s_max_kva=rating,
        **power_limits(p_range, q_range),
        **({} if is_fair else {"eta": 0.0, "utility": cost}),
        **energy_fields(table, row),
        **behaviour_fields(table, row),
        in_service=bool(table.in_service[row]),
    )


def energy_fields(table: Injections, row: int) -> Element:
    """Return the energy fields of a storage device, or no fields for any other device."""
    if table.storage is None or row not in table.storage.row:
        return {}
    at = table.storage.row.searchsorted(row)
    fields = {name: values[at] for name, values in zip(ENERGY_FIELDS, table.storage[1:], strict=True)}
    if fields["energy_end_kwh"] == fields["energy_kwh"]:
        del fields["energy_end_kwh"]
    return fields


def behaviour_fields(table: Injections, row: int) -> Element:
    """Return the fields for a device's curves and steps, and `controllable` if it is false."""
    if (own := table.behaviours.get(row)) is None:
        return {}
    fields = {name: np.array(getattr(own, name), np.float64).tolist() or None for name in (*CURVES, "p_steps")}
    return element(**fields, controllable=None if own.controllable else False)


def power_limits(p_range: Floats, q_range: Floats) -> Element:
    return dict(zip(_LIMITS, (*p_range, *q_range), strict=True))
