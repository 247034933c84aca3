"""A feeder as a description for drawing: a point for each bus, however many conductors it has."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from opfd.grid.base_power import LEEWAY
from opfd.grid.description import Table, capabilities, finite, from_columns
from opfd.grid.quantities import phase_name
from opfd.grid.unbalanced.case import FeederCase
from opfd.grid.unbalanced.equations import Equations
from opfd.grid.unbalanced.feeder import EARTH, Connection, Feeder, Line, Pair, Transformer
from opfd.grid.unbalanced.ports import NEUTRAL, OPPOSITE_DEG, ROOT_3

_ACROSS = np.array((1 / ROOT_3, 1.0, 2 / ROOT_3))  # in a bus's level: to the neutral, between phases, across both legs


def describe_feeder(feeder: Feeder) -> dict[str, Any]:
    """Describe the feeder's elements. Raises InputError where sources contradict each other."""
    with np.errstate(all="ignore"):
        equations = FeederCase(feeder, None, LEEWAY).equations
        customers = _customers(feeder, equations)
    buses = _buses(feeder, equations)
    lines = [_line(line, buses) for line in feeder.lines if line.is_listed]
    devices = zip(capabilities(feeder.devices), customers[len(feeder.loads) :], strict=True)
    return {
        "buses": buses,
        "lines": lines,
        "transformers": [_transformer(one) for one in feeder.transformers],
        "switches": [{"ends": [end.bus for end in line.ends]} for line in feeder.lines if _is_closed_switch(line)],
        "sources": capabilities(feeder.sources),
        "devices": [capability | place for capability, place in devices],
        "loads": _loads(feeder, customers),
        "taps": _settled_taps(feeder) if feeder.taps else [],
    }


def _settled_taps(feeder: Feeder) -> Table:
    """Describe the range of each tap that a regulator moves."""
    rows = []
    for row, one in {one.transformer: one for one in feeder.regulators}.items():
        least, most = (round((ratio - 1) / one.tap_step) for ratio in one.tap_range)
        rows.append({"id": feeder.transformers[row].id, "tap_min": least, "tap_max": most, "posted": None})
    return rows


def _bands(bands: list[tuple[float, float]]) -> dict[str, list[float | None]]:
    low, high = np.reshape(bands, (-1, 2)).T
    return {"v_min_pu": finite(np.where(low > 0, low, np.nan)), "v_max_pu": finite(high)}


def _buses(feeder: Feeder, equations: Equations) -> Table:
    buses, working = feeder.buses, [load for load in feeder.loads if load.in_service]
    kv, x, y, unbalance = np.array([(bus.vn_kv, bus.x, bus.y, 100 * bus.unbalance_max) for bus in buses]).T
    load = np.zeros(len(buses), np.complex128)
    np.add.at(load, [one.at.bus for one in working], [one.kva for one in working])
    return from_columns(
        id=[bus.id for bus in buses],
        vn_kv=finite(kv),
        **_bands([bus.band for bus in buses]),
        x=finite(x),
        y=finite(y),
        load_kw=load.real.tolist(),
        load_kvar=load.imag.tolist(),
        reference=np.isin(np.arange(len(buses)), feeder.sources.bus[feeder.sources.in_service]).tolist(),
        energised=equations.live_buses.tolist(),
        unbalance_max_percent=finite(unbalance),
    )


def _line(line: Line, points: Table) -> dict[str, Any]:
    """Describe a line. An end at which every conductor is open is added to `points`."""
    ends, is_open = [end.bus for end in line.ends], [len(end.open) == len(end.nodes) for end in line.ends]
    for side in (0, 1):
        if is_open[side] and line.in_service:
            energised = points[ends[1 - side]]["energised"] and not all(is_open)
            bare = {"load_kw": 0.0, "load_kvar": 0.0, "reference": False, "energised": energised}
            points.append(dict.fromkeys(points[0]) | {"vn_kv": points[ends[side]]["vn_kv"]} | bare)
            ends[side] = len(points) - 1
    count, own = len(line.impedance), line.impedance.trace()
    mutual = (line.impedance.sum() - own) / max(count - 1, 1)
    return {
        "id": line.id,
        "ends": ends,
        "in_service": line.in_service,
        "impedance_ohm": float(abs(own - mutual)) / count,
        "phases": _conductors(line.ends[0].nodes),
    }


