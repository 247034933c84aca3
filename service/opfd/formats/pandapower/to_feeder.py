"""Builds the three-phase model that `runpp_3ph` solves, from a file's balanced model and its zero-sequence data.

The balanced `Network` is the positive sequence, and has the limits, the costs and the devices. Every bus of the
`Feeder` has the phases 1, 2 and 3, and the neutral is the earth.
"""

import cmath
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from opfd.arrays import Complexes, Indices
from opfd.formats.pandapower import zero_sequence
from opfd.formats.pandapower.connections import connect_customers
from opfd.formats.pandapower.draft import Draft
from opfd.formats.pandapower.obstacles import Obstacles, check_charging, find_obstacles, may_carry
from opfd.formats.pandapower.regulating_gens import add_voltage_controls
from opfd.grid.balanced.network import Network
from opfd.grid.injections import Demand
from opfd.grid.taps import TapChanger
from opfd.grid.unbalanced.feeder import (
    EARTH,
    NO_BAND,
    Bus,
    End,
    Feeder,
    Line,
    Source,
    Transformer,
    Winding,
)
from opfd.grid.unbalanced.sequence_circuits import DELTA, EARTHED, WYE, SequenceCircuits, phase_matrix
from opfd.solver.graph import components

_PHASES = (1, 2, 3)
_ROOT_3 = math.sqrt(3)
# An ext_grid has no impedance in the positive sequence, but its phase matrix needs an inverse. It is therefore given
# this share of its short-circuit impedance.
_STIFF_SHARE = 1e-5
_AT_LIMIT_PU = 1e-6
_ROUNDING = 1e-9
_NO_POWER_KVA = 1e-12
_LINE_COLUMNS = "r0_ohm_per_km, x0_ohm_per_km and c0_nf_per_km"
_TRAFO_COLUMNS = "vector_group, vk0_percent, vkr0_percent, mag0_percent, mag0_rx and si0_hv_partial"
_GRID_COLUMNS = "s_sc_max_mva, rx_max, x0x_max and r0x0_max"


def to_feeder(draft: Draft, network: Network) -> Feeder:
    """Return the net by phase. Raises NotByPhaseError, after which `draft` and `network` are of no further use."""
    obstacles = find_obstacles(draft, network)
    obstacles.raise_any()
    _hold_sources(draft, network)
    buses, ends = _buses(network)
    lines = list(_lines(draft, network, ends, obstacles))
    switch_rows = range(len(lines), len(lines) + len(network.switches.ids))
    transformers = list(_transformers(draft, network, ends, obstacles))
    sources = list(_sources(draft, network, obstacles))
    obstacles.raise_any()

    assert network.details
    feeder = Feeder(
        format=network.format,
        network_id=network.network_id,
        timestamp=None,
        buses=buses,
        lines=[*lines, *_switches(network), *_shunts(network, Demand.joined(network.details.shunts))],
        transformers=transformers,
        loads=[],
        devices=replace(network.devices, bus=_beside(network, network.devices.bus), vm_set=None),
        device_connections=[],
        sources=network.sources,
        source_circuits=sources,
        switch_rows=switch_rows,
        counts=network.counts,
        names=network.names,
        warnings=network.warnings,
        positive_sequence=network,
    )
    connect_customers(draft, network, feeder, obstacles)
    check_charging(feeder, obstacles)
    obstacles.raise_any()
    feeder.tap_changers = _tap_changers(draft, network, transformers)
    line_row = (~network.branches.is_transformer).cumsum() - 1
    feeder.switchables = [
        one._replace(row=line_row.item(one.row) if one.table == "lines" else switch_rows[one.row])
        for one in network.switchables
    ]
    add_voltage_controls(draft, network, feeder)
    return feeder


def _hold_sources(draft: Draft, network: Network) -> None:
    """Let every ext_grid hold its voltage and its angle, and lift a limit of its bus that this voltage reaches.

    An ext_grid holds only the positive sequence, so the least unbalance would take one phase beyond such a limit.
    """
    buses, sources, grid = network.buses, network.sources, draft.net["ext_grid"]
    assert network.details
    assert network.details.slack
    network.reference_bus, network.reference_angle = network.details.slack
    bus = sources.bus[: len(grid)]
    is_free = sources.in_service[: len(grid)] & np.isnan(buses.v_held[bus])
    grid.warn("voltage_held", "As in runpp_3ph, these hold vm_pu although they are controllable", is_free)
    asked = np.nan_to_num(grid.known("vm_pu"), nan=1.0).clip(buses.v_min[bus], buses.v_max[bus])
    buses.v_held[bus[is_free]] = asked[is_free]

    buses.v_held[~np.isin(np.arange(len(buses.v_held)), network.reference_bus)] = np.nan  # gens regulate instead
    busbar, held = components(len(buses.vn_kv), network.couplings), np.full(len(buses.vn_kv), np.nan)
    held[busbar[network.reference_bus]] = buses.v_held[network.reference_bus]
    too_low, too_high = held[busbar] < buses.v_min + _AT_LIMIT_PU, held[busbar] > buses.v_max - _AT_LIMIT_PU
    buses.v_min[too_low], buses.v_max[too_high] = NO_BAND
    message = "An ext_grid holds the voltage at or beyond a limit, so that limit does not apply to the phases of bus"
    draft.net.findings.warn_rows("source_outside_band", message, buses.ids, too_low | too_high)


