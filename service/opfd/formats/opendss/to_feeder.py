"""Builds a `Feeder` from the circuit that a script has defined."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from opfd.formats.opendss.circuit import Circuit, Element
from opfd.formats.opendss.draft import Device, Draft, Moment
from opfd.formats.opendss.elements.capacitor_controls import CapControl
from opfd.formats.opendss.elements.controls import RegControl
from opfd.formats.opendss.elements.inverter_controls import InvControl
from opfd.formats.opendss.elements.shapes import Shaped
from opfd.formats.opendss.script import NOT_A_NUMBER, SUBJECT
from opfd.formats.opendss.syntax import ScriptError
from opfd.formats.text.findings import LARGEST, Findings, check_counts
from opfd.grid.injections import Injections, Storage
from opfd.grid.switching import Switchable
from opfd.grid.unbalanced.feeder import Bus, Feeder, Transformer
from opfd.grid.unbalanced.primitives import limb_primitives
from opfd.schemas.options import ReadOptions
from opfd.schemas.problem import MAX_FAULTS, InputError
from opfd.solver.problem import FROM, TO

_FAIR_OFFSET, _CONVERTER_LOSS = 0.01, 0.01  # the same as the defaults of a snapshot's device
_WORST_CONDITION = 1e13
_TURNS: dict[type, int] = {InvControl: -1, RegControl: 1, CapControl: 1}  # Every other class has the turn 0.
_SINGULAR = "Its impedance matrix has no inverse, or is far out of range."


def feeder_from_circuit(circuit: Circuit, options: ReadOptions) -> tuple[Feeder, Draft]:
    """Return the feeder, and the draft that it was made from. Its buses have no nominal voltages yet.

    Raises InputError.
    """
    draft = _draft(circuit, options)
    check_counts(buses=len(draft.bus_rows), devices=len(draft.devices) + len(draft.sources))
    nowhere = (np.nan, np.nan)
    buses = [
        Bus(name, np.nan, x=x, y=y) for name in draft.bus_rows for x, y in [circuit.coordinates.get(name, nowhere)]
    ]
    ids, in_service, circuits = zip(*draft.sources, strict=True)
    sources = Injections.unlimited(list(ids), ["source"] * len(ids), np.array([one.bus for one in circuits], np.int64))
    sources.in_service[:] = in_service
    lines = sum(line.is_listed for line in draft.lines)
    counts = {"buses": len(buses), "lines": lines, "transformers": len(draft.transformers)}
    counts |= {"loads": len({load.id for load in draft.loads}), "shunts": len(draft.lines) - lines}
    feeder = Feeder(
        format="opendss",
        network_id=circuit.name,
        timestamp=None,
        buses=buses,
        lines=draft.lines,
        transformers=draft.transformers,
        loads=draft.loads,
        devices=devices_of(draft.devices),
        device_connections=[device.at for device in draft.devices],
        sources=sources,
        source_circuits=list(circuits),
        counts=counts | {"devices": len(draft.devices), "sources": len(ids)},
        warnings=circuit.notices(),
        regulators=draft.regulators,
        switchables=list(_switchables(draft)) if options.switches == "optimised" else [],
        held_banks=draft.banks,
        uneven_banks=draft.uneven_banks,
        capacitor_controls=draft.capacitor_controls,
        voltage_controls=draft.voltage_controls,
    )
    return feeder, draft


def draft_at(moment: Moment, circuit: Circuit, typed: Draft) -> Draft:
    """Return a draft of only the elements that can follow a shape, in the same rows as in `typed`. Raises InputError.

    The moments must come in order, because inverters and storage devices remember their state.
    """
    draft = Draft(typed.options, typed.band, moment, typed.bus_rows, inverter_settings=typed.inverter_settings)
    _add([element for element in circuit.in_order if isinstance(element, Shaped)], draft)
    return draft


def _switchables(draft: Draft) -> Iterator[Switchable]:
    """Yield the enabled lines that have a switch, unless only some of their conductors are open."""
    for row, line in enumerate(draft.lines):
        near, far = line.ends
        is_whole = all(len(end.open) in (0, len(end.nodes)) for end in line.ends)
        if line.is_listed and line.in_service and is_whole and (end := draft.switched.get(line.id)) in (FROM, TO):
            yield Switchable("lines", line.id, row, (near.bus, far.bus), line.is_closed, opens_at=end)


def _draft(circuit: Circuit, options: ReadOptions) -> Draft:
    """Add every element to a draft, in the order of _TURNS. Raises InputError."""
    draft = Draft(options, _band(circuit, options))
    _add(sorted(circuit.in_order, key=lambda element: _TURNS.get(type(element), 0)), draft)
    if not any(in_service for _, in_service, _ in draft.sources):
        raise InputError(422, "The feeder has no Vsource that is enabled and closed.")
    return draft


def _add(elements: list[Element], draft: Draft) -> None:
    """Add the elements to the draft, and check the result. Raises InputError."""
    findings = Findings(SUBJECT)
    with np.errstate(all="raise", under="ignore"):
        for element in elements:
            try:
                element.add_to(draft)
            except InputError:
                raise
            except (ScriptError, ArithmeticError, ValueError) as error:
                message = str(error) if isinstance(error, ScriptError) else NOT_A_NUMBER
                findings.faults.append(element.place.fault(message, element.id))
                if len(findings.faults) > MAX_FAULTS:
                    break
    findings.raise_faults()
    with np.errstate(all="ignore"):
        wrong = dict(_out_of_range(draft))
    for element in elements if wrong else ():
        if element.id in wrong:
            findings.add(element.place.fault(wrong[element.id], element.id))
    findings.raise_faults()


def _band(circuit: Circuit, options: ReadOptions) -> tuple[float, float]:
    least, most = options.band_or(circuit.v_min, circuit.v_max)
    if not 0 <= least < most:
        raise InputError(422, f"The voltage band would be from {least:g} to {most:g} pu. Set v_min_pu and v_max_pu.")
    return least, most


def _out_of_range(draft: Draft) -> Iterator[tuple[str, str]]:
    """Yield the id of each element whose values the solver could not use, and the reason."""
    matrices = [(line.id, line.impedance) for line in draft.lines]
    matrices += [(name, source.impedance) for name, _, source in draft.sources if source.impedance is not None]
    by_size = defaultdict(list)
    for row in matrices:
        by_size[len(row[1])].append(row)
    for rows in by_size.values():
        sizes = np.linalg.svd(
            np.nan_to_num([matrix for _, matrix in rows], nan=np.inf).clip(-1e99, 1e99), compute_uv=False
        )
        least = np.maximum(sizes[:, 0] / _WORST_CONDITION, 1 / LARGEST)
        is_usable = (sizes[:, 0] == 0) | ((sizes[:, -1] > least) & (sizes[:, 0] < LARGEST))
        yield from ((rows[k][0], _SINGULAR) for k in np.flatnonzero(~is_usable))
    by_windings = defaultdict(list)
    for transformer in draft.transformers:
        by_windings[len(transformer.windings)].append(transformer)
    for alike in by_windings.values():
        if not _are_usable(alike):
            yield from ((one.id, _SINGULAR) for one in alike if not _are_usable([one]))
    for load in draft.loads + draft.running:
        if not (abs(load.kva) < LARGEST and load.at.kv > 1e-9):
            yield load.id, NOT_A_NUMBER
    yield from ((device.id, NOT_A_NUMBER) for device in draft.devices if not device.kva > 1e-12)
    yield from ((name, NOT_A_NUMBER) for name, on, one in draft.sources if on and not 1e-9 < abs(one.kv[0]) < 1e9)


def _are_usable(transformers: list[Transformer]) -> bool:
    """Tell whether the admittances of all these transformers can be computed and are in range."""
    try:
        return all((abs(part.admittance) < LARGEST**2).all() for part in limb_primitives(transformers))
    except np.linalg.LinAlgError:
        return False


def devices_of(rows: list[Device]) -> Injections:
    """Return the table of these devices."""
    bus = np.array([row.at.bus for row in rows], np.int64)
    kinds = ["storage" if row.energy or row.is_fixed_storage else "pv" for row in rows]
    devices = Injections.unlimited([row.id for row in rows], kinds, bus)
    devices.s_max[:] = [row.kva for row in rows]
    devices.p_range[:, 0], devices.p_range[:, 1] = 0.0, [row.available_kw for row in rows]
    devices.q_range[:] = np.reshape([row.kvar_range for row in rows], (-1, 2))
    devices.tan_phi[:] = [row.tan_phi for row in rows]
    devices.output = np.array([row.output for row in rows], np.complex128)
    devices.p_cost[:, 2] = devices.q_cost[:, 2] = _CONVERTER_LOSS / devices.s_max
    devices.fair_weight[:], devices.fair_offset[:] = 1.0, _FAIR_OFFSET
    devices.behaviours = {at: row.behaviour for at, row in enumerate(rows) if row.behaviour}
    for at, row in enumerate(rows):
        if row.is_fixed_storage:
            devices.p_range[at, 0], devices.fair_weight[at] = min(row.available_kw, 0.0), 0.0
    if held := {at: row.energy for at, row in enumerate(rows) if row.energy}:
        stores = np.array(list(held), np.int64)
        capacity, now, reserve, charge, discharge = np.array(list(held.values())).T.copy()
        devices.storage = Storage(stores, capacity, now, reserve, now.copy(), charge, discharge)
        devices.p_range[stores, 0] = -devices.p_range[stores, 1]
        devices.fair_weight[stores] = 0.0
    return devices
