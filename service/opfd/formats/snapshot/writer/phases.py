"""Adds the phases of a feeder to the snapshot of its positive sequence, which makes that snapshot unbalanced."""

from opfd.formats.snapshot.writer.draft import Element, element
from opfd.formats.snapshot.writer.feeder_branches import impedance_fields
from opfd.grid.quantities import phase_name
from opfd.grid.unbalanced.feeder import Connection, Feeder, Line, Transformer
from opfd.grid.unbalanced.sequence_circuits import DELTA, sequence_values


def add_phases(tables: dict[str, list[Element]], feeder: Feeder) -> None:
    """Add each element's zero sequence or connection to its row, in place."""
    places = {load.id: load.at for load in feeder.loads}
    places |= zip(feeder.devices.ids, feeder.device_connections, strict=True)
    for row in tables["loads"] + tables["devices"]:
        row |= _connection(places[row["id"]]) if row["id"] in places else {}
    sources = dict(zip(feeder.sources.ids, feeder.source_circuits, strict=True))
    for row in tables["sources"]:
        impedance = sources[row["id"]].impedance
        row |= {} if impedance is None else impedance_fields(impedance)
    lines, transformers = {one.id: one for one in feeder.lines}, {one.id: one for one in feeder.transformers}
    for row in tables["lines"]:
        row |= _line(lines[row["id"]]) if row["id"] in lines else {"r0_ohm": row["r_ohm"], "x0_ohm": row["x_ohm"]}
    for row in tables["transformers"]:
        own = transformers.get(row["id"])
        row |= _transformer(feeder, own, row) if own else {"vector_group": "YNyn0"}


def _connection(at: Connection) -> Element:
    if len(at.ports) == 1:
        return {"phases": phase_name(*at.ports[0])}
    return element(phases="abc", connection="delta" if at.ports == DELTA else None)


def _line(line: Line) -> Element:
    ohms = sequence_values(line.impedance)[0]
    microsiemens = None if line.shunt is None else round(1e6 * sequence_values(line.shunt)[0].imag, 12)
    return element(r0_ohm=max(ohms.real, 0.0), x0_ohm=ohms.imag, b0_us=microsiemens)


def _transformer(feeder: Feeder, transformer: Transformer, row: Element) -> Element:
    """Return a transformer's zero sequence in the terms of its row, which may have other sides and another base."""
    circuits, (first, second) = transformer.sequences, transformer.windings
    assert circuits
    order = -1 if feeder.buses[first.bus].vn_kv < feeder.buses[second.bus].vn_kv else 1
    scale = row["vk_percent"] / abs(complex(first.r_percent + second.r_percent, transformer.x_percent[0]))
    parts = [*circuits.legs[::order], *([] if circuits.magnetising is None else [circuits.magnetising])]
    hv, lv = circuits.kinds[::order]
    pairs = [list(element(r=scale * part.real, x=scale * part.imag).values()) for part in parts]
    return {"vector_group": hv.upper() + lv, "z0_percent": pairs, "earthing_ppm": transformer.earth_ppm}