def _buses(network: Network) -> tuple[list[Bus], Indices]:
    """Return the buses, and the two buses of each branch.

    An inner point stays only where a transformer in service is open. Any other gives way to the bus beside it.
    """
    table, branches, count = network.buses, network.branches, len(network.buses.ids)
    bands = zip(table.v_min.tolist(), table.v_max.tolist(), strict=True)
    rows = zip(table.ids, table.vn_kv.tolist(), bands, table.x.tolist(), table.y.tolist(), strict=False)
    buses = [Bus(name, kv, band, x=x, y=y) for name, kv, band, x, y in rows]
    ends = _beside(network, branches.ends)
    is_open = (branches.ends >= count) & (branches.is_transformer & branches.in_service)[:, None]
    for row, side in np.argwhere(is_open).tolist():
        buses.append(Bus(f"inside transformer {branches.ids[row]}", buses[ends[row, side]].vn_kv))
        ends[row, side] = len(buses) - 1
    return buses, ends


def _beside(network: Network, buses: Indices) -> Indices:
    """Return these buses, with each inner point replaced by the file's bus that it is next to."""
    assert network.details
    beside = np.array([*range(len(network.buses.ids)), *network.details.inner_beside], np.int64)
    return beside[beside[buses]]  # an open end at a star point is two steps from a bus


def _lines(draft: Draft, network: Network, ends: Indices, obstacles: Obstacles) -> Iterator[Line]:
    """Yield the lines, the impedances, and the switches that have an impedance, which is the same in all sequences."""
    branches, rows = network.branches, np.flatnonzero(~network.branches.is_transformer)
    kv, on = network.buses.vn_kv[ends[rows, 0]], branches.in_service[rows]
    ohms, siemens = branches.impedance[rows, 0] * 1e3 * kv**2, 2e-3 * branches.shunt[rows, 0] / kv**2
    zero_ohms, zero_siemens, first = ohms.copy(), siemens.copy(), 0
    for frame, columns, (impedance, susceptance) in (
        (draft.net["line"], _LINE_COLUMNS, zero_sequence.of_lines(draft)),
        (draft.net["impedance"], "rft0_pu and xft0_pu, alike in both directions", zero_sequence.of_impedances(draft)),
    ):
        own, first = slice(first, first + len(frame)), first + len(frame)
        impedance[ohms[own] == 0] = 0
        is_usable = zero_sequence.are_comparable(impedance, ohms[own]) & ~np.isnan(susceptance)
        obstacles.lack(columns, frame.ids, ~is_usable, may_carry(network, "lines")[rows[own]])
        zero_ohms[own][is_usable], zero_siemens.imag[own][is_usable] = impedance[is_usable], susceptance[is_usable]

    series, shunts = phase_matrix(zero_ohms, ohms, ohms), phase_matrix(zero_siemens, siemens, siemens)
    most, rated = (column[rows, 0] / (_ROOT_3 * kv) for column in (branches.limit, branches.rating))
    is_open, is_charged = branches.ends[rows] >= len(network.buses.ids), (siemens != 0) | (zero_siemens != 0)
    # A line that the solve may close stays in service, also while both of its ends are open.
    is_spare = ~on & np.isin(rows, [one.row for one in network.switchables if one.opens_at is not None])
    is_open, on = is_open | is_spare[:, None], on | is_spare
    for at, row in enumerate(rows.tolist()):
        near, far = (End(ends.item(row, side), _PHASES, (0, 1, 2) if is_open[at, side] else ()) for side in (0, 1))
        shunt = shunts[at] if is_charged[at] else None
        yield Line(
            branches.ids[row], (near, far), series[at], shunt, most.item(at), on.item(at), rated_a=rated.item(at)
        )


def _switches(network: Network) -> Iterator[Line]:
    none, (ids, ends, closed) = np.zeros((3, 3), np.complex128), network.switches
    for name, (near, far), is_closed in zip(ids, ends.tolist(), closed.tolist(), strict=True):
        yield Line(name, (End(near, _PHASES), End(far, _PHASES)), none, in_service=is_closed, is_listed=False)


def _shunts(network: Network, shunts: Demand) -> Iterator[Line]:
    """Yield each shunt that draws power as an impedance from each phase to earth."""
    for row in np.flatnonzero(shunts.in_service & (abs(shunts.power) > _NO_POWER_KVA)).tolist():
        bus = shunts.bus.item(row)
        ohms = 1e3 * network.buses.vn_kv[bus] ** 2 / shunts.power[row].conjugate()
        yield Line(shunts.ids[row], (End(bus, _PHASES), End(bus, (EARTH,) * 3)), ohms * np.eye(3), is_listed=False)