def _transformer(transformer: Transformer) -> dict[str, Any]:
    first, second, *others = transformer.windings
    percent = abs(complex(first.r_percent + second.r_percent, transformer.x_percent[0]))
    return {
        "id": transformer.id,
        "ends": [first.bus, second.bus],
        "in_service": transformer.in_service,
        "impedance_ohm": 10 * percent * second.kv**2 * len(second.coils) / transformer.kva,
        "phases": _phases(first.coils),
        "further_ends": sorted({winding.bus for winding in others} - {first.bus, second.bus}),
    }


def _is_closed_switch(line: Line) -> bool:
    return line.is_closed and not line.is_listed and line.ends[0].bus != line.ends[1].bus


def _conductors(nodes: Iterable[int]) -> str:
    """Name the conductors with these node numbers, such as `abcn`."""
    named = sorted(set(nodes) - {EARTH}) or [EARTH]
    return "".join(map(phase_name, named)) if named[-1] <= NEUTRAL else ".".join(map(str, named))


def _phases(ports: tuple[Pair, ...]) -> str:
    """Name the phases that these ports are connected to."""
    if len(ports) == 1:
        return phase_name(*ports[0])
    nodes = {node for port in ports for node in port}
    return _conductors(nodes & {1, 2, 3} or nodes)


def _customers(feeder: Feeder, equations: Equations) -> Table:
    """Describe where each load and then each device is connected, and its band as it is enforced."""
    places: list[Connection] = [load.at for load in feeder.loads] + feeder.device_connections
    rows, first = np.unique(equations.idle.customers.row, return_index=True)
    nodes, earth = equations.ports.spans.nodes[first], np.full(len(first), equations.idle.circuit.earth)
    is_between = np.all([equations.idle.is_energised(np.c_[end, earth]) for end in nodes.T], axis=0)
    apart = abs(np.angle(equations.idle.volts[nodes[:, 0]] * equations.idle.volts[nodes[:, 1]].conj(), deg=True))
    kv, nominal_kv = np.array([at.kv for at in places]), np.full(len(places), np.nan)
    kv[rows] = equations.ports.spans.volts[first] / 1e3
    nominal_kv[rows] = np.where(is_between, np.where(apart > OPPOSITE_DEG, 2 / ROOT_3, 1.0), 1 / ROOT_3)
    level_kv = np.array([feeder.buses[at.bus].vn_kv for at in places])
    # Without a supply, which switching may restore, only its rating tells how a customer is connected.
    dead = rows[~equations.live_buses[[places[row].bus for row in rows]]]
    nominal_kv[dead] = _ACROSS[abs((kv / level_kv)[dead, None] - _ACROSS).argmin(axis=1)]
    nominal_kv *= level_kv
    return from_columns(
        bus_index=[at.bus for at in places],
        phases=[_phases(at.ports) for at in places],
        ports=[list(map(list, at.ports)) for at in places],
        rated_kv=kv.tolist(),
        rated_pu=finite((kv / nominal_kv).round(6)),
        **_bands([at.band for at in places]),
    )


def _loads(feeder: Feeder, customers: Table) -> Table:
    """Join the parts of each load into one row, which has the band of the first part."""
    rows: dict[str, dict[str, Any]] = {}
    for load, place in zip(feeder.loads, customers, strict=False):
        rows.setdefault(load.id, {"id": load.id, "in_service": load.in_service} | place)
    return list(rows.values())
