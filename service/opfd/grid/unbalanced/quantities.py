"""The quantities of a feeder: the voltage across each span, the current into each pole, and each bus's unbalance."""

from functools import partial

import numpy as np

from opfd.arrays import Complexes, Flags, Floats
from opfd.grid.quantities import CURRENT, NONE, UNBALANCE, VOLTAGE, Name, Quantities, phase_name
from opfd.grid.unbalanced.equations import Equations
from opfd.grid.unbalanced.ports import NO_PORT
from opfd.solver.problem import HIGH, LOW, Solution


def quantities_of(equations: Equations) -> Quantities:
    """Build the table of quantities. Its elements are the buses, lines, transformers, sources, loads and devices."""
    feeder, idle, ports, limits = equations.feeder, equations.idle, equations.ports, equations.limits
    spans, poles, three_phase = ports.spans, idle.circuit.poles, equations.sequences.bus
    ids = [[one.id for one in table] for table in (feeder.buses, feeder.lines, feeder.transformers)]
    ids += [feeder.sources.ids, [one.id for one in feeder.loads], feeder.devices.ids]
    sizes, counts = list(map(len, ids)), (len(spans.bus), len(poles.node), len(three_phase))
    of_spans, of_poles, of_buses = (
        slice(end - count, end) for end, count in zip(np.cumsum(counts), counts, strict=True)
    )
    owners = np.concatenate((sum(sizes[:4]) + idle.customers.row, spans.bus[len(idle.customers.row) :]))

    bounds, entries = np.full((sum(counts), 2), -np.inf), np.full((sum(counts), 2), NONE)
    is_banded = (spans.band > 0) & ~_repeats_its_bus(equations)[:, None]
    bounds[of_spans] = np.where(is_banded, spans.band, (-np.inf, np.inf))
    bounds[of_poles, HIGH] = poles.i_max_a
    bounds[of_buses, HIGH] = [100 * feeder.buses[bus].unbalance_max for bus in three_phase.tolist()]
    scale, per_unit, rating = bounds[:, HIGH].copy(), np.ones(len(bounds)), np.full(len(bounds), np.inf)
    scale[of_spans], rating[of_poles] = 1.0, poles.rated_a

    has_port, first_flow = ports.port != NO_PORT, ports.band.size
    entries[of_spans][has_port] = 2 * ports.port[has_port, None] + (LOW, HIGH)
    per_unit[of_spans][has_port] = spans.volts[has_port] / ports.volts[ports.port[has_port]]
    is_limited, row = limits.of_pole != NONE, limits.of_pole[limits.of_pole != NONE]
    entries[of_poles, HIGH][is_limited] = first_flow + row
    per_unit[of_poles][is_limited] = limits.limit[row] / poles.i_max_a[is_limited]
    entries[of_buses, HIGH][np.isin(three_phase, limits.buses)] = first_flow + np.arange(
        len(limits.poles), len(limits.limit)
    )

    island = np.append(np.where(idle.live, idle.island, NONE), NONE)
    return Quantities(
        ids=[name for table in ids for name in table],
        table=np.arange(len(sizes)).repeat(sizes),
        kind=np.repeat((VOLTAGE, CURRENT, UNBALANCE), counts),
        element=np.concatenate((owners, sizes[0] + poles.element, three_phase)),
        end=np.concatenate((np.zeros_like(owners), poles.side > 0, np.zeros_like(three_phase))),
        conductors=np.r_[spans.numbers, np.c_[poles.number, 0 * poles.number], np.full((len(three_phase), 2), NONE)],
        island=np.r_[island[spans.nodes].max(axis=1), island[poles.node], island[equations.sequences.nodes[:, 0]]],
        entries=entries,
        bounds=bounds,
        scale=scale,
        rating=rating,
        per_unit=per_unit,
        evaluate=partial(_evaluate, equations),
    )


def values_at(equations: Equations, volts: Complexes, amperes: Complexes) -> Floats:
    """Return the value of each quantity, from the voltages of the nodes and the currents into the poles."""
    levels, unbalance = equations.ports.spans.levels(volts), equations.sequences.unbalance_percent(volts)
    return np.concatenate((levels, np.abs(amperes), unbalance))


def _evaluate(equations: Equations, point: Solution) -> Floats:
    return values_at(equations, equations.volts(point), equations.amperes(point))


def _repeats_its_bus(equations: Equations) -> Flags:
    """Mark the customers' spans that have the same band as their bus, so that a result names only the bus."""
    spans, port, count = equations.ports.spans, equations.ports.port, len(equations.idle.customers.row)
    volts, of_bus = spans.band * spans.volts[:, None], np.full((len(equations.ports.volts) + 1, 2), np.nan)
    of_bus[port[count:]] = volts[count:]
    repeats: Flags = np.isclose(volts, of_bus[port], 1e-9).all(axis=1) & (np.arange(len(port)) < count)
    return repeats


def conductor_name(equations: Equations, quantities: Quantities, node: int) -> Name:
    """Name a node of the circuit by its bus, and an inner point by its element."""
    circuit = equations.idle.circuit
    if len(conductors := (circuit.conductor_node == node).nonzero()[0]):
        bus, number = circuit.conductor_bus.item(conductors[0]), circuit.conductor_number.item(conductors[0])
        return Name("buses", quantities.ids[bus], phase_name(number))
    return quantities.name(len(equations.ports.port) + int((circuit.poles.node == node).argmax()))