def _transformers(draft: Draft, network: Network, ends: Indices, obstacles: Obstacles) -> Iterator[Transformer]:
    """Yield the transformers, with their taps as part of their rated voltages. Their π becomes a T again."""
    branches, rows, trafo = network.branches, np.flatnonzero(network.branches.is_transformer), draft.net["trafo"]
    assert network.details
    plates = [network.details.nameplates[branches.ids[row]] for row in rows.tolist()]
    kva, lv_level = np.reshape([(one.kva, one.lv_level * one.lv_tap) for one in plates], (-1, 2)).T
    bus_kv, on, ratio = network.buses.vn_kv[ends[rows]], branches.in_service[rows], branches.ratio[rows]
    kv = bus_kv * lv_level[:, None] * np.column_stack([abs(ratio), np.ones(len(rows))])
    impedance, shunt = branches.impedance[rows, 0], branches.shunt[rows].mean(axis=1)
    t_to_pi = 1 + impedance * shunt / 2
    percent, iron = 100 * impedance / t_to_pi * kva / lv_level**2, 200 * shunt * t_to_pi * lv_level**2 / kva
    # The limit is a share of the rated current, as `runpp_3ph` reports the loading, and not of that at `vn_kv`.
    rated = branches.rating[rows] / (_ROOT_3 * bus_kv)
    most = rated * (branches.limit[rows, 1] / branches.rating[rows, 1] / [one.lv_level for one in plates])[:, None]

    found = zero_sequence.of_transformers(draft, kv[: len(trafo)] ** 2 / trafo.known("sn_mva")[:, None])
    obstacles.lack(_TRAFO_COLUMNS, trafo.ids, np.array([one is None for one in found], np.bool_), on[: len(trafo)])
    for at, row in enumerate(rows.tolist()):
        own = percent.item(at)
        circuits = (found[at] if at < len(trafo) else None) or SequenceCircuits(("d", "yn"), 0.0, (0j, own))
        windings = []
        for side, kind in enumerate(circuits.kinds):
            coils, across = (WYE, kv.item(at, side) / _ROOT_3) if kind in EARTHED else (DELTA, kv.item(at, side))
            amperes = most.item(at, side), rated.item(at, side)
            windings.append(Winding(ends.item(row, side), coils, across, own.real / 2, 1.0, *amperes))
        yield Transformer(
            branches.ids[row],
            windings,
            kva.item(at),
            (own.imag,),
            iron.item(at).conjugate(),
            iron_winding=None,
            in_service=on.item(at),
            sequences=circuits._replace(shift_deg=math.degrees(cmath.phase(ratio[at]))),
        )


def _sources(draft: Draft, network: Network, obstacles: Obstacles) -> Iterator[Source]:
    """Yield the ext_grids, and a placeholder for each slack gen, as all of those are out of service."""
    sources, grid = network.sources, draft.net["ext_grid"]
    zero, negative = zero_sequence.of_ext_grids(draft)
    is_usable = zero_sequence.are_comparable(zero, negative)
    obstacles.lack(_GRID_COLUMNS, grid.ids, ~is_usable, sources.in_service[: len(grid)])
    impedance = phase_matrix(zero, _STIFF_SHARE * negative, negative)
    angles = dict(zip(network.reference_bus.tolist(), network.reference_angle.tolist(), strict=True))
    for row, (bus, vm_pu) in enumerate(zip(sources.bus.tolist(), network.source_voltages().tolist(), strict=True)):
        kv = network.buses.vn_kv[bus] / _ROOT_3 * np.exp(1j * (angles.get(bus, 0.0) - 2 * np.pi / 3 * np.arange(3)))
        own = impedance[row] if row < len(grid) and is_usable[row] else None
        yield Source(bus, _PHASES, kv, own, vm_pu=vm_pu if sources.in_service[row] else 1.0)


def _tap_changers(draft: Draft, network: Network, transformers: list[Transformer]) -> list[TapChanger]:
    """Return the taps that change only the rated voltage of one winding, and take their ratios out of that voltage."""
    row_of, changers, held = {one.id: row for row, one in enumerate(transformers)}, [], []
    for changer in network.tap_changers:
        assert changer.sections
        ratio, impedance = changer.sections.ratio, changer.sections.impedance[:, 0]
        if _is_constant(ratio / changer.ratios) and _is_constant(impedance):
            side, sign = 0, 1
        elif _is_constant(ratio * changer.ratios) and _is_constant(impedance / changer.ratios**2):
            side, sign = 1, -1
        else:
            held.append(changer.id)
            continue
        winding = transformers[row_of[changer.id]].windings[side]
        winding.tap = changer.ratios.item(0) * float(abs(network.branches.ratio[changer.row] / ratio[0])) ** sign
        winding.kv /= winding.tap
        changers.append(changer._replace(row=row_of[changer.id], sections=None, winding=side))
    message = "A solve by phase does not move a tap that changes the phase shift or the impedance, as on transformer"
    draft.net.findings.warn_rows("tap_held", message, held, np.ones(len(held), np.bool_))
    return changers


def _is_constant(values: Complexes) -> bool:
    return bool(np.allclose(values, values[0], rtol=_ROUNDING, atol=0))
