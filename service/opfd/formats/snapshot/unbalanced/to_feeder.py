"""Builds a `Feeder` from an unbalanced snapshot's wiring and present values. Matrices are shared, not copied."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from opfd.arrays import Complexes, Floats
from opfd.formats.snapshot.banks import shunt_powers
from opfd.formats.snapshot.columns import TABLE_NAMES, SnapshotTables, Table
from opfd.formats.snapshot.unbalanced.wiring import LoadTerms, Place, Wiring
from opfd.grid.injections import Injections
from opfd.grid.unbalanced.feeder import NO_BAND, Bus, Connection, End, Feeder, Line, Load, Source, Transformer

NO_LIMIT_PU = 10.0  # the highest voltage limit that a snapshot accepts, which stands for no limit
_NO_POWER_KVA = 1e-12


def to_feeder(tables: SnapshotTables, devices: Injections, sources: Injections) -> Feeder:
    wiring = tables.wiring
    assert wiring
    return Feeder(
        format="snapshot",
        network_id=tables.network_id,
        timestamp=tables.timestamp,
        buses=_buses(tables.buses, *tables.band),
        lines=[
            *_lines(tables.lines, wiring.lines),
            *_switches(tables.switches, wiring.switches),
            *_shunts(tables.shunts, wiring.shunts),
            *map(replace, wiring.earthing),
        ],
        transformers=list(_transformers(tables.transformers, wiring.transformers)),
        loads=_loads(tables.loads, wiring, _connections(wiring.loads, tables.band_across(tables.loads))),
        devices=devices,
        device_connections=_connections(wiring.devices, tables.band_across(tables.devices)),
        sources=sources,
        source_circuits=_sources(tables.sources, wiring.sources),
        switch_rows=range(len(wiring.lines), len(wiring.lines) + len(wiring.switches)),
        counts={name: len(tables[name]) for name in TABLE_NAMES},
        warnings=list(tables.warnings),
    )


def _limits(values: Floats) -> list[float]:
    """Return upper limits as a list, with infinity for those not given."""
    limits: list[float] = np.fmin(values, np.inf).tolist()
    return limits


def _bands(low: Floats, high: Floats) -> list[tuple[float, float]]:
    return list(zip(low.tolist(), np.where(high < NO_LIMIT_PU, high, np.inf).tolist(), strict=True))


def _buses(table: Table, low: Floats, high: Floats) -> list[Bus]:
    holds = table.has("band_at", "bus").tolist()
    bands = [band if here else NO_BAND for band, here in zip(_bands(low, high), holds, strict=True)]
    unbalance = _limits(table["unbalance_max_percent"] / 100)
    return list(
        map(Bus, table.ids.names, table["vn_kv"].tolist(), bands, unbalance, table["x"].tolist(), table["y"].tolist())
    )


def _lines(table: Table, wired: list[Line]) -> Iterator[Line]:
    states = _limits(table["i_max_a"]), table.flag("in_service").tolist(), table.names("open_end")
    for line, most, in_service, open_end in zip(wired, *states, strict=True):
        ends = line.ends
        if open_end != "none":
            every = tuple(range(len(line.impedance)))
            ends = (
                (ends[0]._replace(open=every), ends[1])
                if open_end == "from"
                else (ends[0], ends[1]._replace(open=every))
            )
        yield Line(line.id, ends, line.impedance, line.shunt, most, in_service, line.is_listed)


def _switches(table: Table, wired: list[Line]) -> list[Line]:
    return [replace(one, in_service=on) for one, on in zip(wired, table.flag("closed").tolist(), strict=True)]


def _powers(table: Table) -> Iterator[tuple[str, complex, bool]]:
    return zip(table.ids.names, shunt_powers(table).tolist(), table.flag("in_service").tolist(), strict=True)


def _shunts(table: Table, places: list[Place]) -> Iterator[Line]:
    """Yield each shunt as a line with the impedance that draws its power at the rated voltage."""
    for (name, kva, in_service), (bus, ports, kv) in zip(_powers(table), places, strict=True):
        draws = abs(kva) > _NO_POWER_KVA
        ohms = 1e3 * kv * kv * len(ports) / kva.conjugate() if draws else 1 + 0j
        first, second = (End(bus, nodes) for nodes in zip(*ports, strict=True))
        yield Line(
            name, (first, second), np.diag(np.full(len(ports), ohms)), None, math.inf, in_service and draws, False
        )


def _transformers(table: Table, wired: list[Transformer]) -> Iterator[Transformer]:
    """Yield the transformers with their present tap positions, loading limits and service states."""
    tap, share = 1 + table["tap_pos"] * table["tap_step_percent"] / 100, table["max_loading_percent"] / 100
    states = (column.tolist() for column in (tap, table.has("tap_side", "lv"), share, table.flag("in_service")))
    for one, factor, tapped, loading, in_service in zip(wired, *states, strict=True):
        windings = [replace(own, i_max_a=own.i_max_a * loading, rated_a=own.i_max_a) for own in one.windings]
        windings[tapped].tap *= factor
        yield replace(one, windings=windings, in_service=in_service)


def _connections(places: list[Place], band: tuple[Floats, Floats]) -> list[Connection]:
    return [Connection(*place, own) for place, own in zip(places, _bands(*band), strict=True)]


def load_powers(table: Table, terms: LoadTerms) -> Complexes:
    """Share the power of each load among its terms."""
    p_kw, q_kvar = table["p_kw"][terms.load] * terms.p_share, table["q_kvar"][terms.load] * terms.q_share
    return np.asarray(p_kw + 1j * q_kvar, np.complex128)


def _loads(table: Table, wiring: Wiring, connections: list[Connection]) -> list[Load]:
    """Return a `Load` for each term of each load. Only the first term carries the load's voltage band."""
    terms, names, live = wiring.load_terms, table.ids.names, table.flag("in_service").tolist()
    is_first, powers = np.diff(terms.load, prepend=-1) > 0, load_powers(table, terms).tolist()
    return [
        Load(names[row], connections[row] if first else connections[row]._replace(band=NO_BAND), kva, model, live[row])
        for row, first, kva, model in zip(terms.load.tolist(), is_first.tolist(), powers, terms.model, strict=True)
    ]


def _sources(table: Table, wired: list[Source]) -> list[Source]:
    levels = zip(wired, table["vm_pu"].tolist(), np.exp(1j * np.radians(table["va_deg"])).tolist(), strict=True)
    return [replace(source, kv=source.kv * turn, vm_pu=vm_pu) for source, vm_pu, turn in levels]
